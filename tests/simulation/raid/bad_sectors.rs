//! Sectors that cannot be read, where no other device can make up for them.

use tierline_engine::format::{DEVICE_HEAD_BYTES, RaidLevel};
use tierline_engine::{Control, Failure, Loss};
use tierline_policies::tiering::{Tier, TieringPolicy};
use tierline_reactor::device::IoError;
use tierline_reactor::sim::{BadSector, SimDisk};

use super::{Array, MIRROR, NO_CACHE, ONE_DISK, new_devices};
use crate::rig::{Host, MIB, Machine, hdd, settle};

const BAD: BadSector = BadSector { error: IoError::IO, is_unwritable: false };
const LOST_BLOCK: u64 = 300;

/// Fills 2 MiB, and takes one block of them from the disks.
async fn fill_and_spoil(host: &Host, disks: &[SimDisk], error: IoError) {
    host.fill(2).await;
    host.write(LOST_BLOCK, 1, 250).await.unwrap();
    settle().await;
    disks
        .iter()
        .for_each(|disk| disk.spoil(disk.find(|_, page| page == [250; 4096]), BadSector { error, ..BAD }));
}

async fn assert_one_block_is_lost(host: &Host) {
    settle().await;
    let loss = Loss { volume: "db".into(), offset: LOST_BLOCK * 4096, bytes: 4096 };
    assert_eq!(host.pool.losses().await.unwrap(), [loss]);
    assert_eq!(
        (host.changed(2).await, host.read(LOST_BLOCK).await),
        (vec![LOST_BLOCK], Err(Failure::Checksum))
    );
}

#[test]
fn bad_sector_on_the_survivor_of_a_mirror_costs_a_rebuild_that_block_alone() {
    for error in [IoError::IO, IoError::NODATA, IoError::ILSEQ, IoError::REMOTEIO, IoError::TIMEDOUT] {
        Machine::default().run(1, async move |running| {
            let array = Array::new(MIRROR, NO_CACHE, 1);
            let (mut host, new) = (array.create(&running).await, hdd("new", 256 * MIB, 9));
            host.pool.fail_device(host.member("hdd0").uuid).await.unwrap();
            fill_and_spoil(&host, &array.hdds, error).await;
            host.pool.replace_device(host.member("hdd0").uuid, new_devices([&new])).await.unwrap();
            host.tend().await;
            assert_eq!(host.failed(), [""; 0]);
            assert_one_block_is_lost(&host).await;
        });
    }
}

#[test]
fn lost_block_is_relocated_with_its_neighbours() {
    Machine::default().run(1, async |running| {
        let array = Array::new(ONE_DISK, NO_CACHE, 1);
        let (mut host, flash) = (array.create(&running).await, hdd("flash", 256 * MIB, 9));
        fill_and_spoil(&host, &array.hdds, IoError::IO).await;
        host.pool.add_group(new_devices([&flash]), Some(RaidLevel::None), Tier::Flash, None).await.unwrap();
        host.configure(|settings| settings.tiering_policy = TieringPolicy::Highest).await.unwrap();
        host.pool.control_relocation(Control::Start { rate: None, seconds: None }, 0).await.unwrap();
        host.tend().await;
        assert_eq!(host.stats().await.tier_used_bytes.flash, 2 * MIB);
        assert_one_block_is_lost(&host).await;
    });
}

#[test]
fn loss_is_known_after_a_restart_until_it_is_written_again() {
    let array = Array::new(ONE_DISK, NO_CACHE, 1);
    let [first, second] = [array.clone(), array.clone()];
    Machine::default().run(1, async move |running| {
        let mut host = first.create(&running).await;
        fill_and_spoil(&host, &first.hdds, IoError::IO).await;
        assert!(host.read(LOST_BLOCK).await.is_err());
        host.tend().await;
    });
    array.cut_power();
    Machine { reactors: 2, ..Machine::default() }.run(2, async move |running| {
        let host = second.open_without(&running, &[]).await.unwrap();
        assert_eq!(host.pool.losses().await.unwrap().len(), 1);
        assert_one_block_is_lost(&host).await;
        host.write(LOST_BLOCK, 1, 9).await.unwrap();
    });
    array.cut_power();
    Machine::default().run(3, async move |running| {
        let host = array.open_without(&running, &[]).await.unwrap();
        settle().await;
        assert_eq!(host.pool.losses().await.unwrap(), []);
    });
}

/// Both labels, the claim, the beat, both rosters, and the header and body of both superblocks.
const HEAD_PAGES_KIB: [u64; 10] = [0, 4096, 4, 8, 12, 16, 64, 68, 4160, 4164];

#[test]
fn bad_sector_in_the_head_of_the_only_disk_is_mended_by_opening_and_by_a_scrub() {
    for offset in HEAD_PAGES_KIB.map(|kib| kib << 10) {
        Machine::default().run(1, async move |running| {
            let array = Array::new(ONE_DISK, NO_CACHE, 1);
            let (host, disk) = (array.create(&running).await, &array.hdds[0]);
            host.fill(1).await;
            host.pool.close().await.unwrap();
            disk.spoil([offset], BAD);
            let mut host = array.open_without(&running, &[]).await.unwrap();
            assert_eq!((host.changed(1).await, disk.bad_sectors()), (vec![], vec![]), "{offset}");
            disk.spoil([offset], BAD);
            assert_eq!((host.scrub().await.1, disk.bad_sectors()), (0, vec![]), "{offset}");
        });
    }
}

#[test]
fn bad_range_over_the_lease_that_heals_only_as_a_whole_does_not_keep_a_pool_closed() {
    for kib in [4..12, 0..64, 4..68, 0..1024] {
        Machine::default().run(1, async move |running| {
            let array = Array::new(ONE_DISK, NO_CACHE, 1);
            let (host, disk) = (array.create(&running).await, &array.hdds[0]);
            host.fill(1).await;
            host.pool.close().await.unwrap();
            disk.spoil_as_one(kib.start << 10..kib.end << 10, BAD);
            let host = array.open_without(&running, &[]).await.unwrap();
            assert_eq!((host.changed(1).await, disk.bad_sectors()), (vec![], vec![]), "{kib:?}");
        });
    }
}

#[test]
fn scrub_counts_and_mends_the_head_of_a_disk_that_takes_no_beats() {
    Machine::default().run(1, async |running| {
        let array = Array::new((RaidLevel::Raid5, 4), NO_CACHE, 1);
        let (mut host, disk) = (array.create(&running).await, &array.hdds[3]);
        disk.spoil([4096, 4, 8, 16].map(|kib| kib << 10), BAD);
        assert_eq!((host.scrub().await, disk.bad_sectors(), host.failed()), ((4, 0), vec![], vec![]));
    });
}

#[test]
fn bad_sectors_where_the_journal_has_not_been_do_not_keep_a_pool_closed() {
    let array = Array::new(ONE_DISK, NO_CACHE, 1);
    let writer = array.clone();
    Machine::default().run(1, async move |running| writer.create(&running).await.fill(1).await);
    array.cut_power();
    let disk = &array.hdds[0];
    let written = disk.find(|_, _| true);
    let unwritten =
        (DEVICE_HEAD_BYTES..4 * DEVICE_HEAD_BYTES).step_by(4096).filter(|it| !written.contains(it));
    disk.spoil(unwritten, BAD);
    Machine::default().run(2, async move |running| {
        assert_eq!(array.open_without(&running, &[]).await.unwrap().changed(1).await, [0; 0]);
    });
}

/// By the number of its kind in each sector's header.
fn table_pages(disk: &SimDisk, kinds: &[u8]) -> Vec<u64> {
    let is_of = |page: &[u8], kind: u8| {
        (0..8).all(|sector| page[512 * sector + 8] == kind && page[512 * sector + 10] == sector as u8)
    };
    disk.find(|offset, page| offset >= DEVICE_HEAD_BYTES && kinds.iter().any(|kind| is_of(page, *kind)))
}

#[test]
fn tables_that_have_lost_every_copy_are_written_again_from_memory() {
    Machine::default().run(1, async |running| {
        let array = Array::new(ONE_DISK, ONE_DISK, 1);
        let mut host = array.create(&running).await;
        host.fill(4).await;
        host.scrub().await;
        array
            .disks()
            .for_each(|disk| disk.spoil(table_pages(disk, &[1, 2, 8, 9, 10, 11, 12, 13, 14, 15, 16]), BAD));
        let (repaired, lost) = host.scrub().await;
        assert!(repaired > 10 && lost == 0, "{repaired}, {lost}");
        host.pool.close().await.unwrap();
        assert_eq!(array.open_without(&running, &[]).await.unwrap().changed(4).await, [0; 0]);
    });
}

#[test]
fn blocks_whose_places_are_lost_can_be_written_again() {
    Machine::default().run(1, async |running| {
        let array = Array::new(ONE_DISK, NO_CACHE, 1);
        let host = array.create(&running).await;
        host.fill(1).await;
        host.pool.close().await.unwrap();
        array.hdds[0].spoil(table_pages(&array.hdds[0], &[15]), BAD);
        let host = array.open_without(&running, &[]).await.unwrap();
        assert_eq!(host.read(0).await, Err(Failure::Checksum));
        host.write(0, 1, 9).await.unwrap();
        assert_eq!((host.read(0).await, host.read(1).await), (Ok(9), Err(Failure::Checksum)));
    });
}
