//! Replicas, streams and holds, between real daemons.

use std::process::Stdio;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{MIB, Site, eventually};
use crate::remote::{PATIENCE, edge, first_byte, origin};

fn paired(invitation: &str) -> (Site, Site) {
    let (home, away) = (origin(), edge());
    away.run(&format!("peer join home {}", home.run(&format!("peer invite {invitation} --name away"))));
    (home, away)
}

fn can_write(site: &Site, offset: u64, byte: u8) -> bool {
    site.host().write(offset, &[byte; 4096]).is_ok()
}

/// Fills the first 8 MiB, and returns the last 128 KiB of that.
fn write_noise(site: &Site) -> Vec<u8> {
    let (mut host, mut noise) = (site.host(), vec![0; 1 << 17]);
    for piece in 0..64 {
        fastrand::fill(&mut noise);
        host.write(piece << 17, &noise).unwrap();
    }
    noise
}

#[test]
fn replica_takes_over_and_the_origin_follows_it_and_takes_over_again() {
    let (mut home, away) = paired("tank/db");
    away.run("replica create tank/db --from home:tank/db --keep 2 --wait");
    away.run("export create tank/db --any-host");
    assert!(can_write(&home, 0, 2) && !can_write(&away, 0, 9) && first_byte(&away, 0) == 1);
    home.run("volume resize tank/db --size 2GiB");
    away.run("replica update tank/db --wait");
    assert_eq!((first_byte(&away, 0), away.host().size_bytes()), (2, 2048 * MIB));
    assert!(away.documented_metrics().contains("replica_lag_seconds{"));
    let needed = eventually(|| Some(home.status().snapshots).filter(|all| all.len() == 1)).remove(0).name;
    home.refuses(&format!("snapshot delete tank/db@{needed} --yes"), "is needed by replica:away:tank/db");

    assert!(can_write(&home, 4096, 3));
    let address = home.status().node.peer[0];
    home.signal(Signal::KILL);
    away.run("replica promote tank/db");
    assert!(can_write(&away, 8192, 4));
    home.start(&format!("--peer {address} {PATIENCE}"));
    let connected = home.host();
    away.refuses("replica reverse tank/db --yes", "connected");
    drop(connected);
    assert!(away.run("replica reverse tank/db --force --dry-run").contains("discard 4.0 KiB"));
    away.run("replica reverse tank/db --force --yes --wait");
    assert_eq!([0, 4096, 8192].map(|offset| first_byte(&home, offset)), [2, 1, 4]);
    assert!(!can_write(&home, 0, 9) && home.run("snapshot list").contains("before-reversal"));

    home.run("replica promote tank/db");
    assert!(can_write(&home, 0, 5));
    away.run("replica reverse tank/db --force --yes --wait");
    assert!(first_byte(&away, 0) == 5 && !can_write(&away, 0, 9));
    away.run("replica delete tank/db");
    assert!(can_write(&away, 0, 6) && home.status().snapshots.iter().all(|it| it.holds.is_empty()));
    assert!(home.status().replicas.is_empty());
    away.run("replica create tank/db --from home:tank/db --existing --yes --dry-run");
}

#[test]
fn increment_shows_its_space_and_goes_on_at_once_after_the_replica_s_node_is_killed() {
    let (home, mut away) = paired("tank/db");
    away.run("replica create tank/db --from home:tank/db --every 1d --wait");
    write_noise(&home);
    away.run("replica set tank/db --rate-limit 512KiB");
    away.run("replica update tank/db");
    eventually(|| (away.status().pools[0].stats.receiving_bytes > 0).then_some(()));
    away.signal(Signal::KILL);
    away.start(PATIENCE);
    away.run("replica set tank/db --rate-limit 0");
    eventually(|| (away.status().snapshots.len() == 2).then_some(()));
    assert_eq!(away.status().pools[0].stats.receiving_bytes, 0);
}

#[test]
fn origins_of_a_group_move_only_together_and_keep_their_snapshots_when_the_peer_is_removed() {
    let (home, away) = (origin(), edge());
    home.run("volume create tank/log --size 64MiB");
    home.run("pool create spare --hdd malloc:2GiB");
    let join =
        || away.run(&format!("peer join home {}", home.run("peer invite tank/db tank/log --name away")));
    join();
    away.run("replica create tank/db tank/log --from home:tank/db home:tank/log --wait");
    home.refuses("volume move tank/log --to spare", "move them together");
    home.run("peer remove away");
    join();
    away.run("replica update tank/db --wait");
}

#[test]
fn first_copy_goes_on_after_a_kill_and_a_read_only_grant_allows_no_reversal() {
    let (mut home, away) = paired("tank/db --read-only");
    let noise = write_noise(&home);
    away.run("replica create tank/db --from home:tank/db --rate-limit 1MiB");
    eventually(|| (away.status().replicas[0].transferred_bytes >= 2 * MIB).then_some(()));
    let address = home.status().node.peer[0];
    home.signal(Signal::KILL);
    away.run("replica set tank/db --rate-limit 0");
    eventually(|| (!away.status().replicas[0].updating).then_some(()));
    home.start(&format!("--peer {address} {PATIENCE}"));
    away.run("replica update tank/db --wait");
    assert_eq!(away.status().replicas[0].transferred_bytes, 8 * MIB);
    away.run("export create tank/db --any-host");
    assert!(away.host().read(63 << 17, noise.len()).unwrap().bytes() == noise);
    away.run("replica promote tank/db");
    away.refuses("replica reverse tank/db --force --yes", "read-only");
}

#[test]
fn stream_goes_through_a_pipe_and_seeds_a_replica() {
    let (home, away) = paired("tank/db");
    home.run("snapshot create tank/db@one");
    assert!(can_write(&home, MIB, 2));
    home.run("snapshot create tank/db@two");
    let changes: Value =
        serde_json::from_str(&home.run("snapshot diff tank/db@one tank/db@two --json")).unwrap();
    assert_eq!(changes, json!([{ "offset": MIB, "length": 4096, "written": true }]));
    for words in ["tank/db@one --compress", "tank/db@two --from @one"] {
        let mut sender =
            home.command(&format!("snapshot send {words}")).stdout(Stdio::piped()).spawn().unwrap();
        let receiver =
            away.command("snapshot receive tank/db").stdin(sender.stdout.take().unwrap()).output().unwrap();
        assert!(sender.wait().unwrap().success() && receiver.status.success(), "{receiver:?}");
    }
    let whole = home.output("snapshot send tank/db@two").stdout;
    std::fs::write(away.path("short"), &whole[..whole.len() - 9]).unwrap();
    away.refuses("snapshot receive tank/other --input short", "cut short");
    assert_eq!(away.status().volumes.len(), 1);

    assert!(can_write(&home, 0, 3));
    away.run("replica create tank/db --from home:tank/db --existing --yes --wait");
    away.run("export create tank/db --any-host");
    assert_eq!([0, MIB, 7 * MIB].map(|offset| first_byte(&away, offset)), [3, 2, 1]);
    assert!(away.status().replicas[0].transferred_bytes <= 4096);
}

#[test]
fn cached_snapshot_is_held_and_a_cache_that_left_unheard_is_forgotten_alone() {
    let (mut home, away) = paired("tank/db");
    home.run("snapshot create tank/db@golden");
    away.run(&format!("peer join home {}", home.run("peer invite tank/db@golden --name away")));
    for (name, origin) in [("db", "db"), ("gone", "db"), ("image", "db@golden")] {
        away.run(&format!("volume create tank/{name} --origin home:tank/{origin}"));
    }
    eventually(|| {
        (home.status().links.cached_elsewhere.len() >= 2 && !home.status().snapshots[0].holds.is_empty())
            .then_some(())
    });
    home.refuses("snapshot delete tank/db@golden --yes", "is needed by cache:away:tank/image");
    let address = home.status().node.peer[0];
    home.signal(Signal::TERM);
    ["gone", "image"].iter().for_each(|name| _ = away.run(&format!("volume delete tank/{name} --yes")));
    home.start(&format!("--peer {address} {PATIENCE}"));
    for name in ["gone", "image"] {
        eventually(|| {
            home.output(&format!("peer remove away --cache tank/{name}")).status.success().then_some(())
        });
    }
    home.run("snapshot delete tank/db@golden --yes");
    eventually(|| (home.status().links.cached_elsewhere.len() == 1).then_some(()));
    away.run("export create tank/db --any-host");
    assert_eq!(first_byte(&away, 0), 1);
}
