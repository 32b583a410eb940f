//! What checking a closed pool finds. The power cuts show that it finds nothing in a pool that only crashed.

use tierline_engine::{Findings, Pool};
use tierline_reactor::device::Device;
use tierline_reactor::sim::SimDisk;
use tierline_reactor::{Buffer, time};

use crate::rig::{MIB, Machine, Rig, Running, devices};

const SLOTS: u8 = 1;
const ROWS: u8 = 11;
const STRIPES: u8 = 12;
const RANGES: u8 = 13;
const LEAVES: u8 = 14;
const PLACES: u8 = 15;

fn is_of(table: u8, page: &[u8]) -> bool {
    page[8] == table && page[10] == 0 && page[512 + 8] == table && page[512 + 10] == 1
}

/// Changes the entries in a sector of each page of a table, and seals it again as a bug would.
async fn rewrite(disk: &SimDisk, table: u8, sector: usize, change: impl Fn(&mut [u8])) {
    let mut offsets = Vec::new();
    disk.corrupt(|offset, page| {
        offsets.extend(is_of(table, page).then_some(offset));
        false
    });
    let (channel, mut page) = (disk.channel(), Buffer::zeroed(4096));
    for offset in offsets {
        channel.read(offset, &mut page).await.unwrap();
        let bytes = &mut page[sector * 512..][..512];
        let salt = u32::from_le_bytes(bytes[..4].try_into().unwrap()) ^ crc_fast::crc32_iscsi(&bytes[4..]);
        change(&mut bytes[16..]);
        let crc = crc_fast::crc32_iscsi(&bytes[4..]) ^ salt;
        bytes[..4].copy_from_slice(&crc.to_le_bytes());
        channel.write(offset, &page).await.unwrap();
    }
}

async fn check(rig: &Rig, running: &Running) -> Findings {
    Pool::check(&running.node, devices([&rig.hdd, &rig.ssd])).await.unwrap()
}

/// Of a pool with one shard, whose volume has its first two chunks.
fn problems_after(damage: impl AsyncFnOnce(&SimDisk) + 'static) -> Vec<String> {
    Machine::default().run(1, async |running| {
        let rig = Rig::default();
        let mut options = rig.options();
        options.tuning.shards = Some(1);
        let mut pool = Pool::create(&running.node, options).await.unwrap();
        pool.create_volume(tierline_engine::VolumeOptions::new("db", 64 * MIB)).await.unwrap();
        let host = crate::rig::Host::new(&running, pool);
        host.prefill(2, 1).await;
        host.pool.close().await.unwrap();
        damage(&rig.hdd).await;
        check(&rig, &running).await.problems
    })
}

#[test]
fn each_kind_of_damage_is_named_with_its_place() {
    assert_eq!(problems_after(async |_| {}), [""; 0]);
    let lost = |table| problems_after(async move |hdd| _ = hdd.corrupt(|_, page| is_of(table, page)));
    let emptied =
        |table| problems_after(async move |hdd| rewrite(hdd, table, 0, |entries| entries.fill(0)).await);
    assert_eq!(lost(LEAVES), ["db at 0 MiB: its map is unreadable"]);
    let problems = lost(PLACES);
    assert!(problems.len() == 2 && problems[0].ends_with("or their owners, are unreadable"), "{problems:?}");
    assert_eq!(
        emptied(ROWS),
        [
            "db at 0 MiB: its space is not allocated",
            "db at 1 MiB: its space is not allocated",
            "shard 0: 2 stripes have a wrong count of live blocks"
        ]
    );
    assert_eq!(
        emptied(RANGES),
        [
            "shard 0: 2048 KiB is allocated to no volume, or not counted",
            "shard 0: 512 blocks on the HDDs belong to no volume"
        ]
    );
    assert_eq!(emptied(STRIPES).last().unwrap(), "shard 0: 2 stripes have a wrong count of live blocks");
    // The second sector of a leaf has its first entries, which then all name the same ids.
    let problems =
        problems_after(async |hdd| rewrite(hdd, LEAVES, 1, |entries| entries.copy_within(16..42, 42)).await);
    assert!(problems[0].ends_with("it shares space with another block"), "{problems:?}");
    let problems = lost(RANGES);
    assert!(problems.len() == 1 && problems[0].contains("Ranges table is unreadable"), "{problems:?}");
}

#[test]
fn what_only_the_journal_knows_is_counted() {
    let rig = Rig::default();
    let crashing = rig.clone();
    Machine::default().run(1, async move |running| {
        let host = crashing.create(&running).await;
        for block in [0, 0, 700, 700] {
            host.write(block, 1, 1).await.unwrap();
        }
        time::sleep(std::time::Duration::from_millis(1)).await;
    });
    rig.cut_power();
    let findings = Machine::default().run(1, async move |running| check(&rig, &running).await);
    assert_eq!(
        findings,
        Findings { pool: "tank".into(), used_bytes: 8192, dirty_bytes: 8192, ..Findings::default() }
    );
}

#[test]
fn damaged_table_of_a_read_cache_is_no_problem_as_the_pool_opens_without_it() {
    Machine::default().run(1, async |running| {
        let (rig, other) = (Rig::default(), crate::rig::hdd("other", 1024 * MIB, 3));
        let options = tierline_engine::PoolOptions { hdd: devices([&rig.hdd, &other]), ..rig.options() };
        Pool::create(&running.node, options).await.unwrap().close().await.unwrap();
        assert!(rig.ssd.corrupt(|_, page| is_of(SLOTS, page)) > 0);
        let findings = Pool::check(&running.node, devices([&rig.hdd, &other, &rig.ssd])).await.unwrap();
        assert_eq!((findings.problems, findings.missing), (Vec::new(), vec!["ssd".to_string()]));
    });
}
