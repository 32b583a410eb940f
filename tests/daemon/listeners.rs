//! Where the daemon listens, and what it tells hosts of that.

use std::net::{SocketAddr, TcpListener};

use tierline_nvme::DISCOVERY_NQN;
use tierline_nvme::command::{ANY_CONTROLLER, opcode};
use tierline_perf::host::{Host, Target};
use tierline_testbed::nvme::{Link, command};
use tierline_testbed::{HOST_NQN, tcp};

use crate::harness::{NQN, Site, has_spdk_target};

#[test]
fn absent_address_is_a_warning_and_both_wildcards_share_a_port_and_admit_hosts() {
    let Ok(port) = TcpListener::bind("[::]:0").map(|it| it.local_addr().unwrap().port()) else {
        return eprintln!("skipped: the kernel has no IPv6");
    };
    let mut site = Site::new();
    site.start(&format!("--nvme 192.0.2.77:4420 --nvme 0.0.0.0:{port} --nvme [::]:{port}"));
    assert!(site.status().node.warnings.iter().any(|it| it.contains("192.0.2.77")));
    site.export("--hdd malloc:64MiB");
    let has_loopback = |ip: &&str| TcpListener::bind(format!("{ip}:0")).is_ok();
    for ip in ["127.0.0.1", "[::1]"].into_iter().filter(has_loopback) {
        let address: SocketAddr = format!("{ip}:{port}").parse().unwrap();
        Host::connect(&Target::new(address, NQN)).unwrap().read(0, 512).unwrap();
    }
}

#[test]
fn discovery_gives_the_advertised_address() {
    let mut site = Site::new();
    site.refuses("serve --advertise 127.0.0.1:1=203.0.113.9:2", "no --nvme or --iscsi names it");
    site.start("--advertise 127.0.0.1:0=203.0.113.9:14420");
    site.export("--hdd malloc:64MiB");
    let mut initiator = site.initiator(1);
    initiator.begin(tierline_testbed::iscsi::stage::END_LOGIN, "SessionType=Discovery").unwrap();
    assert!(initiator.targets().iter().any(|it| it.ends_with("203.0.113.9:14420,1")));
    if !has_spdk_target() {
        let mut admin = Link::open(tcp(site.target().address), Default::default());
        admin.connect(DISCOVERY_NQN, HOST_NQN, ANY_CONTROLLER, 0).unwrap();
        admin.configure(1);
        let (_, log) =
            admin.call(command(opcode::GET_LOG_PAGE, 0, [0x70 | 511 << 16, 0, 0], 2048), &[]).unwrap();
        assert!(log[1024 + 32..].starts_with(b"14420 ") && log[1024 + 512..].starts_with(b"203.0.113.9 "));
    }
}

#[test]
fn thin_volume_reports_what_is_written() {
    let site = Site::exporting(64 << 20);
    site.host().write(1 << 20, &[1; 8192]).unwrap();
    let namespace = site.host().namespace;
    assert!(has_spdk_target() || (namespace.used.get(), namespace.features & 1) == (16, 1));
}
