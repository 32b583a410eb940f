//! Hosts, well and badly behaved.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use tierline_nvme::Status;
use tierline_nvme::command::opcode;
use tierline_perf::host::{Host, Target};
use tierline_reactor::Payload;

use crate::harness::{MIB, NQN, Site, eventually, has_spdk_target};

#[test]
fn misaligned_mixed_load_over_several_queues_verifies() {
    let site = Site::exporting(256 * MIB);
    for flags in [
        "--block-size 1536 --span 2MiB --digests",
        "--block-size 67072 --span 80MiB",
        "--block-size 1MiB --span 16MiB --requests 200",
    ] {
        let requests = if flags.contains("--requests") { "" } else { "--requests 3000" };
        let report =
            site.bench(&format!("--erase --queues 3 --depth 8 --read-percent 50 {requests} {flags}"));
        assert!(
            report["reads_verified"].as_u64().unwrap() > 50 && report["bytes_inherited"] == 0,
            "{report}"
        );
    }
}

#[test]
fn bench_replays_a_trace_and_notices_wrong_data() {
    let site = Site::exporting(256 * MIB);
    std::fs::write(
        site.path("t.csv"),
        "1,h,0,Write,700,3000000,0\n2,h,0,Read,512,4096,0\n3,h,0,Read,8388608,512,0\n",
    )
    .unwrap();
    let report = site.bench("--trace t.csv");
    assert_eq!(
        [&report["writes"]["ops"], &report["reads_verified"], &report["bytes_inherited"]],
        [3_000_320u64.div_ceil(site.host().transfer_bytes_max()), 2, 512]
    );

    site.host().write(8 * MIB, &[1; 512]).unwrap();
    site.refuses(
        &format!("bench --nvme {} --nqn {NQN} --trace t.csv", site.target().address),
        "byte 8388608 holds data that bench did not write",
    );
}

#[test]
fn volumes_report_their_own_identity_sector_size_and_cache() {
    let site = Site::exporting(256 * MIB);
    site.run("volume create tank/fast --size 10MiB --sector-size 4KiB --sync on-flush");
    site.run("export create tank/fast --any-host --nqn nqn.2026-12.com.example:fast");
    let (plain, fast) = (
        site.host(),
        Host::connect(&Target { nqn: "nqn.2026-12.com.example:fast".into(), ..site.target() }).unwrap(),
    );
    // SPDK's target always claims a volatile cache, which costs only needless flushes.
    let claimed = u8::from(has_spdk_target());
    assert_eq!(
        (plain.sector_bytes(), plain.size_bytes(), plain.controller.volatile_cache & 1),
        (512, 1024 * MIB, claimed)
    );
    assert_eq!(
        (fast.sector_bytes(), fast.size_bytes(), fast.controller.volatile_cache & 1),
        (4096, 10 * MIB, 1)
    );
    assert!(
        plain.namespace.nguid != fast.namespace.nguid && plain.controller.serial != fast.controller.serial
    );
}

#[test]
fn volume_grows_under_a_connected_host_and_stays_so() {
    let mut site = Site::exporting(256 * MIB);
    let mut host = site.host();
    assert_eq!(
        host.write(1024 * MIB, &[1; 512]).unwrap_err().downcast_ref(),
        Some(&Status::LBA_OUT_OF_RANGE)
    );
    site.run("volume resize tank/db --size 2GiB");
    host.write(1024 * MIB, &[1; 512]).unwrap();
    site.signal(rustix::process::Signal::KILL);
    site.start("");
    assert_eq!(
        (site.host().size_bytes(), site.host().read(1024 * MIB, 512).unwrap().bytes()),
        (2048 * MIB, &[1; 512][..])
    );
}

#[test]
fn export_admits_only_its_hosts_and_cuts_them_off_when_deleted() {
    let site = Site::exporting(256 * MIB);
    site.run("export delete tank/db");
    site.run("export create tank/db --host nqn.2026-12.com.example:a nqn.2026-12.com.example:b");
    let as_host = |name| Target { host_nqn: format!("nqn.2026-12.com.example:{name}"), ..site.target() };
    assert_eq!(
        (as_host("a").discover().unwrap(), as_host("c").discover().unwrap()),
        (vec![NQN.into()], vec![])
    );
    assert_eq!(
        Host::connect(&as_host("c\n\u{1b}[2J")).err().unwrap().downcast_ref(),
        Some(&Status::CONNECT_INVALID_HOST)
    );
    eventually(|| site.log().contains(r"example:c\n\u{1b}[2J").then_some(()));

    let (mut a, mut b) = (Host::connect(&as_host("a")).unwrap(), Host::connect(&as_host("b")).unwrap());
    a.write(0, &[3; 512]).unwrap();
    assert_eq!(b.read(0, 512).unwrap().bytes(), [3; 512]);
    assert_eq!(site.status().exports[0].connected.len(), 2);
    site.run(&format!("export delete {NQN}"));
    assert!(a.write(0, &[4; 512]).is_err());
}

#[test]
fn malformed_pdu_ends_only_its_own_connection() {
    let site = Site::exporting(256 * MIB);
    let (mut bystander, offender, mut rng) = (site.host(), site.host(), fastrand::Rng::with_seed(1));
    bystander.write(0, &[3; 512]).unwrap();

    let strangers = (0..3).map(|_| TcpStream::connect(site.target().address).unwrap());
    for mut stream in strangers.chain([offender.queues[0].socket().try_clone().unwrap()]) {
        stream.set_nonblocking(false).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.write_all(&std::iter::repeat_with(|| rng.u8(..)).take(300).collect::<Vec<_>>()).unwrap();
        let mut answer = vec![0; 24];
        stream.read_exact(&mut answer).unwrap();
        // SPDK's target gives the host 30 s to close first. Ours closes at once.
        if !has_spdk_target() {
            stream.read_to_end(&mut answer).unwrap();
        }
        assert!(
            matches!((answer[0], answer[8]), (3, 1 | 2)),
            "not terminated for a bad field or sequence: {answer:?}"
        );
        assert_eq!(bystander.read(0, 512).unwrap().bytes(), [3; 512]);
    }
}

#[test]
fn host_that_stops_reading_or_vanishes_mid_write_holds_up_no_other() {
    let site = Site::exporting(256 * MIB);
    let (mut stalled, mut vanishing, mut other) = (site.host(), site.host(), site.host());
    for (host, opcode) in [(&mut stalled, opcode::READ), (&mut vanishing, opcode::WRITE)] {
        let len = host.transfer_bytes_max();
        let command = host.command(opcode, 0, len);
        (0..64)
            .for_each(|token| _ = host.queues[0].submit(command, Payload::recycled(0, len as usize), token));
        host.queues[0].exchange().unwrap();
    }
    drop(vanishing);
    other.write(4096, &[3; 512]).unwrap();
    assert_eq!(other.read(4096, 512).unwrap().bytes(), [3; 512]);
    (0..64).for_each(|_| assert_eq!(stalled.wait().unwrap().status, Status::SUCCESS));
}

#[test]
fn host_that_misses_its_keep_alive_is_dropped() {
    let site = Site::exporting(256 * MIB);
    let mut host = Host::connect(&Target { keep_alive: Duration::from_secs(1), ..site.target() }).unwrap();
    eventually(|| site.status().exports[0].connected.is_empty().then_some(()));
    assert!(host.read(0, 512).is_err());
}

#[test]
fn full_pool_fails_writes_with_a_capacity_error_while_reads_and_deallocation_work() {
    let site = Site::exporting(32 * MIB);
    let mut host = site.host();
    let (full, error) = (0..1024)
        .find_map(|piece| Some((piece * 65_536, host.write(piece * 65_536, &[7; 65_536]).err()?)))
        .unwrap();
    assert_eq!(
        (full, error.downcast_ref()),
        (site.status().pools[0].stats.size_bytes, Some(&Status::CAPACITY_EXCEEDED))
    );
    assert!(site.run("status").contains("for lack of space"));

    assert_eq!(host.read(0, 4096).unwrap().bytes(), [7; 4096]);
    host.deallocate(0, 4 * MIB).unwrap();
    host.write(full, &[8; 4096]).unwrap();
    assert_eq!(host.read(0, 4096).unwrap().bytes(), [0; 4096]);
}

#[test]
fn hdd_that_stops_answering_gives_errors_and_a_log_line_and_never_wrong_data() {
    let mut site = Site::exporting(256 * MIB);
    site.signal(rustix::process::Signal::TERM);
    site.start("--outage-timeout 1s");
    site.bench("--pattern sequential --read-percent 0 --block-size 128KiB --requests 16 --depth 1");
    std::fs::File::options().write(true).open(site.path("hdd")).unwrap().set_len(0).unwrap();
    assert_eq!(
        site.host().read(MIB, 4096).unwrap_err().downcast_ref(),
        Some(&Status::UNRECOVERED_READ_ERROR)
    );
    eventually(|| site.log().contains("/hdd failed: Input/output error").then_some(()));
    assert!(site.run("status").contains("hosts have been given 1 I/O error"));
}

#[test]
fn reactors_sleep_while_a_connected_host_is_idle() {
    let site = Site::exporting(256 * MIB);
    let mut host = site.host();
    host.write(0, &[1; 4096]).unwrap();
    let reactor_states = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", site.daemon_id())).unwrap();
        let stats =
            threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("stat")).ok());
        stats.filter(|stat| stat.contains("(reactor")).map(|stat| stat.contains(") S ")).collect::<Vec<_>>()
    };
    eventually(|| Some(reactor_states()).filter(|asleep| !asleep.is_empty() && !asleep.contains(&false)));
    assert_eq!(host.read(0, 512).unwrap().bytes(), [1; 512]);
}
