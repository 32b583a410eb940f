//! Checkpoints under random writes, which change many pages of the large tables.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use tierline_engine::PoolOptions;
use tierline_engine::format::{RaidLevel, Tuning};
use tierline_reactor::time;

use crate::intercepted::slow;
use crate::raid::{Array, MIRROR, create};
use crate::rig::{Host, Machine, Running, settle};

const MEBIBYTES: u64 = 200;

async fn filled(running: &Running, options: PoolOptions) -> Host {
    let tuning = Tuning { shards: Some(1), journal_pages: Some(256), slots_max: None };
    let host = create(running, PoolOptions { tuning, ..options }).await;
    host.prefill(MEBIBYTES, 1).await;
    host
}

/// Returns the longest wait.
async fn scribble(host: &Host, writers: u64, writes: u64) -> Duration {
    let writer = async |seed| {
        let (mut rng, mut longest) = (fastrand::Rng::with_seed(seed), Duration::ZERO);
        for _ in 0..writes {
            let began = time::now();
            host.write(rng.u64(..MEBIBYTES * 256), 1, 2).await.unwrap();
            longest = longest.max(time::now() - began);
        }
        longest
    };
    join_all((0..writers).map(writer)).await.into_iter().max().unwrap()
}

#[test]
fn checkpoints_spare_the_hdds_the_pages_that_the_ssds_can_take() {
    Machine { leaves: 512, ..Machine::default() }.run(1, async |running| {
        let array = Array::new((RaidLevel::Raid5, 3), MIRROR, 1);
        let host = filled(&running, array.options()).await;
        let writes = || array.hdds.iter().map(|disk| disk.counts().writes).sum::<u64>();
        // The end of the filling is still staged.
        settle().await;
        let before = writes();
        scribble(&host, 8, 1500).await;
        settle().await;
        // It is 1,300 if each checkpoint writes them to their homes.
        assert!(writes() - before < 700, "{}", writes() - before);
    });
}

/// On a cache with parity they may be waiting for room in the journal, which only the checkpoint can make.
#[test]
fn checkpoint_goes_on_without_the_pages_that_are_being_saved() {
    Machine { leaves: 512, ..Machine::default() }.run(1, async |running| {
        let array = Array::new((RaidLevel::Raid5, 3), (RaidLevel::None, 1), 1);
        let options = PoolOptions { raid: Some(RaidLevel::None), ..array.options() };
        // No other write is so long.
        let (ssd, is_slow) = slow(&array.ssds[0], |request| request.size() > 192 << 10);
        let host = filled(&running, PoolOptions { cache: vec![ssd], ..options }).await;
        is_slow.store(true, Relaxed);
        let longest = scribble(&host, 4, 1000).await;
        assert!(longest < Duration::from_secs(1), "{longest:?}");
    });
}
