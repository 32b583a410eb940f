//! Devices that fail under a host that verifies what it reads.

use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::Signal;
use tierline::api::types::{DeviceState, PoolState, PoolStatus};
use tierline_perf::host::Host;

use crate::harness::{MIB, Site, eventually};

const BLOCKS: usize = 8192;
/// The most that the SPDK runtime takes.
const REQUEST_BYTES: usize = 128 << 10;

fn site_with(names: &str, size: u64) -> Site {
    let site = Site::started();
    names.split(' ').for_each(|name| site.sparse(name, size));
    site
}

fn pool(site: &Site) -> PoolStatus {
    site.status().pools.remove(0)
}

fn file_names(pool: &PoolStatus, state: DeviceState) -> Vec<&str> {
    let devices = pool.groups.iter().flat_map(|group| &group.devices).filter(|device| device.state == state);
    devices.filter_map(|device| device.name.rsplit('/').next()).collect()
}

/// Writes each block with its byte.
fn fill(host: &mut Host, bytes: &[u8]) {
    for (index, bytes) in (0..).zip(bytes.chunks(REQUEST_BYTES / 4096)) {
        host.write(
            index * REQUEST_BYTES as u64,
            &bytes.iter().flat_map(|byte| [*byte; 4096]).collect::<Vec<_>>(),
        )
        .unwrap();
    }
}

fn verify(host: &mut Host, bytes: &[u8]) {
    for (index, bytes) in (0..).zip(bytes.chunks(REQUEST_BYTES / 4096)) {
        let data = host.read(index * REQUEST_BYTES as u64, REQUEST_BYTES).unwrap();
        assert!(
            data.bytes().chunks(4096).zip(bytes).all(|(block, byte)| block == [*byte; 4096]),
            "request {index}"
        );
    }
}

fn pattern() -> Vec<u8> {
    (0..BLOCKS).map(|block| (block % 251) as u8).collect()
}

#[test]
fn raid6_with_a_mirrored_cache_loses_two_hdds_and_an_ssd_and_rebuilds_onto_spares() {
    let mut site = site_with("h0 h1 h2 h3 h4 h5 h6 h7 s0 s1 s2", 64 * MIB);
    site.export("--hdd h0 h1 h2 h3 h4 h5 --raid raid6 --cache s0 s1 --cache-raid mirror");
    site.run("spare add tank h6 h7");
    site.run("spare add tank s2 --cache");
    let (mut host, mut latest, stop) = (site.host(), pattern(), AtomicBool::new(false));
    fill(&mut host, &latest);

    std::thread::scope(|scope| {
        scope.spawn(|| {
            for block in (0..).map(|index| index * 7919 % BLOCKS).take_while(|_| !stop.load(Relaxed)) {
                assert!(host.read(block as u64 * 4096, 4096).unwrap().bytes() == [latest[block]; 4096]);
                latest[block] = latest[block].wrapping_add(1);
                host.write(block as u64 * 4096, &[latest[block]; 4096]).unwrap();
            }
        });
        let repairs = scope.spawn(|| {
            eventually(|| (pool(&site).stats.ssd_write_cached_bytes > 0).then_some(()));
            // The daemon is told nothing, and finds that they have lost all that they held.
            ["h1", "h4", "s0"].into_iter().for_each(|name| site.sparse(name, 0));
            let is_whole = |pool: &PoolStatus| {
                pool.spares.len() + pool.cache_spares.len() + pool.jobs.len() == 0 && pool.write_cache
            };
            eventually(|| Some(pool(&site)).filter(is_whole));
            assert_eq!(
                site.run("pool scrub tank --wait"),
                "Scrubbed the pool tank, and found nothing wrong.\n"
            );
        });
        let repaired = repairs.join();
        stop.store(true, Relaxed);
        repaired.unwrap();
    });

    let status = pool(&site);
    let mut online = file_names(&status, DeviceState::Online);
    online.sort_unstable();
    assert_eq!(
        (status.state, online),
        (PoolState::Online, vec!["h0", "h2", "h3", "h5", "h6", "h7", "s1", "s2"])
    );
    let events = site.run("events");
    for (name, count) in [("device.failed", 3), ("rebuild.finished", 3), ("scrub.finished", 1)] {
        assert_eq!(events.matches(name).count(), count, "{events}");
    }
    assert!(
        site.documented_metrics()
            .contains("tierline_raid_tolerated_failures{aggr=\"tank\",group=\"hdd0\",level=\"raid6\"} 2")
    );

    // What is left needs all that the spares were given.
    site.signal(Signal::KILL);
    ["h0", "h2", "s1"].into_iter().for_each(|name| std::fs::remove_file(site.path(name)).unwrap());
    site.start("");
    assert!(pool(&site).notes[0].contains("h2"));
    eventually(|| (pool(&site).state == PoolState::Degraded).then_some(()));
    verify(&mut site.host(), &latest);
}

#[test]
fn administrator_fails_replaces_and_adds_devices() {
    let site = site_with("a b c d e f g", 64 * MIB);
    site.refuses("pool create tank --hdd a b c --raid mirror", "even number");
    let created = site.run("pool create tank --hdd a b --cache c");
    assert!(
        created.contains("hdd0 has 2 devices at the level mirror: any one may fail")
            && created.contains("only serves reads"),
        "{created}"
    );
    site.run("volume create tank/db --size 1GiB");
    site.run("export create tank/db --any-host");
    fill(&mut site.host(), &pattern());

    site.refuses("spare add tank d --cache", "no redundant cache");
    site.refuses("spare add tank a", "in use");
    site.run("spare add tank d");
    site.run("spare remove tank d");
    assert!(site.run("device fail tank a").contains("run `tierline device replace tank"));
    site.refuses("device fail tank b", "cannot do without");
    site.refuses("device replace tank a a", "pass --force");
    site.run("device replace tank a a --force --wait");
    site.run(&format!("device replace tank {} d --wait", pool(&site).groups[0].devices[1].uuid));
    assert!(
        site.run("pool grow tank --hdd e f g --raid raid5").contains("hdd1 has 3 devices at the level raid5")
    );
    assert_eq!(file_names(&pool(&site), DeviceState::Online), ["a", "d", "e", "f", "g", "c"]);
    assert!(site.run("pool scrub tank --every 7").contains("every 7 days"));
    site.refuses("pool scrub tank --cancel", "is not being scrubbed");

    site.run("pool release tank");
    assert!(site.run("check a e f c").contains("It was checked without"));
    site.refuses("pool open a e f c", "pass --degraded");
    site.refuses("pool open a e c --degraded", "are missing");
    site.run("pool open a e f c --degraded");
    verify(&mut site.host(), &pattern());
}

#[test]
fn status_names_the_range_that_is_beyond_repair() {
    let site = site_with("hdd", 64 * MIB);
    site.export("--hdd hdd");
    let mut host = site.host();
    fill(&mut host, &(0..256).map(|block| if block == 3 { 0xd7 } else { 1 }).collect::<Vec<_>>());
    let place =
        std::fs::read(site.path("hdd")).unwrap().chunks(4096).position(|page| page == [0xd7; 4096]).unwrap();
    let file = std::fs::File::options().write(true).open(site.path("hdd")).unwrap();
    file.write_all_at(&[0; 4096], place as u64 * 4096).and_then(|()| file.sync_all()).unwrap();

    site.refuses("pool scrub tank --wait", "4.0 KiB of the pool tank is beyond repair");
    eventually(|| {
        site.run("status").contains("4.0 KiB of tank/db at byte 12288 is damaged beyond repair").then_some(())
    });
    assert!(host.read(12288, 4096).is_err() && host.read(0, 12288).is_ok());
}

#[test]
fn failed_half_of_a_mirror_is_not_opened_when_the_other_is_missing() {
    let mut site = site_with("a b", 64 * MIB);
    site.export("--hdd a b");
    site.run("device fail tank a");
    site.signal(Signal::KILL);
    std::fs::remove_file(site.path("b")).unwrap();
    site.start("");
    let status = pool(&site);
    assert!(status.state == PoolState::Unavailable && status.notes[0].ends_with("/b"), "{status:?}");
    assert!(!std::fs::read_to_string(site.state_dir().join("pools.json")).unwrap().contains("/a\""));
}

#[test]
fn removal_warns_of_the_fullness_that_it_causes_and_tidying_says_that_it_is_done() {
    let site = Site::started();
    site.sparse("large", 512 * MIB);
    site.sparse("small", 64 * MIB);
    site.export("--hdd large");
    site.run("pool grow tank --hdd small");
    site.host().write(0, &[1; 4096]).unwrap();
    site.run("pool tidy tank");
    assert_eq!(site.run("pool tidy tank --wait"), "Tidied the pool tank.\n");
    assert!(!site.run("pool remove-group tank hdd1 --dry-run").contains("health"));
    let would = site.run("pool remove-group tank hdd0 --dry-run");
    assert!(would.contains("% full while hdd0 is being removed") && would.contains("a warning"), "{would}");
    let mut host = site.host();
    (0..80).for_each(|part| host.write(part << 17, &vec![1; 1 << 17]).unwrap());
    let would = site.run("pool remove-group tank hdd0 --dry-run");
    assert!(would.contains("its health is critical"), "{would}");
    let warned = site.output("pool remove-group tank hdd0 --wait");
    assert!(warned.status.success() && String::from_utf8_lossy(&warned.stderr).contains("% full while hdd0"));
}
