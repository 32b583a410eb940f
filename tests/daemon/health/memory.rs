//! Events and error counts across restarts.

use rustix::process::Signal;
use tierline::api::types::{Event, ProblemCode};

use super::{codes, damage_a_block, site_with};
use crate::harness::Site;

fn events(site: &Site) -> Vec<(u64, String)> {
    let events: Vec<Event> = serde_json::from_str(&site.run("events --json")).unwrap();
    events.into_iter().map(|event| (event.number, event.name)).collect()
}

fn damaged_blocks(site: &Site) -> Vec<u64> {
    site.status().pools[0].devices().map(|device| device.checksum_errors).collect()
}

#[test]
fn events_and_error_counts_outlast_a_kill_and_counts_end_when_cleared() {
    let mut site = site_with("a b", "");
    site.export("--hdd a b");
    damage_a_block(&site, "b");
    site.run("pool scrub tank --wait");
    let (before, counts) = (events(&site), damaged_blocks(&site));
    assert_eq!(counts, [0, 1]);
    site.run("volume create tank/last --size 1MiB");
    site.signal(Signal::KILL);
    site.start("");
    let after = events(&site);
    assert!(after.starts_with(&before) && after.iter().map(|event| event.0).eq(1..=after.len() as u64));
    assert!(after[before.len()..].iter().any(|event| event.1 == "volume.created"), "{after:?}");
    assert_eq!((damaged_blocks(&site), codes(&site)), (counts, vec![ProblemCode::ChecksumErrors]));

    damage_a_block(&site, "b");
    site.run("pool scrub tank --wait");
    site.refuses("health clear tank c", "is not a device of the pool");
    site.refuses("health clear pond", "there is no pool");
    site.run("health clear --dry-run");
    site.run("health clear tank a");
    assert_eq!(damaged_blocks(&site), [0, 2]);
    site.run("health clear tank b");
    site.signal(Signal::KILL);
    site.start("");
    assert_eq!((damaged_blocks(&site), codes(&site)), (vec![0, 0], vec![]));
}

#[test]
fn damaged_history_does_not_keep_a_pool_from_being_served() {
    let mut site = site_with("a", "");
    site.export("--hdd a");
    site.signal(Signal::TERM);
    for name in ["events.jsonl", "health.json"] {
        std::fs::write(site.state_dir().join(name), b"\xff\0{\"number\n").unwrap();
    }
    site.start("");
    site.host().write(0, &[1; 4096]).unwrap();
    assert_eq!(events(&site).iter().filter(|event| event.1 == "state.damaged").count(), 2);
    assert_eq!(codes(&site), [ProblemCode::StateDamaged]);
}
