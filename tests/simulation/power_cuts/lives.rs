//! The lives of a pool, each from a boot to a crash.

use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, join_all, select};
use tierline_engine::format::Catalog;
use tierline_engine::stats::PoolStats;
use tierline_engine::{Admission, Error, Failure, NodeCache, Pool, VolumeHandle, read_label};
use tierline_policies::tiering::State;
use tierline_pool::{check, opening};
use tierline_reactor::device::Device;
use tierline_reactor::sim::{Faults, SimDisk};
use tierline_reactor::{spawn, time};

use super::World;
use super::hardware::Harm;
use crate::model::Model;
use crate::rig::{MIB, Machine, Running, devices, task, teach_to_fetch_neighbours};

const FOREVER: Duration = Duration::from_secs(3600);

impl World {
    /// Boots with new settings, and runs `main` until it ends or `limit` has passed.
    fn live(
        self: &Rc<Self>,
        faults: Faults,
        limit: Duration,
        main: impl AsyncFnOnce(Rc<Self>, Running, Pool) + 'static,
    ) -> bool {
        let reactors = if self.one_in(2) { 2 } else { self.pick(1..4) as usize };
        let machine = Machine {
            reactors: self.warm_on.take().filter(|_| !self.one_in(8)).unwrap_or(reactors),
            memory_cache: [0, 0, MIB / 4, 12 * MIB][self.pick(0..4) as usize],
            leaves: [2, 8, 64][self.pick(0..3) as usize],
            number: self.holder.get(),
        };
        self.faulty.set(faults != Faults::NONE || self.harm.get() == Harm::Reckless);
        self.opened.set(false);
        self.outages.has_begun.set(false);
        self.node_cache_disk.set_faults(faults);
        self.hardware.borrow_mut().restart(self.harm.get(), faults, &mut self.tally.borrow_mut());
        // This one comes between a power cut and the recovery from it.
        if self.one_in(3) {
            self.strike();
        }
        self.node_cache.take();
        let (world, timeouts) = (self.clone(), self.timeouts());
        let life = async move |mut running: Running| {
            tracing::info!("{machine:?} boots, with {:?}, {faults:?} and {timeouts:?}", world.harm.get());
            running.node.device_timeouts = timeouts;
            if !world.one_in(4) {
                world.open_node_cache(&running).await;
            }
            match world.open(&running).await {
                Ok(pool) => main(world, running, pool).await,
                Err(Error::Io(Failure::Device(_)) | Error::Device { .. } | Error::Lost)
                    if world.faulty.get() => {}
                Err(_) if world.harm.get() == Harm::Reckless => {}
                // A lease that a fault changes while it is being watched looks like another node's.
                Err(Error::Held(_))
                    if world.harm.get() == Harm::WithinTolerance && !world.hardware.borrow().is_unharmed => {}
                Err(error) => panic!("the pool does not open: {error}"),
            }
        };
        let world = self.clone();
        let deadline = async move {
            // Waiting for the last holder's silence does not count.
            let writes = world.writes();
            while world.writes() == writes {
                time::sleep(Duration::from_millis(2)).await;
            }
            let striker = world.clone();
            spawn(async move {
                while striker.one_in(2) {
                    time::sleep(limit.min(Duration::from_secs(20)) * striker.pick(0..500) as u32 / 1000)
                        .await;
                    striker.strike();
                }
            });
            if world.outages.coming.get().is_some() {
                while !world.opened.get() {
                    time::sleep(Duration::from_millis(10)).await;
                }
                time::sleep(Duration::from_millis(world.pick(0..500))).await;
                if world.suffer_outage(limit < FOREVER).await {
                    return;
                }
            }
            time::sleep(limit).await;
        };
        machine.run(self.pick(0..u64::MAX), async move |running| {
            matches!(select(pin!(life(running)), pin!(deadline)).await, Either::Left(_))
        })
    }

    pub(super) async fn open(&self, running: &Running) -> Result<Pool, Error> {
        let members = devices(&self.hardware.borrow_mut().present());
        let admission = Admission { takes_over: true, allows_absence: true, memory_available: None };
        let key = self.hardware.borrow().key.clone();
        let pool = opening::open(&running.node, labelled(running, members).await, admission, key).await?;
        self.observe(&pool);
        self.count_relatives(&pool);
        self.opened.set(true);
        Ok(pool)
    }

    fn writes(&self) -> u64 {
        self.disks().iter().map(|disk| disk.counts().writes).sum()
    }

    pub(super) fn disks(&self) -> Vec<SimDisk> {
        self.hardware.borrow().disks.clone()
    }

    fn crash(&self, how: fn(&SimDisk)) {
        self.disks().iter().chain([&self.node_cache_disk]).for_each(how);
    }

    fn strike(&self) {
        // While an administrator's command is under way, either catalog may be the pool's.
        if self.harm.get() == Harm::Blocks {
            self.damage_blocks(&self.disks());
        } else if !self.is_changing.get() {
            self.hardware.borrow_mut().strike(self.harm.get(), &mut self.tally.borrow_mut());
        }
    }

    pub(super) fn observe(&self, pool: &Pool) {
        self.is_changing.set(false);
        self.is_merging.set(pool.is_merging());
        self.hardware.borrow_mut().observe(pool.catalog(), &mut self.tally.borrow_mut());
    }

    pub(super) async fn open_node_cache(&self, running: &Running) {
        if self.node_cache.borrow().is_none() {
            let opened = NodeCache::open(&running.node, devices([&self.node_cache_disk]), None).await;
            assert!(opened.is_ok() || self.faulty.get());
            self.node_cache.replace(opened.ok());
        }
    }

    pub(super) fn live_and_crash(self: &Rc<Self>) {
        let faults = match self.pick(0..8) {
            _ if self.harm.get() != Harm::Passing => Faults::NONE,
            0 => Faults { read: 0.02, write: 0.02, ..Faults::NONE },
            1 => Faults { write: 0.005, flush: 0.002, ..Faults::NONE },
            _ => Faults::NONE,
        };
        let limit = Duration::from_micros(
            self.pick(0..[150_000, 600_000, 600_000, 2_500_000][self.pick(0..4) as usize]),
        );
        // Some lives shut down, and may lose power while they do.
        let shuts_down = faults.write == 0.0 && self.one_in(4);
        let has_outage = faults == Faults::NONE && self.harm.get() != Harm::Reckless && self.one_in(4);
        self.outages.coming.set(has_outage.then(|| self.plan_outage()));
        let (operations, limit) = match (has_outage, shuts_down) {
            (true, _) if self.one_in(2) => (50, FOREVER),
            (false, true) => (20, limit * 8),
            _ => (u64::MAX, limit),
        };
        let strays = self.disks().into_iter().map(|disk| (disk.counts(), disk)).collect::<Vec<_>>();
        let finished = self.live(faults, limit, async move |world, running, pool| {
            world.work(running, pool, operations).await
        });
        assert!(finished || limit < FOREVER, "service does not return after an outage");
        self.outages.coming.set(None);

        let mut tally = self.tally.borrow_mut();
        for (before, disk) in strays {
            tally.writes_lost += disk.counts().writes_lost - before.writes_lost;
            tally.writes_misdirected += disk.counts().writes_misdirected - before.writes_misdirected;
        }
        let is_reckless = self.harm.get() == Harm::Reckless;
        *if is_reckless || self.harm.get() == Harm::Blocks {
            &mut tally.runs_beyond_tolerance
        } else {
            &mut tally.runs
        } += 1;
        if self.one_in(6) {
            self.crash(SimDisk::kill_process);
            tally.kills += 1;
        } else {
            self.crash(SimDisk::cut_power);
            tally.cuts += 1;
            let is_sweeping = |catalog: &Catalog| catalog.groups().any(|(_, group)| group.sweep.is_some());
            tally.cuts_during_scans +=
                u64::from(self.hardware.borrow().catalog.as_ref().is_some_and(is_sweeping));
            let hardware = self.hardware.borrow();
            let is_relocating = |catalog: &Catalog| catalog.tiering.relocation.state == State::Active;
            tally.cuts_during_relocation += u64::from(hardware.catalog.as_ref().is_some_and(is_relocating));
            let store = hardware.catalog.as_ref().and_then(|catalog| catalog.store);
            tally.cuts_during_removal += u64::from(store.is_some_and(|store| store.removal.is_some()));
            tally.cuts_during_tidying += u64::from(store.is_some_and(|store| store.is_tidying));
            tally.cuts_during_merges += u64::from(self.is_merging.get());
            tally.cuts_during_recovery += u64::from(!self.opened.get());
        }
        self.end_snapshots(true);
        self.each_model(Model::crash);
        if self.one_in(4) && !is_reckless {
            self.check();
            tally.checks += 1;
        }
        if self.one_in(8) {
            self.holder.set(1 - self.holder.get());
            tally.takeovers += 1;
        }
    }

    pub(super) fn each_model(&self, work: fn(&mut Model)) {
        let relatives = self.family.relatives.borrow();
        let volumes = self.volumes.iter().chain(relatives.iter().map(|relative| &relative.volume));
        volumes.for_each(|volume| work(&mut volume.model.borrow_mut()));
    }

    /// Whatever a crash leaves must pass, and stay as it is.
    fn check(&self) {
        self.hardware.borrow_mut().restart(self.harm.get(), Faults::NONE, &mut Default::default());
        let (before, members) = (self.writes(), devices(&self.disks()));
        let key = self.hardware.borrow().key.clone();
        let findings = Machine::default().run(0, async |running| {
            check::check_pool(&running.node, labelled(&running, members).await, key).await
        });
        assert_eq!(findings.unwrap().problems, [""; 0]);
        assert_eq!(self.writes(), before);
    }

    /// Lives without faults must finish their work and their jobs. The pool must then do without all the devices
    /// that it promises to, and be able to give all its space back.
    pub(super) fn live_to_the_end(self: &Rc<Self>) {
        self.harm.set(Harm::None);
        let finished = self
            .live(Faults::NONE, FOREVER, async |world, running, pool| world.work(running, pool, 30).await);
        assert!(finished, "I/O hangs");
        self.crash(SimDisk::cut_power);
        self.each_model(|model| {
            let now = model.tick();
            model.flushed(now);
            model.crash();
        });
        let finished = self.live(Faults::NONE, FOREVER, async |world, _, mut pool| {
            world.scrub_to_the_end(&mut pool).await;
            assert_eq!(world.scrub_to_the_end(&mut pool).await, 0, "a scrub has left damage behind");
            world.hardware.borrow_mut().kill_to_the_limit(pool.catalog(), &mut world.tally.borrow_mut());
            pool.close().await.unwrap();
        });
        assert!(finished, "a job hangs");
        self.give_all_space_back();
    }

    /// A pool that is whole loses some blocks, again and again. Its jobs must finish all the same.
    pub(super) fn live_with_damage(self: &Rc<Self>) {
        self.harm.set(Harm::None);
        let finished = self.live(Faults::NONE, FOREVER, async |world, _, mut pool| {
            world.scrub_to_the_end(&mut pool).await;
            world.replace_suspects(&mut pool).await;
            pool.close().await.unwrap();
        });
        assert!(finished, "a job hangs");
        self.harm.set(Harm::Blocks);
        self.strike();
        (0..4).for_each(|_| self.live_and_crash());
        let finished = self.live(Faults::NONE, FOREVER, async |world, running, mut pool| {
            world.finish_jobs(&mut pool).await;
            // A pinned volume may be in the way.
            let _ = world.change_the_cache(&mut pool).await;
            world.scrub_to_the_end(&mut pool).await;
            // No more damage comes after this.
            time::sleep(Duration::from_secs(100)).await;
            world.check_losses_are_named(&running.engines[0], &pool).await;
            pool.close().await.unwrap();
        });
        assert!(finished, "damage holds up a job");
        self.give_all_space_back();
    }

    fn give_all_space_back(self: &Rc<Self>) {
        let finished = self.live(Faults::NONE, FOREVER, async |world, running, mut pool| {
            world.read_everything(&running.engines[0], &pool).await;
            for volume in pool.catalog().volumes.clone() {
                if !pool.catalog().hides(&volume) {
                    pool.delete_volume(volume.id).await.unwrap();
                }
            }
            // A log for which the heap had no room keeps its books.
            let geometry = pool.catalog().geometry;
            let for_logs = u64::from(geometry.shards * geometry.log_frames().div_ceil(64)) * MIB;
            while let stats = pool.stats().await.unwrap().0
                && stats.used_bytes > stats.book_bytes.min(for_logs)
            {
                tracing::info!("{} bytes are used, {} of them by books", stats.used_bytes, stats.book_bytes);
                time::sleep(Duration::from_secs(2)).await;
                pool.tend(0).await.unwrap();
            }
        });
        assert!(finished, "space has leaked");
    }

    pub(super) fn handles(&self, pool: &Pool) -> Vec<VolumeHandle> {
        self.volumes.iter().map(|volume| pool.handle(pool.volume(&volume.name).unwrap().id)).collect()
    }

    /// Has several hosts do `operations` each, and then closes the pool.
    async fn work(self: Rc<Self>, running: Running, mut pool: Pool, operations: u64) {
        let mut node_cache = self.node_cache.take();
        if let Some(cache) = &node_cache {
            let is_warm = cache.stats().await.unwrap().blocks_used > 0;
            self.tally.borrow_mut().node_cache_warm_starts += u64::from(is_warm);
        }
        if self.one_in(2) {
            teach_to_fetch_neighbours(&running, self.handles(&pool)[0]).await;
        }
        if self.one_in(3) {
            pool.limit_dedup_index(32);
        }
        if !self.one_in(4) {
            self.read_everything(&running.engines[0], &pool).await;
        }
        let hosts: Vec<_> = (0..self.pick(1..12))
            .map(|host| {
                let (world, handles) = (self.clone(), self.handles(&pool));
                let engine = running.engines[host as usize % running.engines.len()].clone();
                task(async move {
                    for _ in 0..operations {
                        let index = world.pick(0..2) as usize;
                        if world.copies && world.one_in(4) {
                            world.copy(&engine, &handles, index).await;
                        } else {
                            world.operate(&engine, &world.volumes[index], handles[index]).await;
                        }
                        time::sleep(Duration::from_micros(world.pick(1..1000))).await;
                    }
                })
            })
            .collect();
        let mut counted = PoolStats::default();
        for _ in 0..operations / 10 {
            if let Err(error) = self.churn_a_volume(&running.engines[0], &mut pool).await {
                assert!(self.faulty.get(), "{error}");
            }
            if let Err(error) = self.change_a_setting(&running, &mut pool, &mut node_cache).await {
                assert!(self.faulty.get(), "{error}");
            }
            if self.takes_snapshots
                && let Err(error) = self.change_the_family(&running.engines[0], &mut pool, true).await
            {
                assert!(self.faulty.get(), "{error}");
            }
            match self.change_the_devices(&mut pool).await {
                // A pinned volume or another job may be in the way.
                Ok(()) | Err(Error::Conflict(_)) => {}
                // Nothing waits for a disk that has yet to join the pool.
                Err(error) => assert!(self.faulty.get() || self.outages.has_begun.get(), "{error}"),
            }
            self.observe(&pool);
            // These lives are too short for its usual pace.
            for _ in (0..self.pick(0..12)).filter(|_| self.deduplicates || self.copies) {
                if let Err(error) = pool.hurry_dedup().await {
                    assert!(self.faulty.get() || self.outages.has_begun.get(), "{error}");
                }
            }
            let ((stats, volumes), mut tally) = (pool.stats().await.unwrap(), self.tally.borrow_mut());
            let held: u64 = volumes.values().map(|volume| volume.used_bytes).sum();
            assert_eq!(
                held + stats.retained_bytes + stats.freeing_bytes + stats.book_bytes,
                stats.used_bytes
            );
            tally.blocks_saved += stats.compression_saved_bytes / 4096;
            tally.blocks_deduplicated += stats.deduplicated_bytes / 4096;
            tally.relocated_bytes += stats.relocated.total() - counted.relocated.total();
            assert!(
                stats.checksum_errors == 0
                    || stats.failed_lanes > 0
                    || !self.hardware.borrow().is_unharmed
                    || self.harm.get() == Harm::Blocks
            );
            assert!(
                stats.blocks_lost + pool.catalog().scrubs.unrepairable == 0
                    || matches!(self.harm.get(), Harm::Reckless | Harm::Blocks)
            );
            tally.blocks_repaired += stats.blocks_repaired - counted.blocks_repaired;
            tally.cleaned_stripes += stats.cleaned_stripes.saturating_sub(counted.cleaned_stripes);
            tally.neighbours_used += stats.read_cache_prefetch_hits - counted.read_cache_prefetch_hits;
            tally.ssd_hits += stats.read_ops_replaced - counted.read_ops_replaced;
            tally.evictions[pool.catalog().cache_settings.cache_algorithm as usize] +=
                stats.read_cache_evicts - counted.read_cache_evicts;
            tally.destages += stats.write_cache_destages - counted.write_cache_destages;
            counted = stats;
        }
        join_all(hosts).await;
        if self.outages.has_begun.get() || self.outages.coming.get().is_some() {
            pool = self.serve_again(&running, pool).await;
        }
        assert!(pool.close().await.is_ok() || self.faulty.get());
        if let Some(cache) = node_cache {
            let stats = cache.stats().await.unwrap();
            assert_eq!(stats.checksum_errors, 0);
            self.tally.borrow_mut().node_cache_hits += stats.all_classes().hit;
            cache.close().await.unwrap();
            self.warm_on.set((stats.blocks_used > 0).then_some(running.engines.len()));
        }
    }
}

/// Leaves out the disks that have no label, but not those that cannot say.
async fn labelled(running: &Running, disks: Vec<Arc<dyn Device>>) -> Vec<Arc<dyn Device>> {
    let labels = join_all(disks.iter().map(|disk| read_label(&running.node, disk.clone()))).await;
    disks
        .into_iter()
        .zip(labels)
        .filter(|(_, label)| !matches!(label, Ok(None)))
        .map(|(disk, _)| disk)
        .collect()
}
