//! Snapshots and clones: what they hold, and what they share.

mod limit;
mod orderings;
mod space;
mod speed;

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use tierline_engine::{Failure, Pool, VolumeOptions};
use tierline_reactor::{Payload, time};

use crate::rig::{MIB, Machine, Rig, scattered, settle, task};

#[test]
fn hundred_clones_read_in_full_take_the_cache_of_one_image() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async |running| {
        let mut image = VolumeOptions::new("image", 2 * MIB);
        image.settings.caching_policy = "all_read".parse().unwrap();
        let mut host = Rig::default().create_with(&running, image).await;
        host.prefill(2, 1).await;
        host.snapshot("golden").await;
        host.hits(scattered(512)).await;
        settle().await;
        let alone = host.stats().await;
        assert!(alone.ssd_read_cached_bytes >= 2 * MIB);

        let mut identities = std::collections::BTreeSet::from([host.pool.catalog().snapshots[0].uuid]);
        for clone in (0..100).map(|number| format!("vm{number}")) {
            let made = host.pool.clone_volume("image@golden", &clone, |settings| settings).await.unwrap();
            assert!(identities.insert(made.uuid) && made.uuid != host.pool.catalog().volumes[0].uuid);
            host.turn_to(&clone).await;
            host.hits(scattered(512)).await;
            assert_eq!(host.volume_stats().await.reads_from_disk, 0);
        }
        settle().await;
        let all = host.stats().await;
        assert_eq!((all.ssd_read_cached_bytes, all.used_bytes), (alone.ssd_read_cached_bytes, 2 * MIB));
    });
}

#[test]
fn snapshots_taken_together_never_have_a_write_without_those_acknowledged_before_it() {
    Machine { reactors: 3, ..Machine::default() }.run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        let data = host.volume;
        host.turn_to("log").await;
        let (volumes, engines, is_over) =
            ([data, host.volume], running.engines.clone(), Rc::new(Cell::new(false)));
        // Write n goes to one volume or the other, by way of another reactor each time.
        let place = |count: u64| (count % 2, count / 2 % 4 * MIB);
        let stop = is_over.clone();
        let writer = task(async move {
            for count in (8..).take_while(|_| !stop.get()) {
                let (volume, offset) = place(count);
                let mut block = Payload::copy_of(offset, &count.to_le_bytes().repeat(512));
                engines[count as usize % 3].write(volumes[volume as usize], &mut block, false).await.unwrap();
            }
        });
        for round in 0..30 {
            time::sleep(Duration::from_micros(5000 + 37 * round)).await;
            let names = [format!("db@{round}"), format!("log@{round}")];
            let snapshots = host.pool.create_snapshots(&names, 0).await.unwrap();
            let mut counts = Vec::new();
            for (volume, offset) in (0..8).map(place) {
                let mut block = Payload::recycled(offset, 4096);
                host.engine.read(host.pool.handle(snapshots[volume as usize].id), &mut block).await.unwrap();
                counts.push(u64::from_le_bytes(block.bytes()[..8].try_into().unwrap()));
            }
            counts.sort_unstable();
            assert_eq!(counts, Vec::from_iter(counts[0]..counts[0] + 8));
        }
        is_over.set(true);
        writer.await;
    });
}

#[test]
fn snapshot_does_not_keep_writes_waiting_for_a_long_discard() {
    Machine { reactors: 2, leaves: 2, ..Machine::default() }.run(1, async |running| {
        let mut host =
            Rig::with_cache_blocks(0).create_with(&running, VolumeOptions::new("db", 1 << 40)).await;
        // They fill many leaves, which the discard has to read.
        for gibibyte in 0..400 {
            join_all((0..32).map(|piece| host.write((gibibyte << 18) + piece * 64, 1, 1))).await;
        }
        let (engine, volume) = (host.engine.clone(), host.volume);
        let discard = task(async move { engine.discard(volume, 0, 1 << 40).await });
        host.snapshot("now").await;
        assert_eq!((discard.await, host.read(399 << 18).await), (Ok(()), Ok(0)));
        host.turn_to("db@now").await;
        assert_eq!(host.read(399 << 18).await, Ok(1));
    });
}

#[test]
fn rollback_keeps_later_snapshots_and_nothing_changes_a_snapshot() {
    Machine::default().run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        for (byte, name) in [(1, "monday"), (2, "tuesday")] {
            host.write(7, 1, byte).await.unwrap();
            host.snapshot(name).await;
        }
        host.write(7, 2, 3).await.unwrap();
        for (snapshot, byte) in [("db@monday", 1), ("db@tuesday", 2)] {
            host.pool.roll_back(snapshot).await.unwrap();
            assert_eq!((host.read(7).await, host.read(8).await), (Ok(byte), Ok(0)));
        }
        host.turn_to("db@monday").await;
        assert_eq!(host.write(7, 1, 9).await, Err(Failure::ReadOnly));
        assert_eq!(host.engine.discard(host.volume, 0, MIB).await, Err(Failure::ReadOnly));
        host.pool.delete_snapshot("db@monday").await.unwrap();
        assert_eq!(host.read(7).await, Err(Failure::Gone));
    });
}

#[test]
fn blocks_that_only_a_snapshot_has_leave_the_cache_unless_a_clone_reads_them() {
    for (has_clone, kept) in [(false, 0), (true, 256)] {
        Machine::default().run(1, async move |running| {
            let mut host = Rig::default().create(&running).await;
            host.prefill(1, 1).await;
            host.hits(scattered(256)).await;
            host.snapshot("old").await;
            if has_clone {
                host.pool.clone_volume("db@old", "test", |settings| settings).await.unwrap();
            }
            host.prefill(1, 2).await;
            settle().await;
            host.turn_to("db@old").await;
            assert_eq!(host.hits(scattered(256)).await, kept);
            settle().await;
            assert_eq!(host.hits(scattered(256)).await, 256);
        });
    }
}

#[test]
fn damaged_block_is_named_for_all_that_read_it_and_stays_an_error_when_its_snapshot_is_deleted() {
    Machine::default().run(1, async |running| {
        let rig = Rig::with_cache_blocks(0);
        let mut host = rig.create(&running).await;
        host.write(0, 1, 0x77).await.unwrap();
        host.snapshot("old").await;
        host.write(1, 9, 2).await.unwrap();
        settle().await;
        rig.hdd.corrupt(|_, page| page.iter().all(|byte| *byte == 0x77));
        assert_eq!(host.read(0).await, Err(Failure::Checksum));
        let named = async |pool: &Pool| {
            Vec::from_iter(pool.losses().await.unwrap().into_iter().map(|loss| loss.volume))
        };
        assert_eq!(named(&host.pool).await, ["db", "db@old"]);

        host.pool.delete_snapshot("db@old").await.unwrap();
        settle().await;
        host.pool.tend(0).await.unwrap();
        assert_eq!((host.pool.freeing_failure(), host.read(0).await), (None, Err(Failure::Checksum)));
        assert_eq!((host.stats().await.used_bytes, named(&host.pool).await), (10 * 4096, vec!["db".into()]));
        host.write(0, 1, 3).await.unwrap();
        host.tend().await;
        assert_eq!((host.stats().await.used_bytes, named(&host.pool).await), (10 * 4096, Vec::new()));
    });
}

#[test]
fn bad_names_and_too_many_snapshots_are_refused_whole() {
    Machine::default().run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        host.snapshot("a").await;
        for (names, reason) in [
            (&["db"][..], "VOLUME@SNAPSHOT"),
            (&["db@"], "cannot name a snapshot"),
            (&["db@b@c"], "cannot name a snapshot"),
            (&["db@b", "none@b"], "no volume"),
            (&["db@b", "db@c"], "named twice"),
            (&["db@a"], "exists already"),
            (&["db@b"; 8192], "at most 8192"),
        ] {
            let refusal = host
                .pool
                .create_snapshots(&Vec::from_iter(names.iter().map(|it| it.to_string())), 0)
                .await
                .unwrap_err();
            assert!(refusal.to_string().contains(reason), "{refusal}");
        }
        assert_eq!((host.pool.catalog().snapshots.len(), host.pool.catalog().layers.len()), (1, 2));
    });
}
