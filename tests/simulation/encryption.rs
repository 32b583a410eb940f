//! Encrypted pools. A quarter of those whose power is cut are encrypted too.

use std::time::Duration;

use tierline_engine::format::Export;
use tierline_engine::{Admission, Error, Pool, PoolOptions, VolumeOptions};
use tierline_format::keys::Effort;
use tierline_policies::access::{self, Secret};
use tierline_pool::encryption::{self, Lock};
use tierline_pool::opening;
use tierline_reactor::sim::SimDisk;
use tierline_reactor::time;

use crate::rig::{Host, MIB, Machine, PASSPHRASE, Rig, Running, devices, new_key};

const NEXT_PASSPHRASE: &str = "close sesame";
const HOST_SECRET: &str = "what only the host knows";

/// With a volume that has one block of sevens, and a host's secret.
fn encrypted_rig(seed: u64) -> Rig {
    let rig = Rig::default();
    let options = PoolOptions { key: Some(new_key(seed)), ..rig.options() };
    Machine::default().run(seed, async |running| {
        let mut pool = Pool::create(&running.node, options).await.unwrap();
        let volume = pool.create_volume(VolumeOptions::new("db", 64 * MIB)).await.unwrap();
        let admitted = access::Host { secret: Some(Secret::new(HOST_SECRET)), ..access::Host::named("iqn.2000-01.a:b") };
        let export = format!(r#"{{"serial": "1", "iqn": "iqn.2000-01.a:c", "volumes": [{}], "hosts": [], "any_host": false, "read_only": false}}"#, volume.id.0);
        let export = Export { hosts: vec![admitted], ..serde_json::from_str(&export).unwrap() };
        pool.store_export("1", Some(export)).await.unwrap();
        Host::new(&running, pool).write(0, 1, 7).await.unwrap();
    });
    rig
}

async fn unlock(rig: &Rig, running: &Running, passphrase: &str) -> Result<Host, Error> {
    let members = devices([&rig.hdd, &rig.ssd]);
    let key = Lock::on(&running.node, members.clone()).await?.unwrap().open(&Secret::new(passphrase))?;
    let pool = opening::open(&running.node, members, Admission::default(), Some(key)).await?;
    Ok(Host::new(running, pool))
}

fn shows(disk: &SimDisk, bytes: &[u8]) -> bool {
    !disk.find(|_, page| page.windows(bytes.len()).any(|part| part == bytes)).is_empty()
}

#[test]
fn without_the_right_key_nothing_is_readable_and_nothing_changes() {
    let (rig, other) = (encrypted_rig(1), new_key(2).key);
    let disks = [rig.hdd.clone(), rig.ssd.clone()];
    assert!(disks.iter().all(|disk| !shows(disk, &[7; 16]) && !shows(disk, HOST_SECRET.as_bytes())));
    Machine::default().run(1, async move |running| {
        let before = disks.each_ref().map(|disk| disk.counts().writes);
        let refusals = [
            rig.open(&running).await.err(),
            unlock(&rig, &running, NEXT_PASSPHRASE).await.err(),
            opening::open(&running.node, devices(&disks), Admission::default(), Some(other)).await.err(),
        ];
        for (refusal, reason) in
            refusals.into_iter().zip(["is encrypted", "key is wrong", "key does not open"])
        {
            assert!(refusal.unwrap().to_string().contains(reason));
        }
        assert_eq!(disks.each_ref().map(|disk| disk.counts().writes), before);

        let host = unlock(&rig, &running, PASSPHRASE).await.unwrap();
        assert_eq!(host.read(0).await, Ok(7));
        assert_eq!(host.pool.catalog().exports[0].hosts[0].secret, Some(Secret::new(HOST_SECRET)));
        assert!(disks.iter().all(|disk| shows(disk, b"memory_kib")));
        host.pool.destroy().await.unwrap();
        assert!(disks.iter().all(|disk| !shows(disk, b"memory_kib")), "the wrapped key outlives the pool");
    });
}

#[test]
fn power_cut_while_the_key_changes_leaves_one_of_the_two() {
    let mut outcomes = [0; 2];
    for seed in 0..24 {
        let rig = encrypted_rig(seed);
        let first = rig.clone();
        let has_ended = Machine::default().run(seed, async move |running| {
            let (mut host, key) =
                (unlock(&first, &running, PASSPHRASE).await.unwrap(), Secret::new(NEXT_PASSPHRASE));
            let plan = encryption::plan_key_change(&mut host.pool, &key, Effort::LEAST).await.unwrap();
            time::timeout(Duration::from_micros(seed * seed * 50), plan.apply()).await.is_some()
        });
        rig.cut_power();
        let is_new = Machine::default().run(seed, async move |running| {
            let old = unlock(&rig, &running, PASSPHRASE).await;
            let is_new = old.is_err();
            let host = if is_new { unlock(&rig, &running, NEXT_PASSPHRASE).await } else { old };
            assert_eq!(host.unwrap().read(0).await, Ok(7));
            is_new
        });
        assert!(is_new || !has_ended);
        outcomes[usize::from(is_new)] += 1;
    }
    assert!(outcomes.iter().all(|count| *count > 0), "{outcomes:?}");
}
