//! Races that random histories seldom reach.

use std::time::Duration;

use futures::join;
use tierline_engine::Failure;
use tierline_reactor::sim::SimDisk;
use tierline_reactor::{sim, time};

use super::world::Plan;
use super::{ONE_WAY, far_cache, filled_origin, outlast_the_origins_patience};
use crate::rig::{MIB, Rig};

#[test]
fn origin_that_restarts_keeps_its_promise_to_a_cache_that_is_out_of_reach() {
    sim::run(1, async |doorbell| {
        let origin = filled_origin(&doorbell, 4).await;
        let cache = far_cache(&doorbell, &origin, "db", None).await;
        cache.read(0, 1).await.unwrap();
        cache.cut(true);
        origin.crash(true);
        origin.boot().await;
        origin.write(0, 1, 9).await.unwrap();
        assert_eq!(cache.read(0, 1).await, Err(Failure::Disconnected));
    });
}

#[test]
fn write_that_has_failed_at_its_cache_does_not_land_once_the_origin_has_noticed() {
    sim::run(2, async |doorbell| {
        let origin = filled_origin(&doorbell, 4).await;
        let (writer, silent) = (
            far_cache(&doorbell, &origin, "db", None).await,
            far_cache(&doorbell, &origin, "db", None).await,
        );
        silent.read(0, 1).await.unwrap();
        silent.cut(true);
        let reset = async {
            time::sleep(2 * ONE_WAY).await;
            writer.resets.set(1);
        };
        assert_eq!(join!(writer.write(0, 1, 9), reset).0, Err(Failure::Disconnected));
        outlast_the_origins_patience().await;
        assert_eq!(origin.read(0, 1).await, Ok(vec![1]));
    });
}

#[test]
fn block_that_is_still_being_stored_when_a_session_begins_is_recalled() {
    sim::run(3, async |doorbell| {
        let origin = filled_origin(&doorbell, 16).await;
        let rig = Rig {
            hdd: SimDisk::new("slow", 256 * MIB, Duration::from_millis(400), 1),
            ..Rig::with_cache_blocks(0)
        };
        let cache = Plan { rig, ..Plan::new(&doorbell) }.cache(&origin, "db", |_| {}).await;
        // From the fourth on, each waits for an eviction.
        for block in (0..16).map(|chunk| chunk * 256) {
            cache.connected().await;
            let reset = async {
                time::sleep(ONE_WAY).await;
                cache.resets.update(|resets| resets + 1);
            };
            join!(cache.read(block, 1), reset).0.unwrap();
            time::sleep(Duration::from_secs(2)).await;
            origin.write(block, 1, 99).await.unwrap();
            assert_ne!(cache.read(block, 1).await, Ok(vec![(block / 256) as u8 + 1]));
        }
    });
}
