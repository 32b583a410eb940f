//! Remote caches, between real daemons.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use tierline::api::types::RemoteCacheStatus;
use tierline_nvme::Status;
use tierline_policies::remote::LinkState;
use tierline_testbed::iscsi::{Failed, sectors};

use crate::harness::{MIB, Site, eventually, has_spdk_target};

pub const PATIENCE: &str = "--peer-disconnect-after 4s --peer-give-up-after 6";

/// With the volume `tank/db`, whose first 8 MiB are ones.
pub fn origin() -> Site {
    let mut site = Site::new();
    site.start(&format!("--peer 127.0.0.1:0 {PATIENCE}"));
    site.sparse("hdd", 256 * MIB);
    site.sparse("ssd", 64 * MIB);
    site.export("--hdd hdd --cache ssd");
    let mut host = site.host();
    (0..64).for_each(|piece| host.write(piece << 17, &[1; 1 << 17]).unwrap());
    site
}

/// With an empty pool `tank`.
pub fn edge() -> Site {
    let mut site = Site::new();
    site.start(PATIENCE);
    site.sparse("hdd", 256 * MIB);
    site.sparse("ssd", 64 * MIB);
    site.run("pool create tank --hdd hdd --cache ssd");
    site
}

/// It has `name` as its own `tank/db`.
fn cache_of(origin: &Site, name: &str) -> Site {
    let edge = edge();
    edge.run(&format!("peer join home {}", origin.run(&format!("peer invite {name} --name edge"))));
    edge.run(&format!("volume create tank/db --origin home:{name}"));
    edge.run("export create tank/db --any-host");
    link_is(&edge, LinkState::Connected);
    edge
}

fn link_is(edge: &Site, state: LinkState) -> RemoteCacheStatus {
    eventually(|| edge.status().links.remote_caches.pop().filter(|cache| cache.status.state == state))
}

pub fn first_byte(site: &Site, offset: u64) -> u8 {
    site.host().read(offset, 4096).unwrap().bytes()[0]
}

#[test]
fn cache_sees_each_write_and_stays_warm_when_either_daemon_is_killed() {
    let mut origin = origin();
    let mut edge = cache_of(&origin, "tank/db");
    let (address, [ours, theirs]) =
        (origin.status().node.peer[0], [&origin, &edge].map(|it| it.status().volumes));
    assert!(ours.len() == 1 && ours[0].size_bytes == theirs[0].size_bytes && ours[0].uuid != theirs[0].uuid);
    assert_eq!(first_byte(&edge, 0), 1);
    origin.host().write(0, &[2; 4096]).unwrap();
    edge.host().write(4096, &[3; 4096]).unwrap();
    assert_eq!([first_byte(&edge, 0), first_byte(&origin, 4096), first_byte(&edge, 9 * MIB)], [2, 3, 0]);
    assert!(edge.run("volume prepopulate tank/db --length 8MiB --wait").contains("prepopulated 8.0 MiB"));
    let labels = r#"{aggr="tank",volume="db",peer="home""#;
    let metrics = edge.documented_metrics();
    for (name, value) in
        [("blocks_requested", 3), ("blocks_retrieved", 2048), ("forwarded_writes", 1), ("invalidations", 2)]
    {
        assert!(
            metrics.contains(&format!("remote_cache_{name}_total{labels}}} {value}\n")),
            "{name}: {metrics}"
        );
    }
    assert!(
        metrics.contains(&format!(r#"link_state{labels},state="connected"}} 1"#))
            && metrics.contains(r#"source="origin"} 3"#)
    );
    assert!(
        origin.documented_metrics().contains("origin_recalls_total")
            && origin.run("peer status").contains("edge:tank/db")
    );

    // A write makes the fills before it durable.
    edge.host().write(4096, &[3; 4096]).unwrap();
    origin.signal(Signal::KILL);
    link_is(&edge, LinkState::Disconnected);
    assert_eq!(edge.host().read(0, 512).unwrap_err().downcast_ref(), Some(&Status::NAMESPACE_NOT_READY));
    edge.run("volume set tank/db --on-disconnect serve");
    assert_eq!(first_byte(&edge, 0), 2);
    assert!(
        edge.run("peer status").contains("cannot reach home")
            && edge.run("events").contains("remote.disconnected")
    );
    edge.signal(Signal::KILL);
    origin.start(&format!("--peer {address} {PATIENCE}"));
    origin.host().write(8192, &[4; 4096]).unwrap();
    edge.start(PATIENCE);
    assert_eq!([0, 4096, 8192, 7 * MIB].map(|offset| first_byte(&edge, offset)), [2, 3, 4, 1]);
    assert_eq!(link_is(&edge, LinkState::Connected).status.stats.blocks_retrieved, 1);

    origin.run("volume resize tank/db --size 2GiB");
    eventually(|| (edge.host().size_bytes() == 2048 * MIB).then_some(()));
    edge.refuses("volume resize tank/db --size 3GiB", "do that at its origin");
    edge.refuses("snapshot create tank/db@now", "do that at its origin");
    [&origin, &edge].iter().for_each(|site| _ = site.run("export delete tank/db"));
    origin.refuses("volume delete tank/db --yes", "has remote caches");
    edge.run("volume delete tank/db --yes");
    origin.run("volume delete tank/db --yes");
}

#[test]
fn reservation_made_at_one_site_fences_the_hosts_of_all() {
    const EXCLUSIVE_ACCESS: u8 = 3;
    let origin = origin();
    let (one, other) = (cache_of(&origin, "tank/db"), cache_of(&origin, "tank/db"));
    let mut hosts: Vec<_> = [&one, &other, &origin]
        .iter()
        .zip(1..)
        .map(|(site, isid)| site.initiator(isid).logged_in(""))
        .collect();
    let (read, swap) = (sectors(0x28, 0, 1), [0x89, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]);
    let swaps: Vec<_> =
        hosts.iter_mut().map(|host| host.call(&swap, &[[1; 512], [2; 512]].concat()).is_ok()).collect();
    assert_eq!(swaps, [true, false, false]);
    for holder in 0..3 {
        let (key, victim) = (holder as u64 + 1, holder as u64);
        hosts[holder].reservation(0, 0, [0, key]).unwrap();
        hosts[holder].reservation(if holder == 0 { 1 } else { 4 }, EXCLUSIVE_ACCESS, [key, victim]).unwrap();
        for (number, host) in hosts.iter_mut().enumerate() {
            assert_eq!(
                host.insist(&read, &[]),
                if number == holder { Ok(vec![2; 512]) } else { Err(Failed::Conflict) }
            );
        }
        for site in [&one, &other, &origin] {
            assert_eq!(
                site.host().read(0, 512).unwrap_err().downcast_ref(),
                Some(&Status::RESERVATION_CONFLICT)
            );
        }
    }
    hosts[2].reservation(3, 0, [3, 0]).unwrap();
    let (_admin, mut host) = one.queues(1);
    // SPDK would decide for itself.
    let registered =
        host.reservation(tierline_nvme::command::opcode::RESERVATION_REGISTER, 3 << 30, [0, 7]).is_ok();
    assert_eq!([registered, !origin.status().volumes[0].reservations.is_empty()], [!has_spdk_target(); 2]);
}

#[test]
fn spent_token_unpaired_node_and_volume_that_was_not_granted_are_refused() {
    let (origin, edge) = (origin(), edge());
    origin.run("volume create tank/other --size 1GiB");
    edge.refuses("peer invite tank/db", "--peer");
    let (stale, token) = (
        origin.run("peer invite tank/other --expires 1s"),
        origin.run("peer invite tank/db --read-only --name edge"),
    );
    assert_eq!(token.split_whitespace().count(), 1);
    edge.refuses(&format!("peer join home {}", &token[..token.len() - 5]), "not all of one");
    std::thread::sleep(std::time::Duration::from_secs(1));
    edge.refuses(&format!("peer join home {stale}"), "has expired");
    let mut impostor = Site::new();
    impostor.start("--peer 127.0.0.1:0");
    edge.refuses(
        &format!("peer join home {token} --address {}", impostor.status().node.peer[0]),
        "another node answers",
    );
    edge.run(&format!("peer join home {token}"));
    for site in [&edge, &impostor] {
        site.refuses(&format!("peer join home {token}"), "has been used");
    }
    let mut stranger = TcpStream::connect(origin.status().node.peer[0]).unwrap();
    stranger.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    assert!(stranger.read_to_end(&mut Vec::new()).unwrap_or(0) < 16);

    for name in ["tank/other", "tank/none"] {
        edge.refuses(&format!("volume create tank/db --origin home:{name}"), "has not been granted");
    }
    edge.run("volume create tank/db --origin home:tank/db");
    edge.run("export create tank/db --any-host");
    assert_eq!(first_byte(&edge, 0), 1);
    assert_eq!(edge.host().write(0, &[2; 512]).unwrap_err().downcast_ref(), Some(&Status::WRITE_PROTECTED));
    for (removal, reason) in [("--volume tank/db", "has not been granted"), ("", "not paired")] {
        origin.run(&format!("peer remove edge {removal}"));
        assert!(origin.status().links.cached_elsewhere.is_empty());
        eventually(|| link_is(&edge, LinkState::Disconnected).error.filter(|error| error.contains(reason)));
        edge.refuses("volume create tank/new --origin home:tank/db", reason);
    }
    let secret = &token.trim()[60..90];
    for site in [&origin, &edge] {
        let book = site.state_dir().join("peers.json");
        assert_eq!(book.metadata().unwrap().permissions().mode() & 0o077, 0);
        assert!(
            !(site.log() + &site.run("status --json") + &std::fs::read_to_string(book).unwrap())
                .contains(secret)
        );
    }
    assert!(origin.run("events").contains("peer.refused"));
}

#[test]
fn cache_of_a_snapshot_boots_without_its_origin_and_one_that_stops_gives_up_its_lease() {
    let mut origin = origin();
    origin.run("snapshot create tank/db@gold");
    let (mut golden, mut live) = (cache_of(&origin, "tank/db@gold"), cache_of(&origin, "tank/db"));
    assert_eq!(origin.status().links.cached_elsewhere.len(), 2);
    golden.run("volume prepopulate tank/db --wait");
    live.run("volume set tank/db --cache-size 4MiB");
    // A change that is refused in part is not made at all.
    live.refuses("volume set tank/db --cache-size 64MiB --reserve-space", "reserves no space");
    live.refuses("volume prepopulate tank/db --wait", "raise its --cache-size");
    assert!(live.signal(Signal::TERM).success());
    assert_eq!(origin.status().links.cached_elsewhere[0].status.state, LinkState::Disconnected);
    origin.host().write(0, &[2; 4096]).unwrap();
    assert!(origin.signal(Signal::TERM).success() && golden.signal(Signal::TERM).success());
    golden.start("");
    assert_eq!([0, 7 * MIB, 900 * MIB].map(|offset| first_byte(&golden, offset)), [1, 1, 0]);
}
