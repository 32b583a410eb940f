//! What checking a closed pool finds. The power cuts show that it finds nothing in a pool that only crashed.

use tierline_engine::{Findings, Pool};
use tierline_reactor::device::Device;
use tierline_reactor::sim::SimDisk;
use tierline_reactor::{Buffer, time};

use crate::rig::{MIB, Machine, Rig, Running, devices};

const SLOTS: u8 = 1;
const ALLOCATION: u8 = 3;
const DIRECTORY: u8 = 4;
const LEAVES: u8 = 5;

fn is_of(table: u8, page: &[u8]) -> bool {
    page[8] == table && page[10] == 0 && page[512 + 8] == table && page[512 + 10] == 1
}

/// Changes the entries in the first sector of each page of a table, and seals it again as a bug would.
async fn rewrite(disk: &SimDisk, table: u8, change: impl Fn(&mut [u8])) {
    let mut offsets = Vec::new();
    disk.corrupt(|offset, page| {
        offsets.extend(is_of(table, page).then_some(offset));
        false
    });
    let (channel, mut page) = (disk.channel(), Buffer::zeroed(4096));
    for offset in offsets {
        channel.read(offset, &mut page).await.unwrap();
        let salt = u32::from_le_bytes(page[..4].try_into().unwrap()) ^ crc_fast::crc32_iscsi(&page[4..512]);
        change(&mut page[16..512]);
        let crc = crc_fast::crc32_iscsi(&page[4..512]) ^ salt;
        page[..4].copy_from_slice(&crc.to_le_bytes());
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
    assert_eq!(
        problems_after(async |hdd| _ = hdd.corrupt(|_, page| is_of(LEAVES, page))),
        ["db at 0 MiB: its map is unreadable", "db at 1 MiB: its map is unreadable"]
    );
    assert_eq!(
        problems_after(async |hdd| rewrite(hdd, LEAVES, |entries| entries.copy_within(..80, 80)).await),
        ["db at 1 MiB: it shares space with db at 0 MiB", "shard 0: 1 MiB is allocated to no volume"]
    );
    assert_eq!(
        problems_after(async |hdd| rewrite(hdd, ALLOCATION, |entries| entries.fill(0)).await),
        ["db at 0 MiB: its space is not allocated", "db at 1 MiB: its space is not allocated"]
    );
    assert_eq!(
        problems_after(async |hdd| rewrite(hdd, DIRECTORY, |entries| entries.fill(0)).await),
        ["shard 0: 2 MiB is allocated to no volume"]
    );
    let problems = problems_after(async |hdd| _ = hdd.corrupt(|_, page| is_of(DIRECTORY, page)));
    assert!(problems.len() == 1 && problems[0].contains("Directory table is unreadable"), "{problems:?}");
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
        Findings { pool: "tank".into(), used_bytes: 2 * MIB, dirty_bytes: 8192, ..Findings::default() }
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
