//! Limits on a volume's requests and data.

use std::time::Duration;

use futures::future::join_all;
use tierline_reactor::{Payload, time};

use crate::rig::{MIB, Machine, Rig, task};

#[test]
fn limits_hold_across_reactors_for_reads_and_writes_together_and_spare_other_volumes() {
    Machine { reactors: 3, ..Machine::default() }.run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        let seconds_for_3000 = async |volume| {
            let began = time::now();
            let queue = async |number: usize| {
                for step in 0..250 {
                    let (engine, mut data) =
                        (&running.engines[number % 3], Payload::recycled(step % 7 * MIB, 8192));
                    if number < 6 {
                        engine.read(volume, &mut data).await
                    } else {
                        engine.write(volume, &mut data, false).await
                    }
                    .unwrap();
                }
            };
            join_all((0..12).map(queue)).await;
            (time::now() - began).as_secs_f64().round()
        };
        host.configure(|volume| volume.iops_limit = 100).await.unwrap();
        assert_eq!(seconds_for_3000(host.volume).await, 30.0);
        host.configure(|volume| volume.bandwidth_limit = 50 * 8192).await.unwrap();
        assert_eq!(seconds_for_3000(host.volume).await, 60.0);
        assert!(host.volume_stats().await.throttled_ops > 5900);
        host.turn_to("other").await;
        assert!(seconds_for_3000(host.volume).await <= 1.0);
    });
}

#[test]
fn queued_writes_hold_up_neither_a_new_limit_nor_a_fence() {
    Machine::default().run(1, async |running| {
        let mut host = Rig::default().create(&running).await;
        for is_fence in [false, true] {
            host.configure(|volume| volume.iops_limit = 1).await.unwrap();
            let write = |block: u64| {
                let (engine, volume) = (host.engine.clone(), host.volume);
                task(async move { engine.write(volume, &mut Payload::recycled(block * MIB, 4096), false).await })
            };
            let (writes, began) = (join_all((0..100).map(write).collect::<Vec<_>>()), time::now());
            time::sleep(Duration::from_secs(2)).await;
            if is_fence { running.node.settle(vec![host.volume]).await } else { host.configure(|volume| volume.iops_limit = 0).await }.unwrap();
            assert!(writes.await.iter().all(Result::is_ok) && time::now() - began < Duration::from_secs(3));
        }
    });
}
