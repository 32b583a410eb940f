//! Creating, refusing and opening pools.

use std::time::Duration;

use tierline_engine::{Error, Failure, Pool, PoolOptions, VolumeOptions};
use tierline_reactor::device::Device;
use tierline_reactor::{Buffer, time};

use crate::rig::{Host, MIB, Machine, Rig, devices, hdd, scattered, ssd};

fn refusal(options: PoolOptions) -> String {
    Machine::default()
        .run(9, async |running| Pool::create(&running.node, options).await.err().unwrap().to_string())
}

/// A crashed pool with 100 blocks of 7s that only its SSD holds.
fn dirty_rig() -> Rig {
    let rig = Rig::default();
    let writer = rig.clone();
    Machine::default().run(1, async move |running| {
        let host = writer.create(&running).await;
        for block in [scattered(100), scattered(100)].concat() {
            host.write(block * 20, 1, 7).await.unwrap();
        }
    });
    rig.cut_power();
    rig
}

#[test]
fn device_with_a_filesystem_is_refused_untouched_until_forced() {
    let rig = Rig::default();
    let channel = rig.hdd.channel();
    Machine::default().run(1, async move |_| {
        let mut page = Buffer::zeroed(4096);
        page[1080..1082].copy_from_slice(&[0x53, 0xef]);
        channel.write(0, &page).await.unwrap();
    });
    assert_eq!(
        refusal(rig.options()),
        "hdd holds an ext2, ext3 or ext4 filesystem; pass --force to erase it"
    );
    assert_eq!((rig.hdd.counts().writes, rig.ssd.counts().writes), (1, 0));
    Machine::default().run(2, async move |running| {
        Pool::create(&running.node, PoolOptions { force: true, ..rig.options() }).await.unwrap();
    });
}

#[test]
fn cache_with_the_only_copy_of_dirty_data_is_refused_even_with_force() {
    let old = dirty_rig();
    assert_eq!(
        refusal(Rig { ssd: ssd("new", 64 * MIB, 1), ..old.clone() }.options()),
        "hdd holds part of the pool \"tank\"; pass --force to erase it"
    );
    let message =
        refusal(PoolOptions { force: true, ..Rig { hdd: hdd("new", 64 * MIB, 1), ..old.clone() }.options() });
    assert!(
        message.starts_with("ssd is in the cache of the pool \"tank\", and holds the only copy of 400.0 KiB"),
        "{message}"
    );
    Machine::default()
        .run(2, async move |running| assert_eq!(old.open(&running).await.unwrap().read(20).await, Ok(7)));
}

#[test]
fn power_cut_while_formatting_again_never_brings_old_mappings_back() {
    let old = dirty_rig();
    let mut outcomes = std::collections::BTreeSet::new();
    for seed in 0..150 {
        let rig = Rig { hdd: old.hdd.duplicate(), ssd: old.ssd.duplicate(), ..Rig::default() };
        let options =
            PoolOptions { name: "new".into(), force: true, discard_dirty_data: true, ..rig.options() };
        Machine::default().run(seed, async move |running| {
            time::timeout(Duration::from_micros(seed * seed * 20), Pool::create(&running.node, options))
                .await;
        });
        rig.cut_power();
        outcomes.insert(Machine::default().run(seed, async move |running| {
            let Ok(mut pool) = Pool::open(&running.node, devices([&rig.hdd, &rig.ssd]), None).await else {
                return "neither";
            };
            if pool.catalog().name == "tank" {
                assert_eq!(Host::new(&running, pool).read(20).await, Ok(7));
                return "old";
            }
            pool.create_volume(VolumeOptions::new("db", 64 * MIB)).await.unwrap();
            let host = Host::new(&running, pool);
            let stats = host.stats().await;
            assert_eq!((host.read(20).await, stats.used_bytes, stats.ssd_write_cached_bytes), (Ok(0), 0, 0));
            "new"
        }));
    }
    assert_eq!(outcomes.len(), 3);
}

#[test]
fn missing_foreign_and_stale_devices_are_named() {
    let rig = dirty_rig();
    let (stale, other) = (rig.ssd.duplicate(), Rig::default());
    Machine::default().run(2, async move |running| {
        other.create(&running).await.pool.close().await.unwrap();
        rig.open(&running).await.unwrap().pool.close().await.unwrap();
        let refusal = async |disks: &[&_]| {
            Pool::open(&running.node, devices(disks.iter().copied()), None).await.err().unwrap().to_string()
        };
        assert_eq!(refusal(&[&rig.hdd]).await, "these devices of the pool are missing: ssd");
        assert_eq!(refusal(&[&rig.hdd, &other.ssd]).await, "ssd and hdd belong to different pools");
        assert!(refusal(&[&rig.hdd, &stale]).await.starts_with("ssd is an old copy"));
        assert!(refusal(&[&rig.hdd, &rig.ssd, &stale]).await.contains("copies of one device"));
    });
}

#[test]
fn cache_too_large_for_ram_is_refused_with_both_figures_before_any_write() {
    let rig = Rig { hdd: hdd("hdd", 40 << 40, 1), ssd: ssd("ssd", 3584 << 30, 1), ..Rig::default() };
    let message = refusal(PoolOptions { memory_available: Some(8 << 30), ..rig.options() });
    assert!(message.starts_with("it needs 14.8 GiB of RAM and 8.0 GiB is available"), "{message}");
    assert_eq!(rig.ssd.counts().writes + rig.hdd.counts().writes, 0);
}

#[test]
fn every_volume_has_its_own_identity_for_life() {
    let rig = Rig::default();
    let writer = rig.clone();
    let (first, volumes) = Machine::default().run(1, async move |running| {
        let mut host = writer.create(&running).await;
        let first = host.pool.volume("db").unwrap().clone();
        host.write(0, 1, 1).await.unwrap();
        host.pool.delete_volume(first.id).await.unwrap();
        assert_eq!(host.read(0).await, Err(Failure::Gone));
        for name in ["db", "logs"] {
            host.pool.create_volume(VolumeOptions::new(name, MIB)).await.unwrap();
        }
        (first, host.pool.catalog().volumes.clone())
    });
    assert!(
        volumes[0].uuid != volumes[1].uuid
            && volumes.iter().all(|volume| volume.uuid != first.uuid && volume.id != first.id)
    );
    rig.cut_power();
    Machine::default().run(2, async move |running| {
        let host = rig.open(&running).await.unwrap();
        assert_eq!((&host.pool.catalog().volumes, host.read(0).await), (&volumes, Ok(0)));
    });
}

#[test]
fn bad_names_sizes_and_ranges_are_refused() {
    Machine::default().run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        for (name, size) in [
            ("", MIB),
            ("a/b", MIB),
            ("-a", MIB),
            ("a\"\n", MIB),
            (&"a".repeat(64), MIB),
            ("a", 0),
            ("a", u64::MAX),
        ] {
            assert!(
                matches!(
                    host.pool.create_volume(VolumeOptions::new(name, size)).await,
                    Err(Error::Invalid(_))
                ),
                "{name}"
            );
        }
        assert!(matches!(
            host.pool.create_volume(VolumeOptions::new("db", MIB)).await,
            Err(Error::Conflict(_))
        ));
        for (offset, len) in [(4096 * MIB, 512), (100, 512), (0, 100), (u64::MAX - 511, 1024)] {
            assert_eq!(host.engine.discard(host.volume, offset, len).await, Err(Failure::Range));
        }
    });
}

#[test]
fn any_stride_of_writes_fills_the_shards_evenly() {
    for stride in [1, 2, 16, 128, 1024] {
        Machine::default().run(stride, async move |running| {
            let tuning = tierline_engine::format::Tuning { shards: Some(8), ..Default::default() };
            let rig = Rig { hdd: hdd("hdd", 4096 * MIB, 1), ssd: ssd("ssd", 128 * MIB, 1), ..Rig::default() };
            let mut pool =
                Pool::create(&running.node, PoolOptions { tuning, ..rig.options() }).await.unwrap();
            pool.create_volume(VolumeOptions::new("db", 1 << 50)).await.unwrap();
            let host = Host::new(&running, pool);
            for chunk in 0..host.stats().await.size_bytes / MIB * 85 / 100 {
                host.write(chunk * stride * 256, 1, 1).await.unwrap();
            }
        });
    }
}
