//! What a second reactor adds, and from that what a message costs.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tierline_engine::{Node, Pool, PoolOptions, VolumeOptions};
use tierline_reactor::device::{Device, MallocDevice};
use tierline_reactor::uring::available_cores;

use crate::rig::{Load, MIB, boot, median, setting};

const VOLUME_BYTES: u64 = 256 * MIB;

/// A pool whose volume is wholly in its cache.
async fn warm(cores: &[usize]) -> (Node, Pool, Load) {
    let device =
        |name: &str| vec![Arc::new(MallocDevice::new(name.into(), 1024 * MIB).unwrap()) as Arc<dyn Device>];
    let options =
        PoolOptions { name: "tank".into(), hdd: device("hdd"), cache: device("ssd"), ..Default::default() };
    let node = boot(cores, None);
    let mut pool = Pool::create(&node, options).await.unwrap();
    let volume = pool.create_volume(VolumeOptions::new("db", VOLUME_BYTES)).await.unwrap();
    let load = Load { volume: pool.handle(volume.id), bytes: 0..VOLUME_BYTES, writes: true };
    while pool.stats().await.unwrap().0.write_blks < 30 * VOLUME_BYTES / 4096 {
        load.run(&node, Duration::from_secs(1)).await;
    }
    (node, pool, load)
}

pub async fn compare() {
    let cores = available_cores();
    if cores.len() < 2 {
        return println!("skipped: it needs two cores");
    }
    let nodes = [warm(&cores[..1]).await, warm(&cores[1..2]).await, warm(&cores[..2]).await];
    let duration = Duration::from_secs(setting("ROUND_SECONDS", 1));
    for (name, writes) in [("reads", false), ("writes", true)] {
        let run = async |(node, _, load): &(Node, Pool, Load)| {
            Load { writes, ..load.clone() }.run(node, duration).await
        };
        let mut rounds = Vec::new();
        for round in 0..setting("ROUNDS", 9) as usize {
            let mut rates = [0.0; 3];
            for turn in (round..round + 3).map(|turn| turn % 3) {
                // One reactor; two that share nothing, which is all that the machine can give; and two of one node.
                rates[turn] =
                    join_all(nodes[[0..1, 0..2, 2..3][turn].clone()].iter().map(run)).await.iter().sum();
            }
            rounds.push(rates);
        }
        let of = |figure: fn(&[f64; 3]) -> f64| median(rounds.iter().map(figure));
        // With two reactors, every other request goes to the other and back.
        let (request, crossing) =
            (of(|[_, apart, _]| 2e9 / apart), of(|[_, apart, two]| 2.0 * (2e9 / two - 2e9 / apart)));
        let estimate = |cores: f64| cores * request / (request + crossing * (1.0 - 1.0 / cores));
        println!(
            "{name}: {:.0} a second on one reactor. Two do {:.2} times that, and two separate nodes {:.2}. A request takes \
             {request:.0} ns, and {crossing:.0} more if it crosses, so an estimate is {:.1} times on 16 cores and {:.0} on 64",
            of(|[one, ..]| *one),
            of(|[one, _, two]| two / one),
            of(|[one, apart, _]| apart / one),
            estimate(16.0),
            estimate(64.0),
        );
    }
}
