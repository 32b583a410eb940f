//! Pools that move between daemons, and what the daemons report of it.

use std::os::unix::fs::FileExt;

use rustix::process::Signal;
use tierline::api::types::{Event, PoolState, Severity};

use crate::harness::{MIB, Site, eventually};

fn devices_of(site: &Site) -> String {
    format!("{} {}", site.path("hdd").display(), site.path("ssd").display())
}

fn events(site: &Site, flags: &str) -> Vec<Event> {
    serde_json::from_str(&site.run(&format!("events --json {flags}"))).unwrap()
}

#[test]
fn released_pool_is_checked_and_opened_elsewhere_with_the_same_identities() {
    let (mut first, second) = (Site::exporting(256 * MIB), Site::started());
    let (devices, mut host) = (devices_of(&first), first.host());
    host.write(512, &[9; 1024]).unwrap();
    first.refuses(&format!("check {devices}"), "is in use");
    first.run("pool release tank");
    assert!(host.read(512, 1024).is_err());
    first.refuses("pool release tank", "there is no pool");

    let contents = || ["hdd", "ssd"].map(|name| std::fs::read(first.path(name)).unwrap());
    let before = contents();
    assert!(second.run(&format!("check {devices}")).contains("Its metadata is sound."));
    assert!(contents() == before);

    second.run(&format!("pool open {devices}"));
    let mut moved = second.host();
    assert_eq!(moved.read(512, 1024).unwrap().bytes(), [9; 1024]);
    assert_eq!(
        (moved.namespace.nguid, moved.controller.serial),
        (host.namespace.nguid, host.controller.serial)
    );
    first.signal(Signal::TERM);
    first.start("");
    assert!(first.status().pools.is_empty());
}

#[test]
fn node_does_not_take_back_unasked_what_another_has_had() {
    let (mut first, mut second) = (Site::exporting(256 * MIB), Site::started());
    first.signal(Signal::TERM);
    second.run(&format!("pool open {}", devices_of(&first)));
    second.signal(Signal::TERM);
    first.start("");
    let pool = &first.status().pools[0];
    assert!(pool.state == PoolState::Unavailable && pool.notes[0].contains("has taken the pool over"));
    first.run("pool open hdd ssd");
    first.host().read(0, 512).unwrap();
}

#[test]
fn node_that_finds_another_claim_cuts_its_hosts_off() {
    let (site, other) = (Site::exporting(256 * MIB), Site::exporting(64 * MIB));
    let (mut host, mut claim) = (site.host(), [0; 4096]);
    std::fs::File::open(other.path("ssd")).unwrap().read_exact_at(&mut claim, 4096).unwrap();
    std::fs::File::options().write(true).open(site.path("ssd")).unwrap().write_all_at(&claim, 4096).unwrap();

    eventually(|| {
        site.status().pools[0].notes.iter().find(|note| note.contains("has taken the pool")).cloned()
    });
    assert!(host.read(0, 512).is_err());
    assert!(events(&site, "--severity error").iter().any(|event| event.name == "pool.lost"));
    site.run("pool release tank");
}

#[test]
fn copy_of_an_open_pool_and_release_of_a_pool_in_memory_are_refused() {
    let site = Site::exporting(64 * MIB);
    std::fs::copy(site.path("hdd"), site.path("copy")).unwrap();
    for command in ["pool open", "check", "pool create other --force --hdd"] {
        site.refuses(&format!("{command} copy"), "a device of the open pool tank");
    }
    site.run("pool create scratch --hdd malloc:64MiB");
    site.refuses("pool release scratch", "would lose it");
}

#[test]
fn check_fails_on_a_damaged_pool_and_says_where() {
    let site = Site::exporting(64 * MIB);
    site.host().write(0, &[9; 4096]).unwrap();
    site.run("pool release tank");
    let mut hdd = std::fs::read(site.path("hdd")).unwrap();
    let is_leaf = |page: &[u8]| page[8] == 14 && page[512 + 8] == 14 && page[512 + 10] == 1;
    hdd.chunks_mut(4096).filter(|page| is_leaf(page)).for_each(|page| page[100] ^= 1);
    std::fs::write(site.path("hdd"), hdd).unwrap();
    let output = site.command("check hdd ssd").output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8(output.stdout).unwrap().contains("db at 0 MiB: its map is unreadable"));
}

#[test]
fn events_are_kept_at_any_log_level_and_are_all_documented() {
    let mut site = Site::new();
    site.start("--log error");
    site.sparse("hdd", 64 * MIB);
    site.export("--hdd hdd");
    site.run("pool create other --hdd malloc:64MiB");
    site.run("pool release tank");
    let names: Vec<_> = events(&site, "--pool tank").into_iter().map(|event| event.name).collect();
    assert_eq!(names, ["pool.created", "pool.opened", "volume.created", "export.created", "pool.released"]);
    for event in events(&site, "") {
        assert_eq!(event.severity == Severity::Info, event.name != "node.warning");
        assert!(include_str!("../../docs/events.md").contains(&format!("`{}`", event.name)), "{event:?}");
    }
    assert!(!site.log().contains("pool.created"));
    assert_eq!(site.run("events --severity warning --pool tank"), "no events\n");
    assert!(site.run("events").contains("created the volume tank/db\n"));
}
