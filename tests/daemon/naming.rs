//! Renaming, labels, and what is said of clones.

use rustix::process::Signal;
use tierline::api::types::{Authentication, VolumeStatus};

use crate::harness::{MIB, Site, eventually};
use crate::remote::{edge, first_byte, origin};

fn volume(site: &Site, name: &str) -> VolumeStatus {
    serde_json::from_str(&site.run(&format!("volume show {name} --json"))).unwrap()
}

#[test]
fn renamed_volume_keeps_its_host_and_its_labels_outlast_a_crash_and_a_move() {
    let mut site = Site::exporting(256 * MIB);
    let mut host = site.host();
    host.write(0, &[1; 4096]).unwrap();
    site.run("volume set tank/db --label app=shop --label old=1 --comment <b>orders</b>");
    site.run("snapshot create tank/db@one --label release=7");
    site.run("volume clone tank/db@one tank/test");
    site.run("volume rename tank/db tank/orders");
    site.run("snapshot rename tank/orders@one tank/orders@first");
    host.write(0, &[2; 4096]).unwrap();
    site.run("volume set tank/orders --remove-label old");
    site.refuses(&format!("volume set tank/orders --comment {}", "x".repeat(1025)), "up to 1024 bytes");
    site.signal(Signal::KILL);
    site.start("");

    assert_eq!(volume(&site, "tank/test").parent.as_deref(), Some("tank/orders@first"));
    let shown = site.run("volume show tank/orders");
    assert!(
        ["app=shop", "<b>orders</b>", "tank/test", "release=7"].iter().all(|it| shown.contains(it)),
        "{shown}"
    );
    site.run("pool create zoo --hdd malloc:128MiB");
    site.run("volume move tank/orders --to zoo --wait");
    let moved = volume(&site, "zoo/orders").annotation;
    assert_eq!((Vec::from_iter(moved.labels.into_keys()), first_byte(&site, 0)), (vec!["app".into()], 2));
    assert_eq!(site.status().snapshots[0].annotation.labels["release"], "7");
}

#[test]
fn renamed_volume_stays_cached_and_replicated_and_is_taken_from_a_peer_by_its_new_name() {
    let (home, away) = (origin(), edge());
    away.run(&format!("peer join home {}", home.run("peer invite tank/db --name away")));
    away.run("volume create tank/db --origin home:tank/db");
    away.run("export create tank/db --any-host");
    away.run("replica create tank/copy --from home:tank/db --wait");
    home.run("volume rename tank/db tank/orders");
    home.host().write(0, &[7; 4096]).unwrap();
    assert_eq!(first_byte(&away, 0), 7);
    away.run("replica update tank/copy --wait");
    away.refuses("volume rename tank/copy tank/other", "is a replica");
    away.run("export delete tank/db");
    assert!(away.run("volume delete tank/db --dry-run").contains("all of whose data stays in home:tank/db"));
    home.run("peer remove away --volume tank/orders");
    assert!(home.status().links.peers[0].may_cache.is_empty());
}

#[test]
fn renamed_snapshot_leaves_its_schedule() {
    let site = Site::exporting(256 * MIB);
    site.run("snapshot schedule tank/db --every 1h --keep 1");
    let name = eventually(|| site.status().snapshots.pop()).name;
    site.run(&format!("snapshot rename tank/db@{name} kept"));
    let status = site.status();
    assert!(
        status.snapshots[0].name == "kept" && status.schedules[0].snapshots < status.snapshots.len() as u64
    );
}

#[test]
fn dry_runs_name_clones_and_hosts_and_the_data_that_only_a_clone_has() {
    let site = Site::exporting(256 * MIB);
    let mut host = site.host();
    host.write(0, &[1; 1 << 17]).unwrap();
    site.run("snapshot create tank/db@one");
    site.run("volume clone tank/db@one tank/test");
    site.run("volume clone tank/db tank/live");
    host.write(0, &[2; 1 << 17]).unwrap();
    let says = |words: &str, part: &str| {
        let report = site.run(&format!("{words} --dry-run"));
        assert!(report.contains(part), "{report}");
    };
    says("snapshot delete tank/db@one", "keep the clone tank/test");
    says("snapshot rollback tank/db@one --force", "the connected host nqn.");
    says("export delete tank/db", "the connected host nqn.");
    assert_eq!(site.status().snapshots.len(), 1);
    site.run("snapshot delete tank/db@one --yes --wait");
    site.run("volume delete tank/live --yes --wait");
    says("volume delete tank/test", "tank/test, which holds 128.0 KiB, and free 128.0 KiB");
}

#[test]
fn host_that_gets_a_new_secret_keeps_its_target_secret() {
    let site = Site::exporting(256 * MIB);
    for name in ["first", "second", "target"] {
        std::fs::write(site.path(name), format!("the-{name}-secret")).unwrap();
    }
    let add = "export add-host tank/db iqn.2026-12.com.example:a --restrict --secret-file";
    site.run(&format!("{add} first --target-secret-file target"));
    site.run(&format!("{add} second"));
    assert_eq!(site.status().exports[0].hosts[0].authentication, Authentication::Mutual);
}
