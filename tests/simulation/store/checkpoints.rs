//! Checkpoints under random writes, which change many pages of the large tables.

use std::time::Duration;

use futures::future::join_all;
use tierline_engine::PoolOptions;
use tierline_engine::format::{RaidLevel, Tuning};
use tierline_reactor::time;

use crate::raid::{Array, MIRROR, create};
use crate::rig::{Host, Machine, Running, settle};

const MEBIBYTES: u64 = 200;

async fn filled(running: &Running, array: &Array, journal_pages: u32) -> Host {
    let tuning = Tuning { shards: Some(1), journal_pages: Some(journal_pages), slots_max: None };
    let host = create(running, PoolOptions { tuning, ..array.options() }).await;
    host.prefill(MEBIBYTES, 1).await;
    host
}

async fn scribble(host: &Host, writers: u64, writes: u64) {
    let writer = async |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..writes {
            host.write(rng.u64(..MEBIBYTES * 256), 1, 2).await.unwrap();
        }
    };
    join_all((0..writers).map(writer)).await;
}

#[test]
fn checkpoints_spare_the_hdds_the_pages_that_the_ssds_can_take() {
    Machine { leaves: 512, ..Machine::default() }.run(1, async |running| {
        let array = Array::new((RaidLevel::Raid5, 3), MIRROR, 1);
        let host = filled(&running, &array, 256).await;
        let writes = || array.hdds.iter().map(|disk| disk.counts().writes).sum::<u64>();
        let before = writes();
        scribble(&host, 8, 1500).await;
        settle().await;
        // It is 1,300 if each checkpoint writes them to their homes.
        assert!(writes() - before < 700, "{}", writes() - before);
    });
}

/// A write to a cache with parity waits for room in the journal, which only a checkpoint can make.
#[test]
fn checkpoint_does_not_wait_for_pages_that_wait_for_it() {
    for writers in [2, 3, 4] {
        Machine { leaves: 512, ..Machine::default() }.run(1, async move |running| {
            let array = Array::new((RaidLevel::Raid5, 3), (RaidLevel::Raid5, 3), 1);
            let host = filled(&running, &array, 64).await;
            assert!(time::timeout(Duration::from_secs(600), scribble(&host, writers, 2000)).await.is_some());
        });
    }
}
