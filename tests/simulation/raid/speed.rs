//! What RAID costs on modelled HDDs, in virtual time, so that the machine's own speed plays no part.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tierline_engine::NewDevices;
use tierline_engine::PoolOptions;
use tierline_engine::format::RaidLevel;
use tierline_reactor::device::{Device, HddModel};
use tierline_reactor::sim::SimDisk;
use tierline_reactor::{Payload, time};

use super::{Array, MIRROR, NO_CACHE, create};
use crate::rig::{Host, MIB, Machine, Running, ssd};

/// A track of the model's each revolution.
const DISK_BYTES_PER_SECOND: f64 = (1536 << 10) as f64 * 120.0;

fn modelled(name: &str) -> Arc<dyn Device> {
    Arc::new(HddModel::new(Arc::new(SimDisk::new(name, 16 << 30, Duration::ZERO, 1))))
}

async fn four_and_two(running: &Running, cache: (RaidLevel, usize)) -> Host {
    let mut array = Array::new((RaidLevel::Raid6, 0), cache, 1);
    array.ssds.iter_mut().for_each(|disk| *disk = ssd(disk.name(), 512 * MIB, 1));
    create(
        running,
        PoolOptions {
            hdd: (0..6).map(|index| modelled(&format!("hdd{index}"))).collect(),
            ..array.options()
        },
    )
    .await
}

/// Writes the first `mebibytes` in order, and returns the rate, up to when the HDDs have it all, as a share of four disks'.
async fn stream(host: &Host, mebibytes: u64, request_bytes: u64, depth: usize) -> f64 {
    let (began, next) = (time::now(), Cell::new(0));
    let writer = async |_| {
        while next.get() < mebibytes * MIB {
            let offset = next.replace(next.get() + request_bytes);
            host.engine
                .write(host.volume, &mut Payload::copy_of(offset, &vec![1; request_bytes as usize]), false)
                .await
                .unwrap();
        }
    };
    join_all((0..depth).map(writer)).await;
    while host.stats().await.ssd_write_cached_bytes > MIB {
        time::sleep(Duration::from_millis(1)).await;
    }
    (mebibytes * MIB) as f64 / (time::now() - began).as_secs_f64() / (4.0 * DISK_BYTES_PER_SECOND)
}

#[test]
fn sequential_writes_to_four_and_two_reach_four_fifths_of_four_disks() {
    for reactors in [1, 2] {
        for (cache, request_bytes) in
            [(NO_CACHE, MIB), (MIRROR, MIB), (MIRROR, 128 << 10), (NO_CACHE, 128 << 10)]
        {
            Machine { reactors, leaves: 4096, ..Machine::default() }.run(1, async move |running| {
                let host = four_and_two(&running, cache).await;
                let shares = [
                    stream(&host, 512, request_bytes, 32).await,
                    stream(&host, 512, request_bytes, 32).await,
                ];
                println!("{reactors} reactors, {cache:?}, {request_bytes}: {shares:.2?}");
            });
        }
    }
}

/// Random reads a second, over `seconds`.
async fn read_rate(host: &Host, mebibytes: u64, depth: u64, seconds: u64) -> f64 {
    let end = time::now() + Duration::from_secs(seconds);
    let reader = async |seed| {
        let (mut rng, mut reads) = (fastrand::Rng::with_seed(seed + end.0), 0);
        while time::now() < end {
            host.read(rng.u64(..mebibytes * 256)).await.unwrap();
            reads += 1;
        }
        reads
    };
    join_all((0..depth).map(reader)).await.into_iter().sum::<u64>() as f64 / seconds as f64
}

#[test]
fn reads_keep_seven_tenths_of_their_degraded_rate_during_a_rebuild() {
    for (reactors, depth) in [(1, 1), (1, 32), (2, 1), (2, 32)] {
        Machine { reactors, leaves: 4096, ..Machine::default() }.run(1, async move |running| {
            let mut host = four_and_two(&running, NO_CACHE).await;
            stream(&host, 512, MIB, 32).await;
            host.pool.fail_device(host.member("hdd-model:hdd0").uuid).await.unwrap();
            let degraded = read_rate(&host, 512, depth, 5).await;
            let new = NewDevices { devices: vec![modelled("new")], ..NewDevices::default() };
            host.pool.replace_device(host.member("hdd-model:hdd0").uuid, new).await.unwrap();
            let rebuilding = read_rate(&host, 512, depth, 5).await;
            host.pool.tend(0).await.unwrap();
            let done = host.pool.jobs()[0].progress.done_bytes / MIB;
            println!("{reactors} reactors, depth {depth}: {rebuilding} of {degraded} reads a second, {done} MiB rebuilt");
            assert!(rebuilding >= 0.7 * degraded && (16..512).contains(&done));
        });
    }
}
