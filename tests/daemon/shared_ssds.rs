//! `tierline shared-ssd`.

use rustix::process::Signal;
use tierline::api::types::{PoolState, SharedSet};

use crate::harness::{MIB, Site, eventually};

fn set(site: &Site) -> SharedSet {
    serde_json::from_str::<Vec<_>>(&site.run("shared-ssd list --json")).unwrap().remove(0)
}

fn owners(site: &Site) -> Vec<String> {
    let owner = |unit: tierline::api::types::UnitStatus| {
        unit.pool.zip(unit.raid).map_or("-".into(), |(pool, raid)| format!("{pool} {raid}"))
    };
    set(site).units.into_iter().map(owner).collect()
}

#[test]
fn units_are_assigned_grown_covered_by_one_spare_and_reassigned() {
    let mut site = Site::started();
    ["a", "b", "c", "d"].into_iter().for_each(|name| site.sparse(name, 64 * MIB));
    ["s0", "s1", "s2", "s3", "s4"].into_iter().for_each(|name| site.sparse(name, 136 * MIB));
    site.export("--hdd a b");
    site.run("pool create zoo --hdd c d");
    site.refuses("cache add tank unit1:s0", "is not a shared SSD");
    site.run("shared-ssd create flash s0 s1 s2");
    site.refuses("pool create other --hdd s0 --force", "one of the shared SSDs \"flash\"");
    site.refuses("shared-ssd assign flash tank --units 2 --raid raid5", "are both on");
    site.run("shared-ssd assign flash tank --wait");
    site.run("shared-ssd assign flash zoo --raid raid4 --wait");
    site.refuses("shared-ssd assign flash zoo --units 3", "has 2 free units");
    assert_eq!(owners(&site), ["tank raid5", "zoo raid4", "-", "-"]);

    let sizes = || site.status().pools.iter().map(|pool| pool.stats.ssd_size_bytes).collect::<Vec<_>>();
    let before = sizes();
    assert!(set(&site).units.iter().all(|unit| unit.raw_bytes == 3 * 24 * MIB));
    site.run("shared-ssd add flash s3 --wait");
    assert!(set(&site).units.iter().all(|unit| unit.raw_bytes == 4 * 24 * MIB));
    assert!(sizes().iter().zip(before).all(|(after, before)| *after > before + 16 * MIB));

    site.run("shared-ssd add flash s4 --spare");
    let mut host = site.host();
    (0..600).for_each(|index| host.write(index % 300 * 3 * 4096, &[index as u8; 4096]).unwrap());
    site.refuses("shared-ssd remove flash s1", "is a device of the open pool");
    site.sparse("s1", 0);
    let is_repaired = || {
        let pools = site.status().pools;
        pools.iter().all(|pool| {
            pool.state == PoolState::Online
                && pool.write_cache
                && pool.cache.iter().any(|name| name.ends_with("s4"))
        })
    };
    eventually(|| is_repaired().then_some(()));
    assert_eq!((set(&site).devices.len(), set(&site).spares.len()), (4, 0));

    site.signal(Signal::KILL);
    std::fs::rename(site.path("s2"), site.path("moved")).unwrap();
    site.start("");
    site.run("shared-ssd release flash tank --wait");
    site.run("shared-ssd release flash zoo --unit 2 --wait");
    site.run("shared-ssd assign flash zoo --units 4 --raid none --wait");
    assert_eq!(owners(&site), ["zoo none"; 4]);
    let mut host = site.host();
    assert!(
        (300..600)
            .all(|index| host.read(index % 300 * 3 * 4096, 4096).unwrap().bytes() == [index as u8; 4096])
    );
    site.run("shared-ssd release flash zoo --wait");
    assert!(site.run("shared-ssd remove flash").starts_with("No shared SSDs"));
}
