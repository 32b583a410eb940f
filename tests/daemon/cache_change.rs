//! `tierline cache`, with a host at work.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::Signal;

use crate::harness::{MIB, Site, eventually};

const BLOCKS: u64 = 6000;

fn offset(index: u64) -> u64 {
    index * 7919 % BLOCKS * 3 * 4096
}

#[test]
fn cache_full_of_dirty_data_is_removed_and_replaced_under_load() {
    let mut site = Site::exporting(256 * MIB);
    let (mut host, stop) = (site.host(), AtomicBool::new(false));
    (0..2 * BLOCKS).for_each(|index| host.write(offset(index), &[1; 4096]).unwrap());
    let stats = &site.status().pools[0].stats;
    assert!(stats.ssd_write_cached_bytes > stats.ssd_size_bytes / 3, "{stats:?}");
    let mut latest = vec![1; BLOCKS as usize];

    std::thread::scope(|scope| {
        scope.spawn(|| {
            for index in (0..BLOCKS / 2).cycle().take_while(|_| !stop.load(Relaxed)) {
                let byte: &mut u8 = &mut latest[index as usize];
                assert!(host.read(offset(index), 4096).unwrap().bytes() == [*byte; 4096]);
                *byte = byte.wrapping_add(1);
                host.write(offset(index), &[*byte; 4096]).unwrap();
            }
        });
        let changes = scope.spawn(|| {
            assert_eq!(site.run("cache remove tank --wait"), "The pool tank has no cache.\n");
            site.sparse("second", 64 * MIB);
            for change in ["add tank ssd", "add tank second", "remove tank ssd"] {
                assert!(site.run(&format!("cache {change} --wait")).contains("MiB of cache"));
            }
        });
        let changed = changes.join();
        stop.store(true, Relaxed);
        changed.unwrap();
    });

    site.signal(Signal::KILL);
    std::fs::remove_file(site.path("ssd")).unwrap();
    site.start("");
    let mut host = site.host();
    assert!(
        (0..BLOCKS)
            .zip(latest)
            .all(|(index, byte)| host.read(offset(index), 4096).unwrap().bytes() == [byte; 4096])
    );
    assert_eq!(site.status().pools[0].cache, [site.path("second").display().to_string()]);
}

#[test]
fn change_goes_on_after_a_crash_that_kept_it_from_the_state_directory() {
    let mut site = Site::exporting(256 * MIB);
    let list = site.state_dir().join("pools.json");
    let before = std::fs::read(&list).unwrap();
    site.sparse("second", 64 * MIB);
    site.run("cache add tank second");
    site.signal(Signal::KILL);
    std::fs::write(list, before).unwrap();
    site.start("");
    eventually(|| (site.status().pools[0].cache.len() == 2).then_some(()));
}

#[test]
fn mirror_changes_by_pairs_and_says_which_they_are() {
    let mut site = Site::exporting(256 * MIB);
    ["a", "b", "c", "d", "e", "f"].into_iter().for_each(|name| site.sparse(name, 64 * MIB));
    site.run("cache remove tank --wait");
    site.run("cache add tank a b --wait");
    site.refuses("cache add tank c", "in pairs");
    assert!(site.run("cache add tank c d --dry-run").contains("keeps its blocks"));
    site.run("cache add tank c d --wait");
    let [b, c, d] = ["b", "c", "d"].map(|name| site.path(name).display().to_string());
    assert!(site.run("device list").contains(&format!("{b}; {c} and {d}.")));
    site.refuses("cache remove tank c c", "named twice");
    site.run("device fail tank c");
    site.refuses("cache add tank e f", "has failed, and is not counted");
    site.refuses("cache add tank e f --raid mirror", "has failed, and is not counted");
    site.run("cache remove tank c d --wait");
    site.signal(Signal::KILL);
    site.start("");
    assert_eq!(site.status().pools[0].cache.len(), 2);
}

#[test]
fn change_that_would_endanger_data_is_refused() {
    let site = Site::exporting(256 * MIB);
    site.refuses("cache add tank malloc:64MiB", "would be lost");
    site.refuses("cache add tank ssd", "is in use");
    site.refuses("cache remove tank hdd", "is not in the pool's cache");
    site.refuses("cache cancel tank", "is not being changed");
    site.sparse("other", 64 * MIB);
    site.run("pool create other --hdd other");
    site.refuses("cache remove other", "no SSD to remove");
    site.run("pool release other");
    site.refuses("cache add tank other", "holds part of the pool \"other\"");
    site.run("volume create tank/hot --size 1MiB --pin");
    site.refuses("cache remove tank", "no SSD cache to pin hot in");
}
