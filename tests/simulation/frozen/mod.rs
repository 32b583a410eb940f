//! Each format is frozen: devices that were written in it must open, whole, in every later release.

mod damage;
mod image;
mod make;

use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};
use serde_json::Value;
use tierline_engine::{Admission, Pool, shared_ssd};
use tierline_policies::access::Secret;
use tierline_pool::encryption::Lock;
use tierline_pool::{check, opening};
use tierline_reactor::sim::SimDisk;
use tierline_reactor::{Payload, time};

use self::image::{Disks, FORMAT_1, FORMAT_2, Image, POOLS, VAULT, holds};
use crate::rig::{Machine, PASSPHRASE, Running};

/// Later releases may add keys.
fn assert_keeps(new: &Value, old: &Value, path: &str) {
    match old {
        Value::Object(old) => {
            old.iter().for_each(|(key, old)| assert_keeps(&new[key], old, &format!("{path}.{key}")))
        }
        Value::Array(old) => {
            assert_eq!(new.as_array().map(Vec::len), Some(old.len()), "{path}");
            old.iter().enumerate().for_each(|(index, old)| assert_keeps(&new[index], old, path));
        }
        _ => assert_eq!(new, old, "{path}"),
    }
}

fn assert_catalog(image: &Image, pool: &Pool) {
    let name = &pool.catalog().name;
    let mut stored: Value = serde_json::from_str(&image.catalogs[name]).unwrap();
    stored.as_object_mut().unwrap().remove("epoch");
    assert_keeps(&serde_json::to_value(pool.catalog()).unwrap(), &stored, name);
}

async fn assert_vault_opens(running: &Running, image: &Image) {
    let members = Disks::of(image).of_pool(VAULT);
    let key =
        Lock::on(&running.node, members.clone()).await.unwrap().unwrap().open(&Secret::new(PASSPHRASE)).ok();
    assert_eq!(
        check::check_pool(&running.node, members.clone(), key.clone()).await.unwrap().problems,
        [""; 0]
    );
    let mut pool = opening::open(&running.node, members, Admission::default(), key).await.unwrap();
    assert_catalog(image, &pool);
    assert_contents(running, image, &pool).await;
    assert!(
        pool.stats().await.unwrap().0.compression_saved_bytes > 0 && pool.catalog().cache_parts().len() == 2
    );
    assert!(image.disks["vault-hdd0"].1.values().any(|page| page.windows(7).any(|it| it == b"lessons")));
    assert_sound(&mut pool).await;
}

async fn assert_contents(running: &Running, image: &Image, pool: &Pool) {
    for (unit, chunks) in &image.contents[&pool.catalog().name] {
        for (chunk, sectors) in chunks {
            let handle = pool.handle(pool.id_of(unit).unwrap());
            assert_eq!(
                holds(&running.engines[0], handle, *chunk, sectors).await,
                Ok(true),
                "{unit} at {chunk} MiB"
            );
        }
    }
}

/// Finishes the jobs that were under way, and then has a scrub verify all checksums and parity.
async fn assert_sound(pool: &mut Pool) {
    while pool.catalog().cache_change.is_some() {
        pool.advance().await.unwrap();
    }
    for scrubs in [false, true] {
        if scrubs {
            pool.scrub(0).await.unwrap();
        }
        while pool.needs_tending(0) {
            pool.tend(0).await.unwrap();
            time::sleep(Duration::from_millis(100)).await;
        }
    }
    let catalog = pool.catalog();
    assert!(catalog.groups().all(|(_, group)| !group.is_degraded()));
    assert_eq!((catalog.scrubs.repaired, catalog.scrubs.unrepairable), (0, 0), "{}", catalog.name);
}

async fn assert_opens(running: Running, image: &Image) {
    let disks = Disks::of(image);
    let tag = shared_ssd::read_tag(&running.node, disks.named("shared").remove(0)).await.unwrap();
    assert_eq!(tag.unwrap().set, "fast");
    let (node_cache, mut pools) = (disks.open_node_cache(&running).await.unwrap(), Vec::new());
    for name in POOLS {
        let findings = Pool::check(&running.node, disks.of_pool(name)).await.unwrap();
        assert_eq!((findings.problems, findings.dirty_bytes > 0), (Vec::new(), name == "tank"));
        let pool = disks.open(&running, name).await.unwrap();
        assert_catalog(image, &pool);
        assert_contents(&running, image, &pool).await;
        pools.push(pool);
    }
    // Its regions suit only as many reactors as it was closed on.
    let hits = node_cache.stats().await.unwrap().all_classes().hit;
    assert_eq!(hits >= 256, running.engines.len() == 2, "{hits}");

    let [tank, annex, _] = &mut pools[..] else { unreachable!() };
    let (notes, _) = tank.catalog().subscribers(tank.id_of("cold").unwrap()).next().unwrap();
    let mut bits = Payload::recycled(4096, 512);
    running.engines[0].read(tank.handle(notes), &mut bits).await.unwrap();
    assert_eq!(bits.bytes()[1], 1 << 1, "the remote cache has missed block 9");
    while tank.catalog().sends_to(annex.catalog()) {
        time::sleep(tank.advance_move(annex).await.unwrap() + Duration::from_millis(1)).await;
    }
    let (moved, sectors) =
        (annex.handle(annex.id_of("limited").unwrap()), &image.contents["tank"]["limited"][&0]);
    assert_eq!(holds(&running.engines[0], moved, 0, sectors).await, Ok(true));
    if image.catalogs.contains_key(VAULT) {
        assert_vault_opens(&running, image).await;
    }
    for pool in &mut pools {
        assert_sound(pool).await;
    }
    let db = pools[0].handle(pools[0].id_of("db").unwrap());
    for (chunk, sectors) in &image.contents["tank"]["db"] {
        assert_eq!(holds(&running.engines[0], db, *chunk, sectors).await, Ok(true));
    }
}

#[test]
fn format_1_opens_whole_on_any_number_of_reactors() {
    for reactors in 1..=3 {
        Machine { reactors, ..Machine::default() }
            .run(1, async |running| assert_opens(running, &FORMAT_1).await);
    }
}

#[test]
fn format_2_opens_whole_on_other_numbers_of_reactors() {
    for reactors in [1, 3] {
        Machine { reactors, ..Machine::default() }
            .run(1, async |running| assert_opens(running, &FORMAT_2).await);
    }
}

#[test]
fn power_cuts_during_the_upgrade_of_format_1_lose_nothing() {
    for seed in 0..6 {
        let disks = Disks::of(&FORMAT_1);
        let mut rng = fastrand::Rng::with_seed(seed);
        for name in POOLS {
            // Each life has more writes than the one before it, until the pool opens.
            let cuts = (1..).take_while(|&life| {
                let (used, writes) = (disks.clone(), rng.u64(..life * life * 4));
                let is_cut = Machine { reactors: rng.usize(1..=3), ..Machine::default() }.run(
                    life,
                    async move |running| {
                        let written = || used.0.iter().map(|disk| disk.counts().writes).sum::<u64>();
                        let last = written() + writes;
                        let cut = async {
                            while written() <= last {
                                time::sleep(Duration::from_micros(100)).await;
                            }
                        };
                        match select(pin!(used.open(&running, name)), pin!(cut)).await {
                            Either::Left((opened, _)) => opened.map(|_| false).unwrap(),
                            Either::Right(_) => true,
                        }
                    },
                );
                disks.0.iter().for_each(SimDisk::cut_power);
                is_cut
            });
            assert!(cuts.count() > 1);
        }
        Machine::default().run(seed, async move |running| {
            for name in POOLS {
                assert_eq!(Pool::check(&running.node, disks.of_pool(name)).await.unwrap().problems, [""; 0]);
                let pool = disks.open(&running, name).await.unwrap();
                assert_contents(&running, &FORMAT_1, &pool).await;
            }
        });
    }
}

/// `FREEZE_TO=FILE` keeps it, for a new version of the format.
#[test]
fn image_of_every_feature_opens_whole() {
    let image = make::make();
    if let Ok(path) = std::env::var("FREEZE_TO") {
        std::fs::write(path, zstd::encode_all(&postcard::to_allocvec(&image).unwrap()[..], 19).unwrap())
            .unwrap();
    }
    Machine { reactors: 2, ..Machine::default() }
        .run(1, async move |running| assert_opens(running, &image).await);
}

#[test]
fn damaged_metadata_is_repaired_or_refused() {
    let number = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let first = number("SIM_SEED", 0);
    let (mut used, mut panicked) = (0, Vec::new());
    for seed in first..first + number("SIM_DAMAGES", 200) {
        let mut input = [0; 32];
        fastrand::Rng::with_seed(seed).fill(&mut input);
        match std::panic::catch_unwind(|| damage::exercise(&input[..8 + seed as usize % 4 * 8])) {
            Ok(is_usable) => used += u64::from(is_usable),
            Err(_) => panicked.push(seed),
        }
    }
    println!("{used} damaged pools were usable");
    assert!(panicked.is_empty() && used > 0, "SIM_SEED: {panicked:?}");
}
