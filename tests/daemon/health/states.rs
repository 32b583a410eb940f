//! Puts a daemon in each bad state, and checks every view of it.

use crate::outages::while_unplugged;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::process::Stdio;

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use rustix::process::Signal;
use serde_json::{Value, json};
use tierline::api::types::HealthState::{Critical, Warning};
use tierline::api::types::PoolState::{Degraded, Failed, Online, Unavailable};
use tierline::api::types::{HealthState, ProblemCode};

use super::views::Expected;
use super::{await_problem, codes, damage_a_block, health, report_smart, site_with};
use crate::harness::{MIB, Site, eventually};

/// Each row is a test: what brings the state about, the verdict, the pool's state, and a problem with its alert.
macro_rules! states {
    ($($cause:ident: $state:ident, $pool:ident, $code:ident $severity:ident $alert:literal;)*) => {
        mod every_view_reports {
            use super::*;
            $(
                #[test]
                fn $cause() {
                    let problem = Some((ProblemCode::$code, $severity, $alert));
                    super::$cause(&|site| {
                        await_problem(site, ProblemCode::$code);
                        Expected { state: $state, pool: $pool, problem }.check(site);
                    });
                }
            )*
        }
    };
}

states! {
    failed_disk:                 Warning,  Degraded,    PoolDegraded Warning "PoolDegraded";
    no_redundancy_left:          Critical, Degraded,    NoRedundancy Critical "NoRedundancyLeft";
    missing_disk:                Critical, Unavailable, PoolUnavailable Critical "PoolOffline";
    key_missing:                 Critical, Unavailable, PoolLocked Critical "PoolOffline";
    journal_unwritable:          Critical, Failed,      PoolFailed Critical "PoolOffline";
    all_disks_gone:              Critical, Failed,      PoolStalled Critical "PoolStalled";
    command_waiting_for_disks:   Critical, Failed,      ManagementHeldUp Warning "ManagementHeldUp";
    only_ssd_unplugged:          Critical, Failed,      DeviceUnresponsive Critical "DeviceUnresponsive";
    read_cache_unplugged:        Warning,  Online,      CacheLost Warning "CacheLost";
    dead_disk_failing_hosts:     Critical, Failed,      HostErrors Critical "HostErrors";
    unreadable_disk:             Warning,  Online,      DeviceErrors Warning "DeviceErrors";
    repaired_block:              Warning,  Online,      ChecksumErrors Warning "ChecksumErrors";
    lost_block:                  Critical, Degraded,    DataLost Critical "DataLost";
    lost_block_after_a_crash:    Critical, Degraded,    DataLost Critical "DataLost";
    most_space_reserved:         Warning,  Online,      PoolFilling Warning "PoolFilling";
    all_space_reserved:          Critical, Online,      PoolAlmostFull Critical "PoolAlmostFull";
    write_refused_for_space:     Critical, Online,      WritesRefused Critical "WritesRefused";
    snapshots_near_their_limit:  Warning,  Online,      SnapshotLimitNear Warning "SnapshotLimitNear";
    snapshots_at_their_limit:    Critical, Online,      SnapshotLimitReached Critical "SnapshotLimitReached";
    export_with_a_taken_name:    Critical, Online,      ExportUnserved Critical "ExportUnserved";
    missing_node_cache:          Warning,  Online,      NodeCacheUnavailable Warning "NodeCacheOffline";
    node_cache_unplugged:        Warning,  Online,      NodeCacheErrors Warning "NodeCacheErrors";
    origin_gone:                 Critical, Online,      OriginDisconnected Critical "RemoteCacheDisconnected";
    remote_cache_gone:           Warning,  Online,      RemoteCacheDisconnected Warning "OriginLostCache";
    schedule_at_a_limit:         Critical, Online,      ScheduleFailed Warning "ScheduleFailed";
    replica_without_its_origin:  Warning,  Online,      ReplicaBehind Warning "ReplicaBehind";
    standby_without_a_disk:      Warning,  Online,      StandbyUnready Warning "StandbyUnready";
    neither_node_promoted:       Critical, Online,      PoolUnserved Critical "PoolOffline";
    hosts_with_one_identifier:   Warning,  Online,      HostIdShared Warning "HostIdShared";
    failing_half_of_a_mirror:    Warning,  Online,      DiskFailing Warning "DiskFailing";
    failing_only_disk:           Critical, Online,      DiskFailing Critical "DiskFailing";
    worn_ssd:                    Warning,  Online,      DiskWorn Warning "DiskWorn";
    hot_disk:                    Warning,  Online,      DiskHot Warning "DiskHot";
    damaged_tokens:              Warning,  Online,      StateDamaged Warning "StateFiles";
    unwritable_event_log:        Warning,  Online,      StateUnsaved Warning "StateFiles";
}

type Check<'a> = &'a dyn Fn(&Site);

fn exporting(names: &str, layout: &str, flags: &str) -> Site {
    let site = site_with(names, flags);
    site.export(layout);
    site
}

fn is_well_again(site: &Site) {
    eventually(|| codes(site).is_empty().then_some(()));
}

#[test]
fn every_view_reports_a_sound_node_as_well() {
    let site = exporting("a b c d", "--hdd a b --cache c d", "");
    site.host().write(0, &[1; 4096]).unwrap();
    assert!(site.host().read(1 << 30, 4096).is_err(), "a host's own mistake is no problem");
    Expected { state: HealthState::Ok, pool: Online, problem: None }.check(&site);
}

#[test]
fn daemon_that_is_not_running_is_critical() {
    let (verdict, exit_code) = health(&Site::new());
    assert_eq!((verdict.problems[0].code, exit_code), (ProblemCode::DaemonUnreachable, Some(2)));
}

fn failed_disk(check: Check) {
    let site = exporting("a b c d e", "--hdd a b c d --raid raid6", "");
    site.run("device fail tank a");
    check(&site);
    site.run("device replace tank a e --wait");
    is_well_again(&site);
}

fn no_redundancy_left(check: Check) {
    let site = exporting("a b", "--hdd a b", "");
    site.run("device fail tank a");
    check(&site);
}

fn key_missing(check: Check) {
    let mut site = site_with("a", "");
    std::fs::write(site.path("key"), "open sesame").unwrap();
    site.run("pool create tank --hdd a --key-file key");
    site.signal(Signal::TERM);
    site.start("");
    check(&site);
    site.run("pool unlock tank --key-file key");
    is_well_again(&site);
}

fn missing_disk(check: Check) {
    let mut site = exporting("a", "--hdd a", "");
    site.signal(Signal::TERM);
    std::fs::remove_file(site.path("a")).unwrap();
    site.start("");
    check(&site);
    for command in ["pool space", "volume list", "snapshot list"] {
        assert_eq!(site.run(command), "The pool tank is not open; see `tierline health`.\n");
    }
}

/// A sealed file in memory refuses all writes.
fn journal_unwritable(check: Check) {
    let ssd =
        std::fs::File::from(memfd_create("ssd", MemfdFlags::ALLOW_SEALING | MemfdFlags::CLOEXEC).unwrap());
    ssd.set_len(64 * MIB).unwrap();
    let layout = format!("--hdd a --cache /proc/{}/fd/{}", std::process::id(), ssd.as_raw_fd());
    let site = exporting("a", &layout, "--outage-timeout 1s");
    let mut host = site.host();
    fcntl_add_seals(&ssd, SealFlags::WRITE).unwrap();
    assert!(host.write(0, &[1; 4096]).is_err());
    check(&site);
}

fn all_disks_gone(check: Check) {
    let site = exporting("a b", "--hdd a b", "");
    while_unplugged(&site, &["a", "b"], || check(&site));
}

fn command_waiting_for_disks(check: Check) {
    let site = exporting("a", "--hdd a", "");
    while_unplugged(&site, &["a"], || {
        await_problem(&site, ProblemCode::PoolStalled);
        let mut command = site
            .command("snapshot create tank/db@now")
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        check(&site);
        assert!(codes(&site).contains(&ProblemCode::PoolStalled));
        command.kill().and_then(|()| command.wait()).unwrap();
    });
}

fn only_ssd_unplugged(check: Check) {
    let site = exporting("a ssd", "--hdd a --cache ssd", "");
    while_unplugged(&site, &["ssd"], || {
        await_problem(&site, ProblemCode::PoolStalled);
        check(&site);
    });
}

fn read_cache_unplugged(check: Check) {
    let site = exporting("a b ssd", "--hdd a b --cache ssd", "");
    while_unplugged(&site, &["ssd"], || check(&site));
    site.run("health clear tank");
    is_well_again(&site);
}

fn dead_disk_failing_hosts(check: Check) {
    let site = exporting("a", "--hdd a", "--outage-timeout 1s");
    while_unplugged(&site, &["a"], || check(&site));
}

/// Its end is cut off, which the pool repairs.
fn unreadable_disk(check: Check) {
    let site = exporting("a b", "--hdd a b", "");
    let place = super::write_marked_block(&site, "a");
    let file = std::fs::File::options().write(true).open(site.path("a")).unwrap();
    file.set_len(place + (1016 << 10)).unwrap();
    site.run("pool scrub tank --wait");
    eventually(|| (!codes(&site).contains(&ProblemCode::DeviceUnresponsive)).then_some(()));
    check(&site);
}

fn repaired_block(check: Check) {
    let site = exporting("a b", "--hdd a b", "");
    damage_a_block(&site, "a");
    site.run("pool scrub tank --wait");
    check(&site);
}

fn with_a_lost_block() -> Site {
    let site = exporting("a", "--hdd a", "");
    damage_a_block(&site, "a");
    site.refuses("pool scrub tank --wait", "beyond repair");
    site
}

fn lost_block(check: Check) {
    let site = with_a_lost_block();
    site.run("health clear");
    check(&site);
    site.host().write(4096, &[1; 4096]).unwrap();
    site.run("health clear");
    is_well_again(&site);
}

fn lost_block_after_a_crash(check: Check) {
    let mut site = with_a_lost_block();
    await_problem(&site, ProblemCode::DataLost);
    // The pool stores it with its next step, a moment after it shows it.
    eventually(|| {
        let mut start = vec![0; 128 << 10];
        std::fs::File::open(site.path("a")).unwrap().read_exact(&mut start).unwrap();
        String::from_utf8_lossy(&start).contains("\"losses\"").then_some(())
    });
    site.signal(Signal::KILL);
    site.start("");
    check(&site);
}

fn with_reserved(percent: u64) -> Site {
    let site = site_with("a", "");
    site.sparse("a", 256 * MIB);
    site.export("--hdd a");
    let size = site.status().pools[0].stats.size_bytes * percent / 100 / MIB;
    site.run(&format!("volume create tank/thick --size {size}MiB --reserve-space on"));
    site
}

fn most_space_reserved(check: Check) {
    check(&with_reserved(84));
}

fn all_space_reserved(check: Check) {
    check(&with_reserved(96));
}

fn write_refused_for_space(check: Check) {
    let site = with_reserved(84);
    let mut host = site.host();
    assert!((0..4096).any(|piece| host.write(piece * 65_536, &[1; 65_536]).is_err()));
    check(&site);
    site.run("volume delete tank/thick --yes");
    is_well_again(&site);
}

/// Of the 16 pieces that its limit allows.
fn with_snapshot_of(pieces: u64) -> Site {
    let site = exporting("a", "--hdd a", "");
    let mut host = site.host();
    site.run("volume set tank/db --snapshot-limit 1MiB");
    (0..pieces).for_each(|piece| host.write(piece << 16, &[1; 1 << 16]).unwrap());
    site.run("snapshot create tank/db@old");
    assert!((0..pieces).all(|piece| host.write(piece << 16, &[2; 1 << 16]).is_ok() == (piece < 16)));
    site
}

fn snapshots_near_their_limit(check: Check) {
    check(&with_snapshot_of(13));
}

fn snapshots_at_their_limit(check: Check) {
    let site = with_snapshot_of(17);
    check(&site);
    site.run("snapshot delete tank/db@old --yes");
    assert_eq!(codes(&site), []);
}

fn export_with_a_taken_name(check: Check) {
    let site = exporting("a b", "--hdd a", "");
    site.run("pool release tank");
    site.run("pool create other --hdd b");
    site.run("volume create other/db --size 1GiB");
    site.run(&format!("export create other/db --any-host --nqn {}", crate::harness::NQN));
    site.run("pool open a");
    check(&site);
}

fn missing_node_cache(check: Check) {
    let mut site = exporting("a ssd", "--hdd a", "");
    site.run("node-cache add ssd");
    site.signal(Signal::TERM);
    std::fs::remove_file(site.path("ssd")).unwrap();
    site.start("");
    check(&site);
}

fn node_cache_unplugged(check: Check) {
    let site = exporting("a ssd", "--hdd a", "");
    site.run("node-cache add ssd");
    site.bench("--span 1MiB --prefill --read-percent 100 --requests 1000");
    site.sparse("ssd", 0);
    site.bench("--span 1MiB --read-percent 100 --requests 200");
    check(&site);
    site.run("node-cache remove");
    is_well_again(&site);
}

fn origin_and_edge() -> (Site, Site) {
    let patience = "--peer-disconnect-after 4s --peer-give-up-after 6";
    let origin = exporting("a", "--hdd a", &format!("--peer 127.0.0.1:0 {patience}"));
    let edge = site_with("a", patience);
    edge.run("pool create tank --hdd a");
    edge.run(&format!("peer join home {}", origin.run("peer invite tank/db --name edge")));
    edge.run("volume create tank/db --origin home:tank/db --cache-size 16MiB");
    [&edge, &origin].into_iter().for_each(is_well_again);
    (origin, edge)
}

fn origin_gone(check: Check) {
    let (_, edge) = origin_and_edge();
    check(&edge);
}

fn remote_cache_gone(check: Check) {
    let (origin, _) = origin_and_edge();
    check(&origin);
}

fn schedule_at_a_limit(check: Check) {
    let site = with_snapshot_of(16);
    site.run("snapshot schedule tank/db --every 1h --keep 2");
    check(&site);
}

fn replica_without_its_origin(check: Check) {
    let (origin, edge) = origin_and_edge();
    edge.run("volume delete tank/db --yes");
    edge.run("replica create tank/db --from home:tank/db --wait");
    drop(origin);
    edge.refuses("replica update tank/db --wait", "cannot reach home");
    check(&edge);
    edge.run("replica promote tank/db");
    is_well_again(&edge);
}

fn with_smart(layout: &str, report: Value) -> Site {
    let site = site_with("a b", "");
    report_smart(&site, "a", &report);
    site.export(layout);
    site
}

fn failing_half_of_a_mirror(check: Check) {
    check(&with_smart("--hdd a b", json!({ "smart_status": { "passed": false } })));
}

fn failing_only_disk(check: Check) {
    check(&with_smart("--hdd a", json!({ "smart_status": { "passed": false } })));
}

fn worn_ssd(check: Check) {
    check(&with_smart(
        "--hdd b --cache a",
        json!({ "nvme_smart_health_information_log": { "percentage_used": 97 } }),
    ));
}

fn hot_disk(check: Check) {
    check(&with_smart("--hdd a b", json!({ "temperature": { "current": 66, "drive_trip": 65 } })));
}

fn restarted_after(change: impl FnOnce(&std::path::Path)) -> Site {
    let mut site = exporting("a", "--hdd a", "");
    site.signal(Signal::TERM);
    change(&site.state_dir());
    site.start("");
    site
}

fn damaged_tokens(check: Check) {
    check(&restarted_after(|folder| std::fs::write(folder.join("tokens.json"), "{\"tok").unwrap()));
}

/// Writing it fails as on a full filesystem.
fn unwritable_event_log(check: Check) {
    let site = restarted_after(|folder| std::fs::create_dir(folder.join("events.jsonl.new")).unwrap());
    check(&site);
    assert_eq!(site.run("events").matches("node.started").count(), 2);
    std::fs::remove_dir(site.state_dir().join("events.jsonl.new")).unwrap();
    is_well_again(&site);
}

/// It stands by for `twain`, and serves `tank`.
fn standing_by() -> Site {
    let site = site_with("hdd f0 f1", "--failover-node 1 --runtime uring");
    for words in [
        "pool create tank --hdd hdd",
        "pool create twain --hdd f0 f1",
        "failover enable twain",
        "failover demote twain",
    ] {
        site.run(words);
    }
    site
}

fn standby_without_a_disk(check: Check<'_>) {
    let (site, mut other) = (standing_by(), Site::new());
    other.start("--failover-node 2 --runtime uring");
    other.run(&format!("pool open {} {}", site.path("f0").display(), site.path("f1").display()));
    std::fs::remove_file(site.path("f1")).unwrap();
    check(&site);
}

fn neither_node_promoted(check: Check<'_>) {
    check(&standing_by());
}

fn hosts_with_one_identifier(check: Check<'_>) {
    let site = exporting("hdd", "--hdd hdd", "--runtime uring");
    let _hosts = ["nqn.2026-12.io.tierline:one", "nqn.2026-12.io.tierline:other"].map(|host| {
        let mut link = tierline_testbed::nvme::Link::open(
            tierline_testbed::tcp(site.target().address),
            Default::default(),
        );
        link.connect(crate::harness::NQN, host, tierline_nvme::command::ANY_CONTROLLER, 0).unwrap();
        link
    });
    site.logs("have one host identifier", 1);
    check(&site);
}
