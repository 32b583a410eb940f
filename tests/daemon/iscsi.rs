//! iSCSI hosts, well and badly behaved.

use tierline_testbed::iscsi::{Failed, Initiator, sectors, stage};
use tierline_testbed::{IQN, Wire, tcp};

use crate::harness::{MIB, Site, eventually};

const READ: u8 = 0x28;
const WRITE: u8 = 0x2a;

#[test]
fn host_discovers_every_portal_and_logs_in_over_ipv6() {
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    }
    let mut site = Site::new();
    site.start("--iscsi [::1]:0");
    site.export("--hdd malloc:64MiB");
    let [four, six] = site.status().node.iscsi[..] else { panic!() };
    let mut discoverer = Initiator::new(tcp(six), 1);
    discoverer.begin(stage::END_LOGIN, "SessionType=Discovery").unwrap();
    let portal = |address| format!("TargetAddress={address},1");
    assert_eq!(discoverer.targets(), [format!("TargetName={IQN}"), portal(six), portal(four)]);
    Initiator::new(tcp(six), 1).logged_in("").call(&sectors(WRITE, 1, 4096), &vec![5; 2 << 20]).unwrap();
    assert_eq!(site.host().read(2 * MIB, 1024).unwrap().bytes(), [[5; 512], [0; 512]].concat());
}

#[test]
fn host_that_stops_reading_or_vanishes_mid_write_holds_up_no_other() {
    let site = Site::exporting(256 * MIB);
    let [mut stalled, mut vanishing] = [1, 2].map(|isid| site.initiator(isid).logged_in(""));
    for (host, opcode, flags) in [(&mut stalled, READ, 0xc0), (&mut vanishing, WRITE, 0xa0)] {
        for _ in 0..64 {
            let command = host.command(&sectors(opcode, 0, 2048), flags, 1 << 20);
            host.send(command, &[]);
        }
    }
    drop(vanishing);
    // A login and a reservation each wait for the writes in flight.
    let mut other = site.initiator(3).logged_in("");
    other.reservation(0, 0, [0, 1]).unwrap();
    other.call(&sectors(WRITE, 0, 1), &[3; 512]).unwrap();
    (0..64).for_each(|_| assert_eq!(stalled.outcome(&[]).unwrap().len(), 1 << 20));
}

#[test]
fn logins_beyond_the_limit_are_refused_while_sessions_go_on() {
    let site = Site::exporting(256 * MIB);
    let (mut established, address) = (site.initiator(1).logged_in(""), site.status().node.iscsi[0]);
    let silent: Vec<_> = (0..256).map(|_| tcp(address)).collect();
    assert!(tcp(address).receive().is_empty());
    site.logs("256 logins in progress from its address", 1);
    established.call(&sectors(READ, 0, 1), &[]).unwrap();
    drop(silent);
    eventually(|| site.initiator(2).begin(stage::END_LOGIN, "").ok());
}

#[test]
fn full_pool_says_so_and_unmapping_makes_room() {
    let site = Site::exporting(32 * MIB);
    let mut host = site.initiator(1).logged_in("");
    let write =
        |host: &mut Initiator<_>, piece: u32| host.call(&sectors(WRITE, piece * 128, 128), &[7; 65_536]);
    assert_eq!((0..1024).find_map(|piece| write(&mut host, piece).err()), Some(Failed::Check(7, 0x2707)));
    host.call(
        &sectors(0x42, 0, 24),
        [22 << 48 | 16 << 32, 0, 8192 << 32].map(u64::to_be_bytes).as_flattened(),
    )
    .unwrap();
    write(&mut host, 1000).unwrap();
}
