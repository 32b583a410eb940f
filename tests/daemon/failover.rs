//! A pair of daemons on the same files. Nothing decides for them, so the tests promote and demote.

use std::net::{SocketAddr, TcpListener};

use rustix::process::Signal;
use tierline::api::types::{FailoverRole, FailoverStatus};
use tierline_nvme::Status;
use tierline_nvme::command::opcode;
use tierline_testbed::iscsi::{self, Failed};
use tierline_testbed::nvme::{command, sectors};

use crate::harness::{MIB, Site, eventually, has_spdk_target};
use crate::remote::{PATIENCE, edge, first_byte};

const STANDBY: Failed = Failed::Check(0x2, 0x040b);

pub struct Pair {
    pub nodes: [Site; 2],
    /// Where they listen for peers. No other test uses their address.
    peers: [SocketAddr; 2],
}

impl Pair {
    /// The first serves `tank/db`.
    pub fn new(pool_flags: &str) -> Self {
        let ip = format!("127.{}.{}.{}:0", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        let peers = [(); 2].map(|()| TcpListener::bind(&ip).unwrap()).map(|it| it.local_addr().unwrap());
        let mut pair = Self { nodes: [Site::new(), Site::new()], peers };
        for node in 0..2 {
            pair.start(node);
            std::fs::write(pair.nodes[node].path("key"), "open sesame").unwrap();
        }
        let [first, second] = &pair.nodes;
        ["h0", "h1", "s0", "s1"].iter().for_each(|name| first.sparse(name, 96 * MIB));
        first.export(&format!("--hdd h0 h1 --cache s0 s1 {pool_flags}"));
        let devices = ["h0", "h1", "s0", "s1"].map(|name| first.path(name).display().to_string()).join(" ");
        second.refuses(&format!("failover join {devices} {pool_flags}"), "does not fail over");
        first.run("failover enable tank");
        second.run(&format!("failover join {devices} {pool_flags}"));
        pair
    }

    pub fn start(&mut self, node: usize) {
        let (own, partner, number) = (self.peers[node], self.peers[1 - node], node + 1);
        // SPDK's own target cannot stand by.
        let runtime = if has_spdk_target() { "--runtime spdk" } else { "" };
        self.nodes[node].start(&format!(
            "--failover-node {number} --peer {own} --failover-partner {partner} {PATIENCE} {runtime}"
        ));
    }

    fn switch_to(&self, node: usize) {
        self.nodes[1 - node].run("failover demote tank");
        self.nodes[node].run("failover promote tank");
    }
}

fn await_role(site: &Site, role: FailoverRole) -> FailoverStatus {
    eventually(|| site.status().failover.pop().filter(|it| it.role == role))
}

#[test]
fn nvme_host_keeps_both_controllers_and_is_told_which_path_works() {
    let pair = Pair::new("");
    let mut paths = pair.nodes.each_ref().map(|site| site.queues(1));
    let identities = paths
        .each_mut()
        .map(|(admin, _)| admin.call(command(opcode::IDENTIFY, 0, [1, 0, 0], 4096), &[]).unwrap().1);
    assert!(identities[0][78..80] != identities[1][78..80] && identities[0][4..77] == identities[1][4..77]);
    for (admin, _) in &mut paths {
        admin.call(command(opcode::SET_FEATURES, 0, [0x0b, 1 << 11, 0], 0), &[]).unwrap();
    }
    pair.nodes[1].refuses("failover promote tank", "in use");
    pair.nodes[1].refuses("volume create tank/more --size 1MiB", "only stands by");
    for (byte, active) in [(1, 0), (2, 1), (3, 0)] {
        if byte > 1 {
            pair.switch_to(active);
        }
        for (node, (admin, io)) in paths.iter_mut().enumerate() {
            if byte > 1 {
                assert_eq!(
                    admin.call(command(opcode::ASYNC_EVENT_REQUEST, 0, [0; 3], 0), &[]).unwrap().0,
                    0x0c_0302
                );
            }
            let log =
                admin.call(command(opcode::GET_LOG_PAGE, 0, [0x0c | 12 << 16, 0, 0], 52), &[]).unwrap().1;
            assert_eq!((log[32], log[48]), (if node == active { 1 } else { 3 }, 1));
            let read = io.call(sectors(opcode::READ, 0, 1), &[]).map(|(_, data)| data[0]);
            assert_eq!(read, if node == active { Ok(byte - 1) } else { Err(Status::PATH_INACCESSIBLE) });
        }
        paths[active].1.call(sectors(opcode::WRITE, 0, 1), &[byte; 512]).unwrap();
        assert_eq!(
            paths[1 - active].1.call(sectors(opcode::WRITE, 0, 1), &[9; 512]),
            Err(Status::PATH_INACCESSIBLE)
        );
    }
    assert!(pair.nodes[1].documented_metrics().contains("tierline_failover_ready{aggr=\"tank\"} 1"));
}

#[test]
fn scsi_host_registers_by_the_standby_and_its_reservation_follows_the_pool() {
    let pair = Pair::new("");
    let [mut first, mut second] =
        [0, 1].map(|node| pair.nodes[node].initiator(node as u64 + 1).logged_in(""));
    let (read, groups) = (iscsi::sectors(0x28, 0, 1), [0xa3, 0x0a, 0, 0, 0, 0, 0, 0, 0, 28, 0, 0]);
    assert_eq!(second.insist(&read, &[]), Err(STANDBY));
    first.insist(&read, &[]).unwrap();
    for host in [&mut first, &mut second] {
        host.reservation(0, 0, [0, 7]).unwrap();
        let states = host.call(&groups, &[]).unwrap();
        assert_eq!([states[4], states[7], states[16], states[19]], [0, 1, 2, 2]);
    }
    second.reservation(1, 5, [7, 0]).unwrap();
    let write = iscsi::sectors(0x2a, 0, 1);
    let stranger = |node: usize| pair.nodes[node].initiator(9).logged_in("").insist(&write, &[9; 512]);
    assert_eq!(stranger(0), Err(Failed::Conflict));

    pair.switch_to(1);
    for host in [&mut first, &mut second] {
        assert_eq!(host.call(&read, &[]), Err(Failed::Check(0x6, 0x2a06)));
    }
    assert_eq!(
        [first.call(&write, &[1; 512]), second.call(&write, &[2; 512])],
        [Err(STANDBY), Ok(Vec::new())]
    );
    assert_eq!((stranger(1), first_byte(&pair.nodes[1], 0)), (Err(Failed::Conflict), 2));
}

#[test]
fn standby_follows_exports_and_devices_and_a_node_that_restarts_opens_nothing() {
    let mut pair = Pair::new("--key-file key");
    let [first, second] = &pair.nodes;
    first.host().write(0, &[5; 512]).unwrap();
    first.sparse("new", 96 * MIB);
    first.run("device replace tank h0 new --wait");
    first.run("volume resize tank/db --size 2GiB");
    eventually(|| (second.host().size_bytes() == 2048 * MIB).then_some(()));
    eventually(|| await_role(second, FailoverRole::Standby).holder);

    pair.nodes[0].signal(Signal::KILL);
    assert_eq!(pair.nodes[0].run("failover role tank"), "stopped\n");
    pair.start(0);
    let [first, second] = &pair.nodes;
    eventually(|| await_role(first, FailoverRole::Unready).reason.filter(|it| it.contains("locked")));
    second.run("failover promote tank");
    assert_eq!((first_byte(second, 0), second.run("failover role tank")), (5, "active\n".into()));
    assert!(
        second.status().pools[0].devices().all(|it| it.state == tierline::api::types::DeviceState::Online)
    );
    first.run("pool unlock tank --key-file key");
    await_role(first, FailoverRole::Standby);
    let mut host = first.host();
    second.run("export delete tank/db");
    eventually(|| first.status().failover[0].hosts.is_empty().then_some(()));
    assert!(host.read(0, 512).is_err());

    second.run("failover disable tank");
    await_role(first, FailoverRole::Unready);
    first.run("pool release tank");
    assert!(first.status().failover.is_empty());
}

#[test]
fn peers_replicas_and_schedules_follow_the_pool() {
    let (pair, away) = (Pair::new("--key-file key"), edge());
    let [first, second] = &pair.nodes;
    first.run("snapshot schedule tank/db --every 1h --keep 2");
    second.refuses("peer remove away", "only stands by");
    away.run(&format!("peer join home {}", first.run("peer invite tank/db --name away")));
    away.run("replica create tank/db --from home:tank/db --wait");
    eventually(|| second.run("peer status").contains("away").then_some(()));
    let seed = std::fs::read_to_string(first.state_dir().join("peers.json")).unwrap();
    let seed = serde_json::from_str::<serde_json::Value>(&seed).unwrap()["seed"].as_str().unwrap().to_owned();
    let head = &std::fs::read(first.path("h0")).unwrap()[..MIB as usize];
    assert!(!head.windows(seed.len()).any(|window| window == seed.as_bytes()));

    pair.switch_to(1);
    second.host().write(0, &[6; 512]).unwrap();
    away.run("replica update tank/db --wait");
    away.run("export create tank/db --any-host");
    assert_eq!((first_byte(&away, 0), second.status().schedules.len()), (6, 1));
    second.run("peer remove away");
    eventually(|| (!first.run("peer status").contains("away")).then_some(()));
}

#[test]
fn nodes_with_one_number_do_not_pair() {
    let (pair, mut twin) = (Pair::new(""), Site::new());
    twin.start("--failover-node 1 --runtime uring");
    let devices = ["h0", "h1", "s0", "s1"].map(|name| pair.nodes[0].path(name).display().to_string());
    let mut link =
        tierline_testbed::nvme::Link::open(tierline_testbed::tcp(twin.target().address), Default::default());
    let connected = link.connect(
        crate::harness::NQN,
        tierline_testbed::HOST_NQN,
        tierline_nvme::command::ANY_CONTROLLER,
        0,
    );
    assert_eq!(connected, Err(Status::CONNECT_CONTROLLER_BUSY));
    twin.refuses(&format!("failover join {}", devices.join(" ")), "both nodes have the number 1");
}

#[test]
fn node_that_has_only_half_of_each_mirror_does_not_take_over() {
    let pair = Pair::new("");
    let [first, second] = &pair.nodes;
    first.host().write(0, &[5; 512]).unwrap();
    first.run("failover demote tank");
    let hide = |name: &str| std::fs::rename(first.path(name), second.path(name)).unwrap();
    let show = |name: &str| std::fs::rename(second.path(name), first.path(name)).unwrap();
    hide("h1");
    await_role(second, FailoverRole::Impaired);
    second.run("failover promote tank --dry-run");
    hide("h0");
    eventually(|| {
        await_role(second, FailoverRole::Unready).reason.filter(|it| it.contains("cannot do without"))
    });
    show("h0");
    hide("s1");
    eventually(|| await_role(second, FailoverRole::Unready).reason.filter(|it| it.contains("later writes")));
    for flag in ["", "--dry-run"] {
        second
            .refuses(&format!("failover promote tank {flag}"), "where the other node may have later writes");
    }
    second.run(&format!(
        "pool open {} {} --degraded",
        first.path("h0").display(),
        first.path("s0").display()
    ));
    assert_eq!(first_byte(second, 0), 5);

    // Now the devices themselves say that the other halves have failed.
    second.run("failover demote tank");
    await_role(first, FailoverRole::Standby);
    first.run("failover promote tank");
}

#[test]
fn node_that_has_lost_its_number_opens_nothing_and_can_be_demoted() {
    let mut pair = Pair::new("");
    let first = &mut pair.nodes[0];
    first.signal(Signal::TERM);
    first.start("");
    eventually(|| await_role(first, FailoverRole::Unready).reason.filter(|it| it.contains("failover_node")));
    first.refuses("failover promote tank", "set `failover_node`");
    assert!(first.run("export list").contains("stands by"));
    first.run("pool open h0 h1 s0 s1");
    assert_eq!(first.run("failover role tank"), "active\n");
    first.run("failover demote tank");
    pair.nodes[1].run("failover promote tank");
}

#[test]
fn failed_device_does_not_keep_a_name_that_a_sound_one_has_taken() {
    let pair = Pair::new("");
    let [first, second] = &pair.nodes;
    first.run("device fail tank h0");
    first.run("failover demote tank");
    std::fs::rename(first.path("h1"), first.path("h0")).unwrap();
    second.run("failover promote tank");
    let (status, path) = (second.status(), first.path("h0").display().to_string());
    assert_eq!(status.pools[0].hdd, [format!("{path}(formerly)"), path]);
}
