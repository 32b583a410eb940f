//! Moving a volume to another pool. The power cuts have moves of their own.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use tierline_engine::{Pool, PoolOptions, VolumeOptions};
use tierline_policies::tiering::TieringPolicy;
use tierline_reactor::{Payload, time};

use crate::rig::{Host, MIB, Machine, Rig, Running, devices, hdd, settle, task};

pub async fn second_pool(running: &Running, size: u64) -> Pool {
    let options = PoolOptions {
        name: "other".into(),
        hdd: devices([&hdd("other", size, 3)]),
        ..PoolOptions::default()
    };
    Pool::create(&running.node, options).await.unwrap()
}

pub async fn finish(host: &mut Host, target: &mut Pool) {
    let began = time::now();
    while host.pool.catalog().sends_to(target.catalog()) {
        time::sleep(host.pool.advance_move(target).await.unwrap()).await;
        assert!(time::now() - began < Duration::from_secs(120), "the move does not catch up");
    }
}

#[test]
fn move_to_a_slower_pool_catches_up_with_hosts_and_keeps_identity_and_policies() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async |running| {
        let (mut host, mut target) =
            (Rig::default().create(&running).await, second_pool(&running, 1024 * MIB).await);
        host.configure(|settings| settings.tiering_policy = TieringPolicy::Lowest).await.unwrap();
        host.prefill(16, 1).await;
        let (is_over, longest, before) = (
            Rc::new(Cell::new(false)),
            Rc::new(Cell::new(Duration::ZERO)),
            host.pool.volume("db").unwrap().clone(),
        );
        let writer = |first: u64| {
            let (engine, volume, is_over, longest) =
                (running.engines[first as usize % 2].clone(), host.volume, is_over.clone(), longest.clone());
            task(async move {
                let (mut rng, mut bytes) = (fastrand::Rng::with_seed(first), [1; 1024]);
                while !is_over.get() {
                    let (place, began) = (rng.usize(..1024), time::now());
                    bytes[place] = rng.u8(1..);
                    let mut block =
                        Payload::copy_of((4 * place as u64 + first) * 4096, &[bytes[place]; 4096]);
                    engine.write(volume, &mut block, false).await.unwrap();
                    longest.set(longest.get().max(time::now() - began));
                }
                bytes
            })
        };
        let writers: Vec<_> = (0..4).map(writer).collect();
        host.pool.move_volumes(&["db".into()], &mut target).await.unwrap();
        finish(&mut host, &mut target).await;
        is_over.set(true);
        for (first, bytes) in (0..).zip(join_all(writers).await) {
            for (place, byte) in (0..).zip(bytes) {
                assert_eq!(host.read(4 * place + first).await, Ok(byte));
            }
        }
        assert!(longest.get() < Duration::from_secs(1), "{longest:?}");
        let after = target.volume("db").unwrap();
        assert_eq!((after.uuid, after.settings, after.moving), (before.uuid, before.settings, None));
        settle().await;
        assert_eq!(
            (host.stats().await.used_bytes, target.stats().await.unwrap().0.used_bytes),
            (0, 16 * MIB)
        );
    });
}

#[test]
fn snapshots_move_too_and_take_no_more_space_than_they_did() {
    Machine { reactors: 2, ..Machine::default() }.run(1, async |running| {
        let (mut host, mut target) =
            (Rig::default().create(&running).await, second_pool(&running, 1024 * MIB).await);
        host.prefill(20, 1).await;
        host.snapshot("a").await;
        host.write(300, 1, 2).await.unwrap();
        host.engine.discard(host.volume, 5 * MIB, 2 * MIB).await.unwrap();
        host.snapshot("b").await;
        host.write(301, 1, 3).await.unwrap();
        host.snapshot("c").await;
        host.write(302, 1, 4).await.unwrap();
        let (before, used) = (host.pool.catalog().snapshots.clone(), host.stats().await.used_bytes);
        let handles =
            Vec::from_iter(before.iter().map(|snapshot| host.pool.handle(snapshot.id)).chain([host.volume]));

        host.pool.move_volumes(&["db".into()], &mut target).await.unwrap();
        finish(&mut host, &mut target).await;
        settle().await;
        for (handle, bytes) in
            handles.into_iter().zip([[1, 1, 1, 1], [2, 1, 1, 0], [2, 3, 1, 0], [2, 3, 4, 0]])
        {
            host.volume = handle;
            assert_eq!(join_all([300, 301, 302, 6 * 256].map(|block| host.read(block))).await, bytes.map(Ok));
        }
        assert!(target.catalog().snapshots.iter().map(|it| it.uuid).eq(before.iter().map(|it| it.uuid)));
        assert_eq!((host.stats().await.used_bytes, target.stats().await.unwrap().0.used_bytes), (0, used));
    });
}

#[test]
fn largest_volume_moves_in_the_time_of_its_data() {
    Machine::default().run(1, async |running| {
        let mut host = Rig::default().create_with(&running, VolumeOptions::new("db", 1 << 50)).await;
        let (mut target, last) = (second_pool(&running, 64 * MIB).await, (1 << 38) - 1);
        host.write(5, 1, 1).await.unwrap();
        host.write(last, 1, 2).await.unwrap();
        host.pool.move_volumes(&["db".into()], &mut target).await.unwrap();
        host.pool.advance_move(&mut target).await.unwrap();
        host.engine.discard(host.volume, 0, 1 << 49).await.unwrap();
        finish(&mut host, &mut target).await;
        assert_eq!((host.read(5).await, host.read(last).await), (Ok(0), Ok(2)));
    });
}

#[test]
fn move_that_cannot_be_made_is_refused_and_a_cancelled_one_leaves_nothing() {
    Machine::default().run(1, async |running| {
        let (mut host, mut target) =
            (Rig::default().create(&running).await, second_pool(&running, 48 * MIB).await);
        let mut refusal = async |host: &mut Host| {
            host.pool.move_volumes(&["db".into()], &mut target).await.unwrap_err().to_string()
        };
        host.prefill(48, 1).await;
        assert!(refusal(&mut host).await.contains("does not have 48.0 MiB free"));
        host.engine.discard(host.volume, 8 * MIB, 40 * MIB).await.unwrap();
        host.snapshot("a").await;

        host.pool.move_volumes(&["db".into()], &mut target).await.unwrap();
        host.pool.advance_move(&mut target).await.unwrap();
        assert!(host.pool.create_snapshots(&["db@b".into()], 0).await.is_err());
        assert!(host.pool.delete_volume(host.volume.id()).await.is_err());
        assert!(
            host.pool.delete_snapshot("db@a").await.is_err() && host.pool.roll_back("db@a").await.is_err()
        );
        host.pool.cancel_move().await.unwrap();
        finish(&mut host, &mut target).await;
        settle().await;
        assert_eq!((target.catalog().volumes.len(), target.stats().await.unwrap().0.used_bytes), (0, 0));
        assert_eq!(host.read(0).await, Ok(1));
    });
}
