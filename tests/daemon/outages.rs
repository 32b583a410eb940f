//! Service returns by itself when the trouble with the disks ends.

use rustix::process::Signal;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tierline::api::types::PoolState;

use crate::harness::{MIB, Site, eventually};

fn mirrored() -> Site {
    let mut site = Site::new();
    site.start("--device-error-timeout 1s");
    ["a", "b"].into_iter().for_each(|name| site.sparse(name, 32 * MIB));
    site.export("--hdd a b");
    site
}

fn await_state(site: &Site, state: PoolState) {
    eventually(|| {
        site.status().pools.iter().any(|pool| pool.state == state && pool.jobs.is_empty()).then_some(())
    });
}

fn first_byte(site: &Site) -> u8 {
    site.host().read(0, 4096).unwrap().bytes()[0]
}

#[test]
fn disk_that_comes_back_is_rebuilt_and_a_copy_beside_it_is_left_alone() {
    let mut site = mirrored();
    site.host().write(0, &[1; 4096]).unwrap();
    let before = std::fs::read(site.path("a")).unwrap();
    site.sparse("a", 0);
    await_state(&site, PoolState::Degraded);
    site.host().write(0, &[2; 4096]).unwrap();

    std::fs::write(site.path("backup"), &before).unwrap();
    std::thread::sleep(std::time::Duration::from_secs(3));
    std::fs::write(site.path("a"), &before).unwrap();
    site.logs("device.rejoining", 1);
    await_state(&site, PoolState::Online);
    assert!(std::fs::read(site.path("backup")).unwrap() == before);
    let pool = site.status().pools.remove(0);
    assert!(
        pool.groups[0].devices.iter().any(|it| it.read_errors + it.write_errors + it.checksum_errors > 0)
    );

    site.signal(Signal::TERM);
    ["b", "backup"].into_iter().for_each(|name| std::fs::remove_file(site.path(name)).unwrap());
    site.start("");
    site.run("pool open a --degraded");
    assert_eq!(first_byte(&site), 2);
}

#[test]
fn half_of_a_mirror_that_had_failed_is_opened_only_once_the_pool_is_forgotten() {
    let mut site = mirrored();
    site.host().write(0, &[1; 4096]).unwrap();
    site.run("device fail tank b");
    site.host().write(0, &[2; 4096]).unwrap();
    site.signal(Signal::KILL);
    std::fs::remove_file(site.path("a")).unwrap();
    site.start("");
    site.refuses("pool open b --degraded", "lack its later writes");
    site.run("pool release tank");
    site.run("pool open b --degraded");
    assert_eq!(first_byte(&site), 1);
}

#[test]
fn copy_of_the_cache_from_while_it_served_gives_no_old_data() {
    let mut site = Site::exporting(64 * MIB);
    site.host().write(0, &[1; 4096]).unwrap();
    let old = std::fs::read(site.path("ssd")).unwrap();
    site.host().write(0, &[2; 4096]).unwrap();
    site.signal(Signal::TERM);
    let current = std::fs::read(site.path("ssd")).unwrap();
    std::fs::write(site.path("ssd"), old).unwrap();
    site.start("");
    let pool = site.status().pools.remove(0);
    assert!(
        pool.state == PoolState::Unavailable && pool.notes[0].contains("is an old copy"),
        "{:?}",
        pool.notes
    );

    site.signal(Signal::TERM);
    std::fs::write(site.path("ssd"), current).unwrap();
    site.start("");
    assert_eq!(first_byte(&site), 2);
}

#[test]
fn timeouts_out_of_range_are_refused() {
    let site = Site::new();
    for flag in ["--device-timeout", "--device-error-timeout", "--outage-timeout"] {
        site.refuses(&format!("serve {flag} 10ms"), &format!("{flag} is from 1s to 24h"));
    }
}

/// Keeps the devices empty, so that every read of them fails, and keeps a host busy, until `then` has returned.
pub fn while_unplugged(site: &Site, devices: &[&str], then: impl FnOnce()) {
    let (mut host, is_over) = (site.host(), Arc::new(AtomicBool::new(false)));
    (0..8).for_each(|piece| host.write(piece << 17, &[1; 1 << 17]).unwrap());
    devices.iter().for_each(|name| site.sparse(name, 0));
    // To write part of a block, the pool has to read the rest. A write that waits ends with the daemon.
    let stop = is_over.clone();
    std::thread::spawn(move || {
        for block in (0..256).cycle().take_while(|_| !stop.load(Relaxed)) {
            let _ = host.write(block * 4096, &[2; 512]);
            std::thread::sleep(Duration::from_millis(10));
        }
    });
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                devices.iter().for_each(|name| site.sparse(name, 0));
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(then));
        is_over.store(true, Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
}
