//! Requests for a block whose write is waiting for the journal.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use tierline_engine::format::DEVICE_HEAD_BYTES;
use tierline_engine::{Failure, Pool, PoolOptions, VolumeOptions};
use tierline_reactor::{Payload, time};

use crate::intercepted::slow;
use crate::rig::{Host, MIB, Machine, Rig, Running, task};

/// Its block 0 holds ones, and each commit takes three seconds.
async fn host_with_slow_journal(rig: &Rig, running: &Running) -> Host {
    let (disk, flag) = slow(&rig.ssd, |request| (DEVICE_HEAD_BYTES..9 * MIB).contains(&request.offset()));
    let mut pool =
        Pool::create(&running.node, PoolOptions { cache: vec![disk], ..rig.options() }).await.unwrap();
    pool.create_volume(VolumeOptions::new("db", 64 * MIB)).await.unwrap();
    let host = Host::new(running, pool);
    host.write(0, 1, 1).await.unwrap();
    flag.store(true, Relaxed);
    host
}

#[test]
fn write_that_a_host_has_seen_outlasts_a_power_cut() {
    for compares in [false, true] {
        let rig = Rig::default();
        let first = rig.clone();
        Machine::default().run(1, async move |running| {
            let host = host_with_slow_journal(&first, &running).await;
            let (engine, volume) = (host.engine.clone(), host.volume);
            drop(task(
                async move { engine.write(volume, &mut Payload::copy_of(0, &[2; 4096]), false).await },
            ));
            time::sleep(Duration::from_millis(100)).await;
            if compares {
                let compared = host.engine.compare_and_write(volume, &[1; 512], 0, &[3; 512], false).await;
                assert_eq!(compared, Err(Failure::Miscompare(0)));
            } else {
                assert_eq!(host.read(0).await, Ok(2));
            }
        });
        rig.cut_power();
        assert_eq!(
            Machine::default().run(2, async move |running| rig.open(&running).await.unwrap().read(0).await),
            Ok(2)
        );
    }
}

#[test]
fn writes_to_one_block_share_commits() {
    Machine::default().run(1, async |running| {
        let (host, began) = (host_with_slow_journal(&Rig::default(), &running).await, time::now());
        assert!(join_all((2..20).map(|byte| host.write(0, 1, byte))).await.iter().all(Result::is_ok));
        assert!((3..7).contains(&(time::now() - began).as_secs()));
    });
}
