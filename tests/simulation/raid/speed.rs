//! What RAID costs on modelled HDDs, in virtual time, so that the machine's own speed plays no part.

use std::cell::Cell;
use std::time::Duration;

use futures::future::join_all;
use tierline_engine::NewDevices;
use tierline_engine::PoolOptions;
use tierline_engine::format::{RaidLevel, Tuning};
use tierline_reactor::device::Device;
use tierline_reactor::{Payload, time};

use super::{Array, MIRROR, NO_CACHE, create};
use crate::rig::{Host, MIB, Machine, Running, modelled, ssd};

/// A track of the model's each revolution.
const DISK_BYTES_PER_SECOND: f64 = (1536 << 10) as f64 * 120.0;

async fn four_and_two(running: &Running, cache: (RaidLevel, usize)) -> Host {
    let mut array = Array::new((RaidLevel::Raid6, 0), cache, 1);
    array.ssds.iter_mut().for_each(|disk| *disk = ssd(disk.name(), 64 << 30, 1));
    let tuning = Tuning { slots_max: Some(1024), shards: Some(64), ..Tuning::default() };
    create(
        running,
        PoolOptions {
            hdd: (0..6).map(|index| modelled(&format!("hdd{index}"), 4 << 40)).collect(),
            tuning,
            ..array.options()
        },
    )
    .await
}

/// Writes the first `mebibytes` in order, and returns the rate at which the HDDs got them, as a share of four disks'.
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
    let on_hdds = (mebibytes * MIB).saturating_sub(host.stats().await.ssd_write_cached_bytes);
    on_hdds as f64 / (time::now() - began).as_secs_f64() / (4.0 * DISK_BYTES_PER_SECOND)
}

#[test]
fn sequential_writes_to_four_and_two_reach_four_fifths_of_four_disks() {
    for reactors in [1, 2] {
        // Without a cache, each commit of the journal takes the arms away.
        for (cache, request_bytes, depth, least) in
            [(MIRROR, MIB, 32, 0.8), (MIRROR, 128 << 10, 256, 0.8), (NO_CACHE, MIB, 32, 0.55)]
        {
            Machine { reactors, leaves: 4096, ..Machine::default() }.run(1, async move |running| {
                let host = four_and_two(&running, cache).await;
                for pass in ["new space", "overwrite"] {
                    let share = stream(&host, 192, request_bytes, depth).await;
                    println!("{reactors} reactors, {cache:?}, {request_bytes} bytes, {pass}: {share:.2}");
                    assert!(
                        share >= least,
                        "{reactors} reactors, {cache:?}, {request_bytes} bytes, {pass}: {share:.2}"
                    );
                }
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
    for (reactors, depth) in [(1, 1), (2, 32)] {
        Machine { reactors, leaves: 4096, ..Machine::default() }.run(1, async move |running| {
            let mut host = four_and_two(&running, NO_CACHE).await;
            stream(&host, 512, MIB, 32).await;
            host.pool.fail_device(host.member("hdd-model:hdd0").uuid).await.unwrap();
            let degraded = read_rate(&host, 512, depth, 5).await;
            let new = NewDevices { devices: vec![modelled("new", 4 << 40)], ..NewDevices::default() };
            host.pool.replace_device(host.member("hdd-model:hdd0").uuid, new).await.unwrap();
            let rebuilding = read_rate(&host, 512, depth, 5).await;
            host.pool.tend(0).await.unwrap();
            let done = host.pool.jobs()[0].progress.done_bytes / MIB;
            assert!(
                rebuilding >= 0.7 * degraded && (16..512).contains(&done),
                "{rebuilding} of {degraded}, {done} MiB"
            );
        });
    }
}
