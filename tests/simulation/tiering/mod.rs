//! Tiering. The pools have two shards, and so slices of 32 MiB. Their clock is given to them, and is in UTC.

mod speed;
mod week;

use std::sync::Arc;
use std::time::Duration;

use tierline_engine::format::Tuning;
use tierline_engine::{Control, NewDevices, NodeCache, Pool, PoolOptions, VolumeOptions};
use tierline_policies::Algorithm;
use tierline_policies::settings::CacheSettings;
use tierline_policies::tiering::{Rate, State, Tier, TieringPolicy};
use tierline_reactor::device::Device;
use tierline_reactor::time;

use crate::rig::{Host, MIB, Machine, Running, devices, hdd, scattered, settle, ssd};

const SLICE_CHUNKS: u64 = 32;
const HOUR: u64 = 3600;
/// A Monday's first second.
const MONDAY: u64 = 1_767_571_200;

/// The first group is the capacity tier. The volume's policy is `lowest`.
async fn tiered(running: &Running, groups: Vec<(Tier, Arc<dyn Device>)>, cache_blocks: u32) -> Host {
    let mut groups = groups.into_iter();
    let options = PoolOptions {
        name: "tank".into(),
        hdd: groups.next().map(|(_, device)| device).into_iter().collect(),
        cache: devices((cache_blocks > 0).then_some(&ssd("cache", 64 * MIB, 1))),
        tuning: Tuning { shards: Some(2), slots_max: Some(cache_blocks / 2), ..Tuning::default() },
        ..PoolOptions::default()
    };
    let mut pool = Pool::create(&running.node, options).await.unwrap();
    for (tier, device) in groups {
        pool.add_group(NewDevices { devices: vec![device], ..NewDevices::default() }, None, tier, None)
            .await
            .unwrap();
    }
    let mut volume = VolumeOptions::new("db", 8192 * MIB);
    volume.settings.tiering_policy = TieringPolicy::Lowest;
    pool.create_volume(volume).await.unwrap();
    Host::new(running, pool)
}

fn two_tiers() -> Vec<(Tier, Arc<dyn Device>)> {
    vec![
        (Tier::Capacity, Arc::new(hdd("slow", 1024 * MIB, 1))),
        (Tier::Performance, Arc::new(hdd("fast", 256 * MIB, 2))),
    ]
}

impl Host {
    async fn set_policy(&mut self, policy: TieringPolicy) {
        self.configure(|settings| settings.tiering_policy = policy).await.unwrap();
    }

    /// Fills the first slices.
    async fn occupy(&self, slices: u64) {
        for chunk in 0..slices * SLICE_CHUNKS {
            self.write(chunk * 256, 256, chunk as u8 | 1).await.unwrap();
        }
    }

    /// Lets the pool do all that it would at this time.
    async fn tend_at(&mut self, now: u64) {
        while self.pool.needs_tending(now) {
            self.pool.tend(now).await.unwrap();
            time::sleep(Duration::from_millis(100)).await;
        }
    }

    async fn relocate(&mut self) {
        self.pool
            .control_relocation(Control::Start { rate: Some(Rate::High), seconds: None }, MONDAY)
            .await
            .unwrap();
        self.tend_at(MONDAY).await;
    }

    fn state(&self) -> State {
        self.pool.catalog().tiering.relocation.state
    }
}

#[test]
fn relocation_leaves_blocks_in_whichever_cache_had_them() {
    for (memory_cache, cache_blocks) in [(0, 4096), (16 * MIB, 0), (0, 0)] {
        Machine { reactors: 2, memory_cache, ..Machine::default() }.run(1, async move |running| {
            let node_cache =
                devices((memory_cache + u64::from(cache_blocks) == 0).then_some(&ssd("node", 64 * MIB, 3)));
            let _node_cache = NodeCache::create(&running.node, node_cache, false, None).await;
            let mut host = tiered(&running, two_tiers(), cache_blocks).await;
            host.prefill(4, 1).await;
            host.write(9, 1, 2).await.unwrap();
            host.write(9, 1, 3).await.unwrap();
            settle().await;
            for block in scattered(1024) {
                host.read(block).await.unwrap();
                time::sleep(Duration::from_millis(1)).await;
            }
            settle().await;
            let (before, misses) = (host.stats().await, host.volume_stats().await.reads_from_disk);

            host.set_policy(TieringPolicy::Highest).await;
            host.relocate().await;
            let after = host.stats().await;
            assert_eq!(
                (after.tier_used_bytes.performance, after.relocated.up_bytes, after.used_bytes),
                (4 * MIB, 4 * MIB, 4 * MIB)
            );
            assert_eq!(after.ssd_write_cached_bytes, before.ssd_write_cached_bytes);
            for block in scattered(1024) {
                assert_eq!(host.read(block).await, Ok(if block == 9 { 3 } else { 1 }));
            }
            assert_eq!(host.volume_stats().await.reads_from_disk, misses);
        });
    }
}

#[test]
fn relocation_runs_only_in_its_window_or_by_hand_and_obeys_pause_and_stop() {
    Machine::default().run(1, async |running| {
        let mut host = tiered(&running, two_tiers(), 0).await;
        host.occupy(4).await;
        host.set_policy(TieringPolicy::Highest).await;
        host.tend_at(MONDAY + 17 * HOUR - 1).await;
        let status = host.pool.tiering_status(MONDAY + 17 * HOUR - 1);
        assert_eq!((host.state(), status.to_move.up_bytes), (State::NotStarted, 128 * MIB));
        assert_eq!(status.window, Some(MONDAY + 17 * HOUR..MONDAY + 25 * HOUR));

        for (control, state) in [(Control::Pause, State::Paused), (Control::Stop, State::StoppedByUser)] {
            host.pool.tend(MONDAY + 17 * HOUR).await.unwrap();
            time::sleep(Duration::from_millis(50)).await;
            host.pool.control_relocation(control, MONDAY + 17 * HOUR).await.unwrap();
            settle().await;
            let moved = host.stats().await.relocated.up_bytes;
            host.tend_at(MONDAY + 17 * HOUR + 1).await;
            settle().await;
            assert!(
                (1..128 * MIB).contains(&moved) && host.stats().await.relocated.up_bytes == moved,
                "{moved}"
            );
            assert_eq!(host.state(), state);
            let resumed = host.pool.control_relocation(Control::Resume, MONDAY + 17 * HOUR).await;
            assert_eq!(resumed.is_ok(), state == State::Paused);
        }
        host.tend_at(MONDAY + 24 * HOUR).await;
        assert_eq!(host.state(), State::StoppedByUser);
        host.tend_at(MONDAY + 48 * HOUR).await;
        assert_eq!(
            (host.state(), host.volume_stats().await.tier_bytes.performance),
            (State::Completed, 128 * MIB)
        );
    });
}

#[test]
fn temperatures_outlive_a_shutdown_and_a_power_cut_takes_only_the_last_hour() {
    for shuts_down in [true, false] {
        let disks = [hdd("slow", 1024 * MIB, 1), hdd("fast", 256 * MIB, 2)];
        let (groups, members) =
            ([Tier::Capacity, Tier::Flash].into_iter().zip(devices(&disks)).collect(), devices(&disks));
        Machine::default().run(1, async move |running| {
            let mut host = tiered(&running, groups, 0).await;
            host.occupy(3).await;
            for hour in 0..100 {
                host.tend_at(MONDAY + hour * HOUR).await;
            }
            host.set_policy(TieringPolicy::Auto).await;
            host.hits([SLICE_CHUNKS * 256; 50]).await;
            if shuts_down {
                host.pool.close().await.unwrap();
            } else {
                host.tend_at(MONDAY + 100 * HOUR).await;
                settle().await;
            }
        });
        disks.iter().for_each(|disk| disk.cut_power());
        Machine { reactors: 2, ..Machine::default() }.run(2, async move |running| {
            let mut host = Host::new(&running, Pool::open(&running.node, members, None).await.unwrap());
            host.relocate().await;
            assert_eq!(host.volume_stats().await.tier_bytes.flash, 32 * MIB);
        });
    }
}

#[test]
fn group_that_joins_a_tier_gets_its_share_at_once() {
    Machine::default().run(1, async |running| {
        let mut host = tiered(&running, two_tiers(), 0).await;
        host.occupy(20).await;
        host.set_policy(TieringPolicy::Auto).await;
        let more = NewDevices { devices: devices([&hdd("more", 1024 * MIB, 3)]), ..NewDevices::default() };
        host.pool.add_group(more, None, Tier::Capacity, None).await.unwrap();
        host.tend_at(MONDAY + 9 * HOUR).await;
        let moved = host.stats().await.relocated;
        assert_eq!(
            (moved.within_bytes, moved.total(), host.state()),
            (320 * MIB, 320 * MIB, State::Completed)
        );
    });
}

#[test]
fn data_on_a_flash_tier_is_not_promoted() {
    for (tier, hits) in [(Tier::Performance, 1), (Tier::Flash, 0)] {
        Machine::default().run(1, async move |running| {
            let mut groups = two_tiers();
            groups[1].0 = tier;
            let mut host = tiered(&running, groups, 4096).await;
            host.pool
                .configure_cache(CacheSettings {
                    cache_algorithm: Algorithm::Promotion,
                    ..CacheSettings::default()
                })
                .await
                .unwrap();
            host.set_policy(TieringPolicy::Highest).await;
            host.prefill(1, 1).await;
            host.hits([3, 9, 5, 1]).await;
            settle().await;
            assert_eq!(host.hits([7]).await, hits);
        });
    }
}
