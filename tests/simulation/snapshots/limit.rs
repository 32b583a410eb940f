//! The limit on a volume's snapshot space.

use futures::future::join_all;
use tierline_engine::format::Tuning;
use tierline_engine::{CacheOptions, Failure, Pool, PoolOptions, VolumeOptions};
use tierline_reactor::Payload;

use crate::cache_change;
use crate::moves::{finish, second_pool};
use crate::rig::{Host, MIB, Machine, Rig, Running, devices, scattered, ssd, task};

const REFUSED: Result<(), Failure> = Err(Failure::NoSpace);
/// The last block that `db@a` has.
const LAST: u64 = 16 * 256 - 1;

fn machine() -> Machine {
    Machine { reactors: 3, ..Machine::default() }
}

/// The snapshot `a` has all 16 MiB of the volume, whose limit is 4 MiB.
async fn limited(rig: &Rig, running: &Running) -> Host {
    let options = PoolOptions { tuning: Tuning { shards: Some(4), ..rig.options().tuning }, ..rig.options() };
    let mut pool = Pool::create(&running.node, options).await.unwrap();
    pool.create_volume(VolumeOptions::new("db", 64 * MIB)).await.unwrap();
    let mut host = Host::new(running, pool);
    host.pool.limit_snapshots("db", 4 * MIB).await.unwrap();
    host.prefill(16, 1).await;
    host.snapshot("a").await;
    host
}

async fn space(host: &Host) -> u64 {
    host.volume_stats().await.snapshot_space_bytes
}

#[test]
fn snapshot_limit_refuses_only_what_would_make_snapshots_hold_more() {
    machine().run(1, async |running| {
        let mut host = limited(&Rig::default(), &running).await;
        host.prefill(4, 2).await;
        assert_eq!(host.write(LAST, 1, 2).await, REFUSED);
        assert_eq!(host.write(4 * 256 - 1, 2, 3).await, REFUSED);
        let refusal = host.pool.create_snapshots(&["db@b".into()], 0).await.unwrap_err().to_string();
        assert!(refusal.contains("hold 4.0 MiB, and have reached their limit of 4.0 MiB"), "{refusal}");
        assert_eq!((host.read(0).await, host.read(LAST).await), (Ok(2), Ok(1)));
        assert_eq!((host.write(0, 256, 3).await, host.write(LAST + 1, 256, 3).await), (Ok(()), Ok(())));
        let refusals = host.volume_stats().await.snapshot_limit_refusals;
        assert_eq!(
            (space(&host).await, refusals, host.stats().await.host_failures.no_space),
            (4 * MIB, 2, 0)
        );

        host.pool.clone_volume("db@a", "test", |settings| settings).await.unwrap();
        host.turn_to("test").await;
        host.pool.limit_snapshots("test", MIB).await.unwrap();
        host.prefill(16, 4).await;
        host.snapshot("a").await;
        host.pool.delete_volume(host.volume.id()).await.unwrap();

        host.turn_to("db").await;
        host.pool.limit_snapshots("db", 5 * MIB).await.unwrap();
        host.prefill(5, 2).await;
        assert_eq!(host.write(LAST, 1, 2).await, REFUSED);
        host.pool.limit_snapshots("db", 0).await.unwrap();
        host.prefill(7, 2).await;
        host.pool.limit_snapshots("db", 6 * MIB).await.unwrap();
        assert_eq!(host.write(LAST, 1, 2).await, REFUSED);
        host.pool.delete_snapshot("db@a").await.unwrap();
        host.prefill(16, 5).await;
        host.snapshot("b").await;
        host.prefill(6, 6).await;
        assert_eq!(host.write(LAST, 1, 2).await, REFUSED);
    });
}

#[test]
fn snapshot_limit_is_met_to_within_a_write_by_writers_on_every_reactor() {
    for (seed, blocks) in [(1, 1), (2, 24), (3, 256)] {
        machine().run(seed, async move |running| {
            let host = limited(&Rig::default(), &running).await;
            let write = |(index, place): (usize, u64)| {
                let (engine, volume) = (running.engines[index % 3].clone(), host.volume);
                let mut data = Payload::copy_of(place * blocks * 4096, &vec![2; blocks as usize * 4096]);
                task(async move { engine.write(volume, &mut data, false).await })
            };
            let places = scattered(16 * 256 / blocks).into_iter().take(1500);
            let results = join_all(places.enumerate().map(write)).await;
            assert!(results.contains(&REFUSED) && results.iter().all(|it| it.is_ok() || *it == REFUSED));
            let space = space(&host).await;
            assert!((4 * MIB..4 * MIB + blocks * 4096).contains(&space), "{space}");
            assert_eq!(host.stats().await.used_bytes, 16 * MIB + space);
        });
    }
}

#[test]
fn snapshot_limit_can_be_used_up_by_one_shard() {
    machine().run(1, async |running| {
        let mut host = limited(&Rig::default(), &running).await;
        for round in 0..4 {
            host.snapshot(&format!("s{round}")).await;
            host.write(0, 256, 2).await.unwrap();
        }
        assert_eq!(host.write(LAST, 1, 2).await, REFUSED);
    });
}

#[test]
fn discards_pass_the_snapshot_limit_but_make_no_room_for_writes() {
    machine().run(1, async |running| {
        let host = limited(&Rig::default(), &running).await;
        host.engine.discard(host.volume, 0, 3 * MIB).await.unwrap();
        host.prefill(3, 2).await;
        assert_eq!(space(&host).await, 3 * MIB);
        host.engine.discard(host.volume, 0, 16 * MIB).await.unwrap();
        assert_eq!((host.write(LAST, 1, 2).await, host.read(LAST).await), (REFUSED, Ok(0)));
        assert_eq!((space(&host).await, host.stats().await.used_bytes), (16 * MIB, 16 * MIB));
    });
}

#[test]
fn snapshot_limit_holds_after_a_rollback_and_counts_what_is_retained_for_its_snapshots() {
    machine().run(1, async |running| {
        let mut host = limited(&Rig::default(), &running).await;
        host.prefill(1, 2).await;
        host.snapshot("b").await;
        host.prefill(3, 3).await;
        assert_eq!(host.write(LAST, 1, 2).await, REFUSED);
        host.pool.roll_back("db@a").await.unwrap();
        host.pool.delete_snapshot("db@a").await.unwrap();
        assert_eq!(space(&host).await, MIB);
        host.prefill(3, 4).await;
        assert_eq!(host.write(LAST, 1, 2).await, REFUSED);
    });
}

#[test]
fn snapshot_limit_holds_from_the_first_write_after_a_crash_a_change_of_cache_and_a_move() {
    let rig = Rig::with_cache_blocks(0);
    let first = rig.clone();
    machine().run(1, async move |running| limited(&first, &running).await.prefill(4, 2).await);
    rig.cut_power();
    Machine { reactors: 2, ..machine() }.run(2, async move |running| {
        let mut host = rig.open(&running).await.unwrap();
        assert_eq!(host.write(LAST, 1, 2).await, REFUSED);

        let add = devices([&ssd("new", 64 * MIB, 5)]);
        host.pool.change_cache(CacheOptions { add, ..CacheOptions::default() }).await.unwrap();
        cache_change::finish(&mut host.pool).await;
        assert!(host.pool.catalog().cache.is_some());
        assert_eq!((host.write(LAST, 1, 2).await, space(&host).await), (REFUSED, 4 * MIB));

        // The copy needs more than the limit allows.
        host.pool.limit_snapshots("db", 2 * MIB).await.unwrap();
        let mut target = second_pool(&running, 256 * MIB).await;
        host.pool.move_volumes(&["db".into()], &mut target).await.unwrap();
        finish(&mut host, &mut target).await;
        assert_eq!((host.write(LAST, 1, 2).await, host.read(0).await), (REFUSED, Ok(2)));
        assert_eq!(host.pool.catalog().snapshot_limits, []);
        target.limit_snapshots("db", 5 * MIB).await.unwrap();
        host.prefill(5, 3).await;
        assert_eq!(host.write(LAST, 1, 2).await, REFUSED);
    });
}
