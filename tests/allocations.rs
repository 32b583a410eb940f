//! Steady I/O allocates nothing. The daemon and its host share this process, and so its counting allocator.

use std::alloc::System;
use std::time::{Duration, Instant};

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use tierline::api::types::Status;
use tierline_config::{Settings, Size};
use tierline_nvme::command::opcode;
use tierline_perf::host::{Host, Target};
use tierline_reactor::Payload;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const DEPTH: usize = 16;
const REQUESTS_PER_ROUND: usize = 20_000;

/// Reads and writes of many sizes and alignments, over more than both caches hold.
fn round(host: &mut Host, rng: &mut fastrand::Rng) {
    for request in 0..REQUESTS_PER_ROUND + DEPTH {
        if request >= DEPTH {
            host.wait().unwrap().succeeded().unwrap();
        }
        if request < REQUESTS_PER_ROUND {
            let (offset, len) = (rng.u64(..96 << 11) * 512, [512, 4096, 4096, 20_480][rng.usize(..4)]);
            let command = host.command(if rng.bool() { opcode::READ } else { opcode::WRITE }, offset, len);
            host.queues[request % 2].submit(command, Payload::recycled(0, len as usize), 0);
        }
    }
}

#[test]
fn steady_io_allocates_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let any_port = "127.0.0.1:0".parse().unwrap();
    let settings = Settings {
        state_dir: Some(folder.path().into()),
        memory_cache: Some(Size(8 << 20)),
        nvme: vec![any_port],
        http: Some(any_port),
        runtime: std::env::var("RUNTIME").ok().map(|runtime| runtime.parse().unwrap()),
        ..Settings::default()
    };
    let (stop, stopped) = futures::channel::oneshot::channel::<()>();
    let daemon = std::thread::spawn(|| tierline::daemon::serve(settings, false, async { _ = stopped.await }));

    let run = |words: &str| {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_tierline"));
        let output =
            command.args(words.split(' ')).env("TIERLINE_STATE_DIR", folder.path()).output().unwrap();
        output.status.success().then_some(output.stdout)
    };
    let status = || run("status --json").map(|json| serde_json::from_slice::<Status>(&json).unwrap());
    let began = Instant::now();
    while !status().is_some_and(|status| status.ready) {
        assert!(began.elapsed() < Duration::from_secs(60));
    }
    // A file for the cache, so that io_uring's path is in use too. Memory spares it the waits for a disk.
    let ssd =
        tempfile::NamedTempFile::new_in("/dev/shm").or_else(|_| tempfile::NamedTempFile::new()).unwrap();
    ssd.as_file().set_len(48 << 20).unwrap();
    run(&format!("pool create tank --hdd malloc:256MiB --cache {}", ssd.path().display())).unwrap();
    run("volume create tank/db --size 128MiB").unwrap();
    run("export create tank/db --any-host").unwrap();
    let target = Target {
        queues: 2,
        keep_alive: Duration::ZERO,
        ..Target::new(status().unwrap().node.nvme[0], "nqn.2026-12.io.tierline:tank:db")
    };
    let (mut host, mut rng) = (Host::connect(&target).unwrap(), fastrand::Rng::with_seed(1));

    // Pools of tasks and buffers grow with each new peak of concurrency, and peaks get ever rarer. Anything
    // allocated for each I/O, commit, destage or checkpoint would show in every round.
    round(&mut host, &mut rng);
    let mut counts = Vec::new();
    while counts.last() != Some(&0) {
        assert!(counts.len() < 100, "allocations in each round: {counts:?}");
        let (before, region) = (status().unwrap().pools.remove(0).stats, Region::new(ALLOCATOR));
        round(&mut host, &mut rng);
        let (change, after) = (region.change(), status().unwrap().pools.remove(0).stats);
        counts.push(change.allocations + change.reallocations);
        assert!(
            after.read_ops_replaced > before.read_ops_replaced
                && after.read_cache_evicts > before.read_cache_evicts
        );
    }
    println!("allocations in each round: {counts:?}");
    drop(stop);
    daemon.join().unwrap().unwrap();
}
