//! A node on pinned reactors, and load on it.

use std::ops::Range;
use std::time::Duration;

use futures::channel::oneshot;
use futures::future::join_all;
use tierline_engine::{Identity, Node, VolumeHandle};
use tierline_reactor::{Doorbell, Payload, spawn, time, uring, yield_now};

pub const MIB: u64 = 1 << 20;

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a whole number"))
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

/// Always the same node, so that it need not wait for its own lease after a crash.
pub fn boot(cores: &[usize], leaves_wanted: Option<usize>) -> Node {
    let doorbells: Vec<_> = cores.iter().map(|_| Doorbell::new().unwrap()).collect();
    let (node, seeds) = Node::new(Identity::new(uuid::Uuid::max(), [1; 32], "bench"), &doorbells, 0);
    for ((core, doorbell), mut seed) in cores.iter().zip(doorbells).zip(seeds) {
        seed.leaves_wanted = leaves_wanted.unwrap_or(seed.leaves_wanted);
        uring::start(Some(*core), doorbell, || seed.run()).unwrap();
    }
    node
}

/// 4 KiB requests for zeros, at random places.
#[derive(Clone)]
pub struct Load {
    pub volume: VolumeHandle,
    pub bytes: Range<u64>,
    pub writes: bool,
}

impl Load {
    /// Runs on every reactor, and returns the requests of a second.
    pub async fn run(&self, node: &Node, duration: Duration) -> f64 {
        let on = |reactor| {
            let load = self.clone();
            node.on(reactor, async move |engine| {
                let end = time::now() + duration;
                let host = |_| {
                    let (Self { volume, bytes, writes }, engine) = (load.clone(), engine.clone());
                    let (report, done) = oneshot::channel();
                    spawn(async move {
                        let (mut count, mut pages) = (0u64, tierline_reactor::Buffer::zeroed(4096));
                        pages.fill(1);
                        while time::recent() < end {
                            let mut data = Payload::of_pages(fastrand::u64(bytes.clone()) & !4095, pages);
                            let done = match writes {
                                true => engine.write(volume, &mut data, false).await,
                                false => engine.read(volume, &mut data).await,
                            };
                            (count, pages) = (count + done.map(|()| 1).unwrap(), data.pages);
                            // Devices in memory answer at once, and a host's next request would come in a later turn.
                            yield_now().await;
                        }
                        report.send(count).unwrap();
                    });
                    done
                };
                join_all((0..setting("DEPTH", 64)).map(host))
                    .await
                    .into_iter()
                    .map(Result::unwrap)
                    .sum::<u64>()
            })
        };
        let counts = join_all((0..node.reactors()).map(on)).await;
        counts.into_iter().map(Result::unwrap).sum::<u64>() as f64 / duration.as_secs_f64()
    }
}
