//! Steady I/O allocates nothing. The daemon and its host share this process, and so its counting allocator.

use std::alloc::System;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use tierline::api::types::Status;
use tierline_config::{Settings, Size};
use tierline_iscsi::pdu::{Header, flag};
use tierline_nvme::command::opcode;
use tierline_perf::host::{Host, Target};
use tierline_reactor::Payload;
use tierline_testbed::iscsi::Initiator;
use zerocopy::IntoBytes;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const DEPTH: usize = 16;
const REQUESTS_PER_ROUND: usize = 4000;

/// Whether it reads, its offset and its length: many sizes and alignments, over more than both caches hold.
fn any_request(rng: &mut fastrand::Rng) -> (bool, u64, u64) {
    (rng.bool(), rng.u64(..96 << 11) * 512, [512, 4096, 4096, 20_480][rng.usize(..4)])
}

fn nvme_round(host: &mut Host, rng: &mut fastrand::Rng) {
    for request in 0..REQUESTS_PER_ROUND + DEPTH {
        if request >= DEPTH {
            host.wait().unwrap().succeeded().unwrap();
        }
        if request < REQUESTS_PER_ROUND {
            let (reads, offset, len) = any_request(rng);
            let command = host.command(if reads { opcode::READ } else { opcode::WRITE }, offset, len);
            let mut data = Payload::recycled(0, len as usize);
            data.bytes_mut().fill(1);
            host.queues[request % 2].submit(command, data, 0);
        }
    }
}

/// On the bare socket, as the initiator's own methods allocate.
fn iscsi_round(host: &mut Initiator<TcpStream>, rng: &mut fastrand::Rng) {
    let (mut answer, mut data) = (Header::default(), [0; 20_480]);
    for request in 0..REQUESTS_PER_ROUND + DEPTH {
        if request >= DEPTH {
            host.wire.read_exact(answer.as_mut_bytes()).unwrap();
            host.wire.read_exact(&mut data[..answer.data_bytes()]).unwrap();
            assert_eq!((answer.has(flag::FINAL), answer.status), (true, 0));
        }
        if request < REQUESTS_PER_ROUND {
            let (reads, offset, len) = any_request(rng);
            let (code, direction, sent) =
                if reads { (0x28, flag::READ, 0) } else { (0x2a, flag::WRITE, len as usize) };
            let mut cdb = [code, 0, 0, 0, 0, 0, 0, 0, (len / 512) as u8];
            cdb[2..6].copy_from_slice(&((offset / 512) as u32).to_be_bytes());
            let mut command = host.command(&cdb, flag::FINAL | direction, len as usize);
            command.as_mut_bytes()[4..8].copy_from_slice(&(sent as u32).to_be_bytes());
            data.fill(1);
            host.wire.write_all(command.as_bytes()).and(host.wire.write_all(&data[..sent])).unwrap();
        }
    }
}

#[test]
fn steady_io_allocates_nothing() {
    if tierline_reactor::uring::check().is_err() {
        return eprintln!("skipped: there is no io_uring, and the fallback allocates");
    }
    let folder = tempfile::tempdir().unwrap();
    let any_port = "127.0.0.1:0".parse().unwrap();
    let settings = Settings {
        state_dir: Some(folder.path().into()),
        memory_cache: Some(Size(8 << 20)),
        nvme: vec![any_port],
        iscsi: vec![any_port],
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
    // A file for half of the mirrored cache, so that io_uring's path is in use too. Memory spares it the waits for a disk.
    let ssd =
        tempfile::NamedTempFile::new_in("/dev/shm").or_else(|_| tempfile::NamedTempFile::new()).unwrap();
    ssd.as_file().set_len(48 << 20).unwrap();
    run(&format!(
        "pool create tank --hdd malloc:128MiB malloc:128MiB malloc:128MiB --cache malloc:48MiB {}",
        ssd.path().display()
    ))
    .unwrap();
    run("volume create tank/db --size 128MiB").unwrap();
    run("export create tank/db --any-host").unwrap();
    let target = Target {
        queues: 2,
        keep_alive: Duration::ZERO,
        ..Target::new(status().unwrap().node.nvme[0], "nqn.2026-12.io.tierline:tank:db")
    };
    let (mut host, mut rng) = (Host::connect(&target).unwrap(), fastrand::Rng::with_seed(1));
    let mut initiator = Initiator::new(tierline_testbed::tcp(status().unwrap().node.iscsi[0]), 1)
        .logged_in("MaxRecvDataSegmentLength=65536");
    let mut round = |protocol| match protocol {
        "NVMe" => nvme_round(&mut host, &mut rng),
        _ => iscsi_round(&mut initiator, &mut rng),
    };

    // Pools of tasks and buffers grow with each new peak of concurrency, and peaks get ever rarer. Anything
    // allocated for each I/O, commit, destage or checkpoint would show in every round. So would the daemon's
    // look at its health, if a round took as long as the second between two, which is why rounds are short.
    for protocol in ["NVMe", "iSCSI"] {
        (0..5).for_each(|_| round(protocol));
        let mut counts = Vec::new();
        while counts.last() != Some(&0) {
            assert!(counts.len() < 250, "allocations in each round of {protocol}: {counts:?}");
            let (before, region) = (status().unwrap().pools.remove(0).stats, Region::new(ALLOCATOR));
            round(protocol);
            let (change, after) = (region.change(), status().unwrap().pools.remove(0).stats);
            counts.push(change.allocations + change.reallocations);
            assert!(
                after.read_ops_replaced > before.read_ops_replaced
                    && after.read_cache_evicts > before.read_cache_evicts
            );
        }
        println!("allocations in each round of {protocol}: {counts:?}");
    }
    drop(stop);
    daemon.join().unwrap().unwrap();
}
