//! Remote caches.

mod histories;
mod limits;
mod orderings;
mod register;
pub mod world;

use std::rc::Rc;
use std::time::Duration;

use tierline_engine::VolumeChange;
use tierline_engine::format::SyncMode;
use tierline_engine::remote::PrepopulationState;
use tierline_engine::{Extent, Failure, VolumeOptions};
use tierline_policies::remote::{LinkState, OnDisconnect};
use tierline_policies::reservation::{Action, Reservations};
use tierline_reactor::{Doorbell, Payload, sim, time};

use self::world::{PATIENCE, Plan, Site};
use crate::rig::{MIB, scattered};

const ONE_WAY: Duration = Duration::from_millis(40);

/// Each block has the number of its MiB, from 1.
async fn filled_origin(doorbell: &Doorbell, mebibytes: u64) -> Rc<Site> {
    let origin = Plan::new(doorbell).origin(VolumeOptions::new("db", mebibytes * MIB)).await;
    for chunk in 0..mebibytes {
        origin.write(chunk * 256, 256, chunk as u8 + 1).await.unwrap();
    }
    origin
}

/// On a link of 1 Gbit/s.
async fn far_cache(
    doorbell: &Doorbell,
    origin: &Rc<Site>,
    name: &'static str,
    mebibytes: Option<u64>,
) -> Rc<Site> {
    let resize = |it: &mut tierline_engine::format::Origin| {
        it.settings.cache_bytes = mebibytes.map_or(it.settings.cache_bytes, |size| size * MIB);
    };
    let cache = Plan { memory_cache: 128 * MIB, ..Plan::new(doorbell) }.cache(origin, name, resize).await;
    for path in &cache.paths {
        path.delay.set(ONE_WAY);
        path.bytes_per_second.set(125_000_000);
    }
    cache.connected().await;
    cache
}

/// Returns what it read, and how many blocks that fetched.
async fn scan(cache: &Site, mebibytes: u64) -> (Vec<u8>, u64) {
    let (before, mut bytes) = (cache.status().await.stats.blocks_retrieved, Vec::new());
    for block in (0..mebibytes * 256).step_by(32) {
        bytes.extend(cache.read(block, 32).await.unwrap());
    }
    (bytes, cache.status().await.stats.blocks_retrieved - before)
}

async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let began = time::now();
    (work.await, time::now() - began)
}

async fn outlast_the_origins_patience() {
    time::sleep(PATIENCE.give_up_after + Duration::from_secs(1)).await;
}

#[test]
fn after_a_partition_only_what_changed_is_fetched_even_if_both_ends_lose_power() {
    sim::run(1, async |doorbell| {
        let origin = filled_origin(&doorbell, 32).await;
        let cache = far_cache(&doorbell, &origin, "db", Some(64)).await;
        let (mut expected, fetched) = scan(&cache, 32).await;
        assert_eq!(fetched, 8192);
        for (byte, cuts_power) in [(200, false), (201, true)] {
            cache.cut(true);
            for block in scattered(8192).into_iter().skip(byte.into()).take(82) {
                origin.write(block, 1, byte).await.unwrap();
                expected[block as usize] = byte;
            }
            for site in [&origin, &cache].into_iter().filter(|_| cuts_power) {
                site.crash(true);
                site.boot().await;
            }
            cache.cut(false);
            cache.connected().await;
            assert!(scan(&cache, 32).await == (expected.clone(), 82));
        }
    });
}

#[test]
fn cache_is_warm_after_either_end_restarts_and_one_that_shuts_down_holds_up_no_write() {
    sim::run(2, async |doorbell| {
        let origin = filled_origin(&doorbell, 8).await;
        let cache = far_cache(&doorbell, &origin, "db", Some(64)).await;
        let (mut expected, _) = scan(&cache, 8).await;
        for (site, is_orderly) in [(&origin, true), (&origin, false), (&cache, true), (&cache, false)] {
            time::sleep(Duration::from_secs(1)).await;
            if is_orderly {
                site.shut_down().await
            } else {
                site.crash(true)
            }
            site.boot().await;
            time::sleep(Duration::from_secs(3)).await;
            assert!(scan(&cache, 8).await == (expected.clone(), 0));
        }
        cache.shut_down().await;
        assert!(timed(origin.write(0, 1, 99)).await.1 < 2 * ONE_WAY);
        // Nor does it once the origin has restarted.
        time::sleep(Duration::from_secs(1)).await;
        origin.crash(true);
        origin.boot().await;
        assert!(timed(origin.write(1, 1, 99)).await.1 < ONE_WAY);
        cache.boot().await;
        expected[..2].fill(99);
        assert!(scan(&cache, 8).await == (expected, 2));
    });
}

#[test]
fn cache_of_a_tenth_serves_a_full_scan_at_the_speed_of_the_link_and_stays_in_its_size() {
    sim::run(3, async |doorbell| {
        let origin = filled_origin(&doorbell, 200).await;
        let (small, large) = (
            far_cache(&doorbell, &origin, "db", None).await,
            far_cache(&doorbell, &origin, "db", Some(300)).await,
        );
        let expected: Vec<_> = (0..200 * 256).map(|block| (block / 256) as u8 + 1).collect();
        let (found, fetched) = scan(&small, 200).await;
        assert!(found == expected && fetched < 200 * 256 * 101 / 100, "{fetched}");
        let used = small.life().manage(async |pool| pool.stats().await.unwrap().0.used_bytes).await.unwrap();
        assert!(used <= 18 * MIB && small.status().await.stats.evictions >= 182, "{used}");
        let (found, time) = timed(scan(&large, 200)).await;
        assert!(found == (expected, 200 * 256) && 200.0 * MIB as f64 / time.as_secs_f64() > 80e6, "{time:?}");
    });
}

#[test]
fn write_takes_one_round_trip_and_another_only_for_the_block_that_another_cache_holds() {
    sim::run(4, async |doorbell| {
        let origin = filled_origin(&doorbell, 4).await;
        let (one, other) = (
            far_cache(&doorbell, &origin, "db", None).await,
            far_cache(&doorbell, &origin, "db", None).await,
        );
        one.read(250, 10).await.unwrap();
        other.read(10, 2).await.unwrap();
        let trips = async |site: &Site, block, blocks| {
            let (written, time) = timed(site.write(block, blocks, 77)).await;
            written.map(|()| (time.div_duration_f64(2 * ONE_WAY) + 0.8) as u32).unwrap()
        };
        assert_eq!(
            [trips(&one, 255, 2).await, trips(&one, 12, 1).await, trips(&one, 11, 1).await],
            [1, 1, 2]
        );
        assert_eq!(
            [trips(&origin, 9, 1).await, trips(&origin, 11, 1).await, trips(&origin, 11, 1).await],
            [0, 1, 0]
        );
        assert_eq!(timed(one.read(255, 2)).await.0, Ok(vec![77; 2]));
        assert_eq!(
            (other.read(10, 2).await, other.status().await.stats.blocks_retrieved),
            (Ok(vec![1, 77]), 3)
        );
        assert_eq!(one.status().await.stats.blocks_retrieved, 10);
    });
}

#[test]
fn disconnected_cache_refuses_before_the_origin_resumes_or_serves_only_what_it_holds() {
    sim::run(5, async |doorbell| {
        let origin = filled_origin(&doorbell, 4).await;
        origin.life().io(0, async |engine, volume| engine.discard(volume, 4096, 4096).await).await.unwrap();
        let refuser = far_cache(&doorbell, &origin, "db", None).await;
        let server = Plan::new(&doorbell)
            .cache(&origin, "db", |it| it.settings.on_disconnect = OnDisconnect::Serve)
            .await;
        for cache in [&refuser, &server] {
            assert_eq!(cache.read(0, 2).await, Ok(vec![1, 0]));
            cache.cut(true);
        }
        assert_eq!(refuser.read(0, 2).await, Ok(vec![1, 0]));
        let (written, waited) = timed(origin.write(0, 1, 9)).await;
        assert!(
            written.is_ok()
                && waited > PATIENCE.disconnect_after
                && waited < PATIENCE.give_up_after * 11 / 10
        );
        assert_eq!(
            (refuser.read(0, 1).await, server.read(0, 2).await),
            (Err(Failure::Disconnected), Ok(vec![1, 0]))
        );
        assert_eq!(server.read(2, 1).await, Err(Failure::Disconnected));
        assert_eq!(server.write(0, 1, 5).await, Err(Failure::Disconnected));
        assert_eq!(server.status().await.state, LinkState::Disconnected);
        server.cut(false);
        server.connected().await;
        assert_eq!(server.read(0, 2).await, Ok(vec![9, 0]));
    });
}

#[test]
fn prepopulated_snapshot_is_served_whole_without_its_origin() {
    sim::run(6, async |doorbell| {
        let origin = Plan::new(&doorbell).origin(VolumeOptions::new("db", 64 * MIB)).await;
        origin.write(1000, 2000, 7).await.unwrap();
        origin.life().manage(async |pool| pool.create_snapshots(&["db@gold".into()], 0).await.unwrap()).await;
        origin.write(0, 2000, 8).await.unwrap();
        for (mebibytes, outcome) in [(4, PrepopulationState::Full), (14, PrepopulationState::Finished)] {
            let cache = far_cache(&doorbell, &origin, "db@gold", Some(mebibytes)).await;
            let extent = cache.life().io(0, async |engine, volume| engine.extent(volume, 0).await).await;
            assert_eq!(extent, Ok(Extent { end: 1000 * 4096, is_written: false }));
            cache.life().manage(async |pool| pool.prepopulate("db", Some(0..64 * MIB)).await.unwrap()).await;
            time::sleep(3 * ONE_WAY).await;
            cache.cut(true);
            outlast_the_origins_patience().await;
            cache.cut(false);
            time::sleep(Duration::from_secs(10)).await;
            let status = cache.status().await;
            assert_eq!((status.prepopulation.unwrap().state, status.stats.evictions), (outcome, 0));
            if outcome == PrepopulationState::Finished {
                cache.cut(true);
                cache.crash(true);
                cache.boot().await;
                assert!(scan(&cache, 64).await.0 == [vec![0; 1000], vec![7; 2000], vec![0; 13_384]].concat());
                assert_eq!(cache.write(0, 1, 1).await, Err(Failure::ReadOnly));
            }
        }
    });
}

#[test]
fn cache_never_holds_a_write_that_a_power_cut_takes_from_its_origin() {
    for seed in 0..8 {
        sim::run(seed, async |doorbell| {
            let volume = VolumeOptions { sync: SyncMode::OnFlush, ..VolumeOptions::new("db", 4 * MIB) };
            let origin = Plan::new(&doorbell).origin(volume).await;
            let cache = Plan::new(&doorbell).cache(&origin, "db", |_| {}).await;
            cache.connected().await;
            origin.write(5, 1, 1).await.unwrap();
            assert_eq!(cache.read(5, 1).await, Ok(vec![1]));
            origin.crash(true);
            origin.boot().await;
            assert_eq!(origin.read(5, 1).await, Ok(vec![1]));
        });
    }
}

#[test]
fn cache_follows_its_origins_size_and_passes_on_sectors_and_bits() {
    sim::run(7, async |doorbell| {
        let origin = filled_origin(&doorbell, 4).await;
        let cache = far_cache(&doorbell, &origin, "db", None).await;
        origin
            .life()
            .manage(async |pool| pool.change_volume("db", VolumeChange::size(8 * MIB)).await.unwrap())
            .await;
        time::sleep(Duration::from_secs(1)).await;
        assert_eq!(cache.read(1023, 2).await, Ok(vec![4, 0]));
        let life = cache.life();
        let changed = life.io(0, async |engine, volume| {
            engine.write(volume, &mut Payload::copy_of(4 * MIB - 4608, &[8; 9216]), false).await?;
            engine.set_bits(volume, &mut Payload::copy_of(4 * MIB - 512, &[3; 1024]), false).await?;
            engine.discard(volume, 4 * MIB + 1024, 512).await
        });
        changed.await.unwrap();
        let expected = [&[4; 7][..], &[8; 8], &[11; 2], &[8, 0], &[8; 6], &[0; 7]].concat();
        for site in [&cache, &origin] {
            let mut data = Payload::recycled(4 * MIB - 8192, 16_384);
            let read = async move |engine: &tierline_engine::Engine, volume| {
                engine.read(volume, &mut data).await.map(|()| data)
            };
            let data = site.life().io(0, read).await.unwrap();
            assert_eq!(data.bytes().iter().step_by(512).copied().collect::<Vec<_>>(), expected);
        }
    });
}

#[test]
fn origin_keeps_a_cache_until_its_lease_is_over_and_a_forgotten_cache_starts_empty() {
    sim::run(8, async |doorbell| {
        let origin = filled_origin(&doorbell, 4).await;
        let cache = far_cache(&doorbell, &origin, "db", None).await;
        cache.read(0, 2).await.unwrap();
        cache.cut(true);
        let (life, notes) = (origin.life(), origin.subscribers().await[0].0);
        let refusals = life.manage(async move |pool| {
            pool.create_snapshots(&["db@old".into()], 0).await.unwrap();
            let id = pool.id_of("db").unwrap();
            [
                pool.roll_back("db@old").await.is_err(),
                pool.delete_volume(id).await.is_err(),
                !pool.unsubscribe(notes).await.unwrap(),
            ]
        });
        assert_eq!(refusals.await, Some([true; 3]));
        outlast_the_origins_patience().await;
        assert_eq!(life.manage(async move |pool| pool.unsubscribe(notes).await.unwrap()).await, Some(true));
        origin.write(0, 1, 9).await.unwrap();
        cache.cut(false);
        cache.connected().await;
        assert_eq!(
            (cache.read(0, 2).await, cache.status().await.stats.blocks_retrieved),
            (Ok(vec![9, 1]), 4)
        );
    });
}

#[test]
fn write_that_waits_out_a_break_fails_only_if_the_reservations_have_changed_meanwhile() {
    sim::run(9, async |doorbell| {
        let origin = filled_origin(&doorbell, 4).await;
        let cache = far_cache(&doorbell, &origin, "db", None).await;
        for (byte, outcome) in [(8, Ok(())), (9, Err(Failure::Disconnected))] {
            cache.cut(true);
            time::sleep(PATIENCE.disconnect_after / 2 + 3 * ONE_WAY).await;
            let mend = async {
                let reserve = async |pool: &mut tierline_engine::Pool| {
                    let (id, mut new) = (pool.id_of("db").unwrap(), Reservations::default());
                    new.apply("host", None, Action::Register { new: 1 }).unwrap();
                    pool.store_reservations(id, &new).await.unwrap();
                    drop(pool.announce(id, Vec::new()));
                };
                if outcome.is_err() {
                    origin.life().manage(reserve).await;
                }
                cache.cut(false);
            };
            assert_eq!(futures::join!(cache.write(0, 1, byte), mend).0, outcome);
            assert_eq!(origin.read(0, 1).await, Ok(vec![8]));
            time::sleep(Duration::from_secs(1)).await;
        }
    });
}

#[test]
fn scattered_writes_take_little_more_than_their_size_in_a_cache() {
    sim::run(1, async |doorbell| {
        let origin = Plan::new(&doorbell).origin(VolumeOptions::new("db", 4096 * MIB)).await;
        let cache = far_cache(&doorbell, &origin, "db", Some(64)).await;
        let blocks = Vec::from_iter(scattered(2048).into_iter().map(|place| place * 509));
        for blocks in blocks.chunks(32) {
            futures::future::try_join_all(blocks.iter().map(|block| cache.write(*block, 1, 1)))
                .await
                .unwrap();
        }
        time::sleep(Duration::from_secs(5)).await;
        let stats = cache.life().manage(async |pool| pool.stats().await.unwrap().0).await.unwrap();
        let taken = stats.used_bytes - stats.book_bytes + stats.metadata_bytes;
        println!("{taken} bytes for 8 MiB");
        assert!((8 * MIB..10 * MIB).contains(&taken), "{taken}");
    });
}
