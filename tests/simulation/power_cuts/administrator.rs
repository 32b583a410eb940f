//! What is changed while the hosts work.

use std::time::Duration;
use tierline_pool::devices::returns;
use tierline_pool::jobs::{removal, tidying};

use tierline_engine::VolumeChange;
use tierline_engine::format::{GroupId, GroupRecord, Member, RaidLevel};
use tierline_engine::{CacheOptions, Control, Engine, Error, NewDevices, NodeCache, Pool, VolumeOptions};
use tierline_format::compression::Compression;
use tierline_policies::tiering::{Rate, Tier};
use tierline_reactor::{Payload, time};

use super::hardware::Harm;
use super::{VOLUME_BYTES, World, any_group};
use crate::rig::{MIB, Running, devices};
use crate::settings;

impl World {
    pub(super) async fn change_a_setting(
        &self,
        running: &Running,
        pool: &mut Pool,
        node_cache: &mut Option<NodeCache>,
    ) -> Result<(), Error> {
        let mut rng = self.rng.borrow_mut().fork();
        match (rng.u8(..8), &mut *node_cache) {
            (0, _) => pool.configure_cache(settings::of_cache(&mut rng)).await?,
            (2, _) if rng.u8(..4) == 0 => {
                pool.compress(&self.volumes[rng.usize(..2)].name, Compression::ALL[rng.usize(..3)]).await?;
            }
            (1 | 2, _) => {
                let name = &self.volumes[rng.usize(..2)].name;
                let settings = Some(settings::of_volume_that(self.copies, &mut rng));
                pool.change_volume(name, VolumeChange { settings, ..VolumeChange::size(VOLUME_BYTES) })
                    .await?;
            }
            (3, Some(cache)) => cache.set_modes(settings::of_node_cache(&mut rng)).await?,
            (3, None) => {
                self.open_node_cache(running).await;
                *node_cache = self.node_cache.take();
            }
            (4 | 5, _) if pool.catalog().hdd.len() > 1 => {
                let start = Control::Start { rate: rng.choice(Rate::ALL), seconds: None };
                pool.control_relocation(start, self.now()).await?;
            }
            (6, _) if rng.u8(..4) == 0 => {
                if let Ok(plan) = tidying::plan(pool).await {
                    plan.apply().await?;
                }
            }
            (7, _) if rng.u8(..3) == 0 => {
                let group = rng.choice(&pool.catalog().hdd).and_then(|group| group.number()).unwrap();
                // It may be the only one, or the others may lack the room.
                if let Ok(plan) = removal::plan(pool, &format!("hdd{group}")).await {
                    plan.apply().await?;
                }
            }
            _ => return Ok(()),
        }
        self.tally.borrow_mut().settings_changed += 1;
        Ok(())
    }

    fn new_devices(&self, is_ssd: bool, count: usize) -> NewDevices {
        NewDevices {
            devices: devices(&self.hardware.borrow_mut().plug_in(is_ssd, count)),
            ..NewDevices::default()
        }
    }

    fn now(&self) -> u64 {
        self.hardware.borrow().clock
    }

    pub(super) async fn change_the_devices(&self, pool: &mut Pool) -> Result<(), Error> {
        let (had_cache, mut rng) = (pool.catalog().cache.is_some(), self.rng.borrow_mut().fork());
        let (was_resizing, writing) =
            (![0, u16::MAX].contains(&pool.catalog().staying_parts()), pool.catalog().writing_parts());
        let members: Vec<_> = pool
            .catalog()
            .groups()
            .flat_map(|(id, group)| group.members.iter().map(move |member| (id, member.clone())))
            .collect();
        let (group, member) = members
            .iter()
            .find(|(_, member)| member.failed && member.successor.is_none())
            .or(rng.choice(&members))
            .unwrap();
        let (is_ssd, is_redundant) = (*group == GroupId::Cache, pool.catalog().is_redundant());
        if pool.needs_tending(self.now()) {
            pool.tend(self.now()).await?;
        }
        if let Some(absent) = rng.choice(returns::absent_devices(pool)).filter(|_| rng.u8(..3) == 0) {
            self.take_back(pool, &absent).await;
        }
        let is_there = pool
            .catalog()
            .groups()
            .any(|(_, group)| group.members.iter().any(|other| other.uuid == member.uuid));
        match rng.u8(..if is_redundant { 60 } else { 240 }) {
            0..4 if pool.catalog().spares.len() < 2 => {
                let tier = pool
                    .catalog()
                    .groups()
                    .find(|(id, _)| id == group && !is_ssd)
                    .map(|(_, group)| group.tier);
                pool.add_spares(self.new_devices(is_ssd, 1), tier).await?
            }
            4..6 if is_there => pool.replace_device(member.uuid, self.new_devices(is_ssd, 1)).await?,
            6 if is_there && self.hardware.borrow().is_suspect(member) => {
                pool.fail_device(member.uuid).await?
            }
            12 if pool
                .catalog()
                .spares
                .iter()
                .all(|spare| !self.hardware.borrow().is_suspect(&spare.member)) =>
            {
                tierline_pool::upkeep::evacuate(pool, member.uuid).await.map(drop)?
            }
            7..10 => pool.scrub(self.now()).await?,
            10 if pool.catalog().is_scrubbing() => pool.cancel_scrub().await?,
            11 if pool.catalog().hdd.len() < 3 && rng.bool() => {
                let (raid, width) =
                    if is_redundant { any_group(&mut rng, true) } else { (RaidLevel::None, 1) };
                pool.add_group(self.new_devices(false, width), Some(raid), Tier::ALL[rng.usize(..3)], None)
                    .await?;
            }
            _ if pool.progress().is_some() && rng.u8(..20) == 0 => pool.cancel_cache_change().await?,
            _ if pool.progress().is_some() => pool.advance().await?,
            _ if had_cache && rng.u8(..20) == 0 => self.resize_the_cache(pool).await?,
            _ if rng.u8(..if had_cache { 40 } else { 20 }) == 0 => self.change_the_cache(pool).await?,
            _ => {}
        }
        let (has_cache, tally) = (pool.catalog().cache.is_some(), &mut *self.tally.borrow_mut());
        let still_writing = pool.catalog().writing_parts();
        tally.caches_resized += u64::from(was_resizing && still_writing != writing);
        tally.parts_drained +=
            u64::from(!was_resizing && still_writing != 0 && writing & !still_writing != 0);
        tally.caches_added += u64::from(has_cache && !had_cache);
        tally.caches_removed += u64::from(had_cache && !has_cache);
        Ok(())
    }

    /// The disk may well be refused, or fail again.
    async fn take_back(&self, pool: &mut Pool, absent: &Member) {
        let Some(disk) = self.hardware.borrow_mut().returning(&absent.name, self.harm.get()) else { return };
        let rejoined = returns::rejoin(pool, absent.uuid, devices([&disk]).remove(0)).await;
        self.tally.borrow_mut().rejoins += u64::from(rejoined.is_ok());
    }

    /// Puts new disks in the place of those that have failed or may have.
    pub(super) async fn replace_suspects(&self, pool: &mut Pool) {
        pool.remove_spares(&Vec::from_iter(pool.catalog().spares.iter().map(|spare| spare.member.uuid)))
            .await
            .unwrap();
        let groups: Vec<_> = pool.catalog().groups().map(|(id, group)| (id, group.members.clone())).collect();
        for (group, members) in groups {
            for member in members.iter().filter(|member| self.hardware.borrow().is_suspect(member)) {
                pool.replace_device(member.uuid, self.new_devices(group == GroupId::Cache, 1)).await.unwrap();
            }
        }
        self.finish_jobs(pool).await;
    }

    pub(super) async fn finish_jobs(&self, pool: &mut Pool) {
        while pool.needs_tending(self.now()) || pool.progress().is_some() {
            pool.tend(self.now()).await.unwrap();
            pool.advance().await.unwrap();
            self.observe(pool);
            time::sleep(Duration::from_millis(100)).await;
        }
    }

    /// Adds a part, or removes one of several.
    async fn resize_the_cache(&self, pool: &mut Pool) -> Result<(), Error> {
        let (parts, mut rng) = (pool.catalog().cache_parts(), self.rng.borrow_mut().fork());
        let is_suspect =
            |(_, group): &(_, GroupRecord)| group.devices().any(|it| self.hardware.borrow().is_suspect(it));
        let Some((_, part)) = rng.choice(&parts).filter(|it| !it.1.raid.has_parity()) else { return Ok(()) };
        if self.harm.get() == Harm::Reckless || parts.iter().any(is_suspect) {
            return Ok(());
        }
        let mut options =
            CacheOptions { raid: Some(part.raid), tuning: self.tuning, ..CacheOptions::default() };
        if rng.usize(1..=3) < parts.len() {
            options.remove = part.members.iter().map(|member| member.uuid).collect();
        } else {
            options.add = self.new_devices(true, part.members.len()).devices;
        }
        pool.change_cache(options).await
    }

    pub(super) async fn change_the_cache(&self, pool: &mut Pool) -> Result<(), Error> {
        let mut rng = self.rng.borrow_mut().fork();
        let (raid, width) = match pool.catalog().is_redundant() {
            _ if rng.u8(..4) == 0 && pool.catalog().cache.is_some() => (RaidLevel::None, 0),
            true => any_group(&mut rng, false),
            false => (RaidLevel::None, rng.usize(1..=2)),
        };
        let old = pool.catalog().cache.iter().flat_map(|cache| &cache.members);
        let may_stay = |member: &&Member| {
            self.harm.get() != Harm::Reckless && !self.hardware.borrow().is_suspect(member)
        };
        let staying: Vec<_> = old.clone().filter(may_stay).take(rng.usize(..=width)).collect();
        let options = CacheOptions {
            add: self.new_devices(true, width - staying.len()).devices,
            remove: old.filter(|member| !staying.contains(member)).map(|member| member.uuid).collect(),
            raid: Some(raid),
            tuning: self.tuning,
            ..CacheOptions::default()
        };
        self.is_changing.set(true);
        pool.change_cache(options).await
    }

    /// Lets every job finish, and then a scrub. Returns what that repaired.
    pub(super) async fn scrub_to_the_end(&self, pool: &mut Pool) -> u64 {
        self.finish_jobs(pool).await;
        pool.scrub(self.now()).await.unwrap();
        self.finish_jobs(pool).await;
        assert!(pool.catalog().scrubs.unrepairable == 0 || self.harm.get() == Harm::Blocks);
        pool.catalog().scrubs.repaired
    }

    /// Fills chunks and leaves with another volume's data, and frees them for the volumes under test.
    pub(super) async fn churn_a_volume(&self, engine: &Engine, pool: &mut Pool) -> Result<(), Error> {
        time::sleep(Duration::from_millis(self.pick(1..100))).await;
        if let Ok(volume) = pool.volume("churn").map(|volume| volume.id) {
            return pool.delete_volume(volume).await;
        }
        // Only a volume this small can be pinned in these caches.
        let pinned =
            pool.catalog().geometry.cache_blocks() >= 256 && pool.progress().is_none() && self.one_in(3);
        let mut options = VolumeOptions::new("churn", if pinned { 64 * 4096 } else { VOLUME_BYTES });
        options.settings.pinned = pinned;
        let volume = pool.create_volume(options).await?;
        for _ in 0..3 {
            let (offset, len) = if pinned {
                (self.pick(0..32) * 4096, 4096 << self.pick(0..6))
            } else {
                (self.pick(0..2040) * MIB + self.pick(0..256) * 4096, 4096 << self.pick(0..9))
            };
            let mut junk = Payload::copy_of(offset, &vec![0xee; len]);
            self.note(engine.write(pool.handle(volume.id), &mut junk, false).await);
        }
        Ok(())
    }
}
