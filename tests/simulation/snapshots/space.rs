//! Whose the space is, and who is sure of it.

use tierline_engine::{Failure, VolumeChange, VolumeOptions};
use tierline_pool::volumes::space;

use crate::rig::{Host, MIB, Machine, Rig, hdd, settle};

/// In blocks: each volume and snapshot in the order they were made, and then what is retained.
async fn account(host: &mut Host) -> Vec<u64> {
    host.tend().await;
    settle().await;
    let (pool, volumes) = host.pool.stats().await.unwrap();
    let parts: Vec<_> =
        volumes.values().map(|volume| volume.used_bytes).chain([pool.retained_bytes]).collect();
    assert_eq!(parts.iter().sum::<u64>(), pool.used_bytes);
    parts.into_iter().map(|bytes| bytes / 4096).collect()
}

#[test]
fn space_adds_up_and_comes_back_in_any_order_of_deletion() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        host.prefill(10, 1).await;
        host.snapshot("a").await;
        assert_eq!(account(&mut host).await, [2560, 0, 0]);
        host.write(0, 3 * 256 + 1, 2).await.unwrap();
        host.engine.discard(host.volume, 8 * MIB, 2 * MIB).await.unwrap();
        assert_eq!(account(&mut host).await, [2048, 1281, 0]);

        host.pool.clone_volume("db@a", "test", |settings| settings).await.unwrap();
        host.turn_to("test").await;
        host.write(5 * 256, 1, 3).await.unwrap();
        assert_eq!(account(&mut host).await, [2048, 1281, 1, 0]);
        host.pool.delete_snapshot("db@a").await.unwrap();
        assert_eq!(account(&mut host).await, [2048, 1, 1281]);
        host.pool.delete_volume(host.pool.id_of("db").unwrap()).await.unwrap();
        assert_eq!(account(&mut host).await, [2560, 0]);
        assert_eq!(host.pool.catalog().layers.len(), 1);
        for (block, byte) in [(0, 1), (5 * 256, 3), (5 * 256 + 1, 1), (9 * 256, 1)] {
            assert_eq!(host.read(block).await, Ok(byte));
        }
    });
}

/// Deletes a snapshot, or a volume with its snapshots, and checks that the pool gets back what was foretold.
async fn delete_as_foretold(host: &mut Host, name: &str) -> u64 {
    let id = host.pool.id_of(name).unwrap();
    let (units, (before, each)) =
        (host.pool.catalog().with_snapshots(&[id]), host.pool.stats().await.unwrap());
    let foretold = space::freed_by(&host.pool, &units).await.unwrap().unwrap();
    assert!(units.len() > 1 || each[&id].own_bytes == foretold, "{name}");
    if name.contains('@') {
        host.pool.delete_snapshot(name).await.unwrap();
    } else {
        host.pool.delete_volume(id).await.unwrap();
    }
    host.tend().await;
    assert_eq!(before.used_bytes - host.stats().await.used_bytes, foretold, "{name}");
    foretold / 4096
}

#[test]
fn deleting_a_middle_snapshot_frees_only_what_no_neighbour_or_clone_shares() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        host.prefill(4, 1).await;
        for (name, first, blocks) in [("a", 0, 100), ("b", 70, 50), ("c", 0, 200), ("d", 0, 10)] {
            host.snapshot(name).await;
            host.write(first, blocks, 2).await.unwrap();
        }
        host.pool.clone_volume("db@d", "test", |settings| settings).await.unwrap();
        for (name, blocks) in [("db@b", 30), ("db@d", 0), ("db@c", 120), ("test", 10), ("db@a", 200)] {
            assert_eq!(delete_as_foretold(&mut host, name).await, blocks, "{name}");
        }
    });
}

#[test]
fn every_deletion_in_a_random_family_frees_what_was_foretold() {
    for seed in 0..4 {
        Machine { reactors: 2, ..Machine::default() }.run(seed, async move |running| {
            let (rig, mut rng) = (Rig::default(), fastrand::Rng::with_seed(seed));
            let mut host = rig.create(&running).await;
            let (mut volumes, mut snapshots) = (vec!["db".to_string()], Vec::<String>::new());
            for round in 0..24 {
                let volume = rng.choice(&volumes).unwrap().clone();
                host.turn_to(&volume).await;
                host.write(rng.u64(..600), rng.usize(1..200), 1).await.unwrap();
                host.engine.discard(host.volume, rng.u64(..600) * 4096, rng.u64(1..50) * 4096).await.unwrap();
                match (rng.u8(..5), rng.choice(&snapshots).cloned()) {
                    (0, Some(snapshot)) => host.pool.roll_back(&snapshot).await.unwrap(),
                    (1, Some(snapshot)) => {
                        let clone = format!("c{round}");
                        volumes.push(host.pool.clone_volume(&snapshot, &clone, |it| it).await.unwrap().name);
                    }
                    _ => {
                        host.snapshot(&format!("s{round}")).await;
                        snapshots.push(format!("{volume}@s{round}"));
                    }
                }
            }
            if seed % 2 == 0 {
                host.pool.close().await.unwrap();
                host = rig.open(&running).await.unwrap();
            }
            host.tend().await;
            settle().await;
            let mut names = [volumes, snapshots].concat();
            rng.shuffle(&mut names);
            for name in names {
                if host.pool.id_of(&name).is_ok() {
                    delete_as_foretold(&mut host, &name).await;
                }
            }
            assert_eq!(host.stats().await.used_bytes, 0);
        });
    }
}

/// Returns how many more chunks the volume got.
async fn fill(host: &Host) -> u64 {
    let before = host.stats().await.used_bytes;
    for chunk in 0..200 {
        assert!(matches!(host.write(chunk * 256, 256, 1).await, Ok(()) | Err(Failure::NoSpace)));
    }
    (host.stats().await.used_bytes - before) / MIB
}

#[test]
fn reserved_volume_can_be_written_in_full_whatever_thin_ones_do() {
    let rig = Rig { hdd: hdd("hdd", 128 * MIB, 1), ..Rig::with_cache_blocks(0) };
    Machine::default().run(1, async move |running| {
        let mut thick = VolumeOptions::new("thick", 40 * MIB);
        thick.settings.reserve_space = true;
        let mut host = rig.create_with(&running, thick.clone()).await;
        let (size, huge) = (
            host.stats().await.size_bytes / MIB,
            VolumeOptions { name: "huge".into(), size_bytes: 80 * MIB, ..thick },
        );
        assert!(host.pool.create_volume(huge).await.unwrap_err().to_string().contains("lacks"));
        host.prefill(30, 1).await;
        host.snapshot("a").await;
        host.pool.close().await.unwrap();

        let mut host = rig.open(&running).await.unwrap();
        assert_eq!(host.stats().await.reserved_bytes, 40 * MIB);
        host.turn_to("thin").await;
        assert_eq!(fill(&host).await, size - 70);
        host.turn_to("thick").await;
        host.prefill(40, 2).await;
        assert!(
            host.pool
                .create_snapshots(&["thick@b".into()], 0)
                .await
                .unwrap_err()
                .to_string()
                .contains("lacks")
        );
        assert!(host.pool.change_volume("thick", VolumeChange::size(44 * MIB)).await.is_err());

        // A full pool can still be emptied.
        host.pool.delete_snapshot("thick@a").await.unwrap();
        host.tend().await;
        host.turn_to("thin").await;
        assert_eq!(fill(&host).await, 30);
    });
}

#[test]
fn thin_pool_warns_once_before_it_fills_and_once_more_when_it_nearly_has() {
    let rig = Rig { hdd: hdd("hdd", 128 * MIB, 1), ..Rig::with_cache_blocks(0) };
    Machine::default().run(1, async move |running| {
        let mut host = rig.create(&running).await;
        for _ in 0..2 {
            let (mut warnings, mut block) = (Vec::new(), 0);
            while host.write(block, 256, 1).await.is_ok() {
                warnings.extend(host.pool.watch_space());
                block += 256;
            }
            assert!(matches!(warnings[..], [80 | 81, 95 | 96]), "{warnings:?}");
            host.engine.discard(host.volume, 0, 4096 * MIB).await.unwrap();
        }
    });
}

#[test]
fn snapshot_of_a_full_pool_is_freed_without_copying_a_block() {
    let rig = Rig { hdd: hdd("hdd", 128 * MIB, 1), ..Rig::with_cache_blocks(0) };
    Machine::default().run(1, async move |running| {
        let mut host = rig.create(&running).await;
        host.prefill(16, 1).await;
        host.snapshot("a").await;
        for chunk in 0..16 {
            host.write(chunk * 256, 64, 2).await.unwrap();
        }
        host.turn_to("ballast").await;
        fill(&host).await;
        settle().await;
        let before = host.stats().await;
        host.pool.delete_snapshot("db@a").await.unwrap();
        host.tend().await;
        let after = host.stats().await;
        assert_eq!(
            (before.used_bytes - after.used_bytes, after.stored_bytes),
            (4 * MIB, before.stored_bytes)
        );
    });
}
