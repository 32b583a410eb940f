//! Finds out whether two devices are one disk, by writing to each and reading all back.
//!
//! This is the only test that needs nothing of the disk, such as a WWID.

use std::sync::Arc;

use futures::future::join_all;
use tierline_datapath::raid::superblocks;
use tierline_format::Error;
use tierline_format::address::BLOCK_BYTES;
use tierline_reactor::device::Device;
use tierline_reactor::{Buffer, random};

/// The format reserves this page, so a power cut that leaves a mark there harms no pool.
const MARK_OFFSET: u64 = 60 << 10;

/// If it fails, each device gets back what it held.
pub async fn check_distinct(devices: &[Arc<dyn Device>]) -> Result<(), Error> {
    if devices.len() < 2 {
        return Ok(());
    }
    // All are read before any is written, or one disk's second path would save the mark of its first.
    let saved =
        join_all(devices.iter().map(|device| superblocks::read(&**device, MARK_OFFSET, BLOCK_BYTES))).await;
    let checked = mark_and_compare(devices).await;
    if checked.is_err() {
        for (device, page) in devices.iter().zip(saved) {
            // An unreadable page held nothing, and an unwritable one is what `checked` reports.
            if let Ok(page) = page {
                let _ = superblocks::write(&**device, &[(MARK_OFFSET, &page)]).await;
            }
        }
    }
    checked
}

async fn mark_and_compare(devices: &[Arc<dyn Device>]) -> Result<(), Error> {
    let marks: Vec<[u8; 16]> = devices.iter().map(|_| random::bytes()).collect();
    let mut page = Buffer::zeroed(BLOCK_BYTES);
    for (device, mark) in devices.iter().zip(&marks) {
        page[..mark.len()].copy_from_slice(mark);
        superblocks::write(&**device, &[(MARK_OFFSET, &page)]).await?;
    }
    for (index, device) in devices.iter().enumerate() {
        let (name, page) = (device.name(), superblocks::read(&**device, MARK_OFFSET, BLOCK_BYTES).await?);
        match marks.iter().position(|mark| page.starts_with(mark)) {
            Some(writer) if writer == index => {}
            Some(writer) => {
                return Err(Error::Invalid(format!(
                    "{name} and {} are the same disk, as what is written to one appears on the other; name it once",
                    devices[writer].name()
                )));
            }
            None => {
                return Err(Error::Conflict(format!(
                    "{name} does not return what was written to it; make sure that nothing else uses it, or replace it"
                )));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tierline_reactor::device::Partition;
    use tierline_reactor::sim::{self, Faults, SimDisk};

    use super::*;
    use crate::devices::erasure::Erasure;
    use tierline_format::Identity;

    const SIZE: u64 = 32 << 20;

    /// Erases paths that are named after their disk's index. It checks that a refusal changes no byte for good.
    fn erase(seed: u64, paths: &'static [&'static str], faults: Faults) -> Result<(), String> {
        let disks = [0, 1, 2].map(|index| SimDisk::new("disk", SIZE, Duration::from_millis(1), seed + index));
        let disks = disks.map(Arc::new);
        disks[2].set_faults(faults);
        let contents = |disks: &[Arc<SimDisk>]| {
            Vec::from_iter(disks.iter().flat_map(|disk| (0..300).map(|page| disk.page(page))))
        };
        for (index, disk) in disks.iter().enumerate() {
            disk.set_page(MARK_OFFSET / BLOCK_BYTES as u64, &[index as u8; BLOCK_BYTES]);
        }
        let before = contents(&disks);
        let open = |name: &&str| -> Arc<dyn Device> {
            Arc::new(Partition::new(
                name.to_string(),
                disks[name[..1].parse::<usize>().unwrap()].clone(),
                0..SIZE,
            ))
        };
        let devices = paths.iter().map(open).collect();
        let erasure = Erasure { devices, force: true, discard_dirty_data: true, former_pool: None };
        let own = Identity::new(uuid::Uuid::nil(), [0; 32], "node");
        let result =
            sim::run(seed, async move |_| erasure.erase(&own).await.map_err(|error| error.to_string()));
        disks.iter().for_each(|disk| disk.cut_power());
        assert_eq!(contents(&disks) == before, result.is_err());
        result
    }

    #[test]
    fn two_paths_to_one_disk_are_refused_and_every_disk_is_left_as_it_was() {
        for seed in 0..10 {
            assert_eq!(erase(seed, &["0a", "1a", "2a"], Faults::NONE), Ok(()));
            let refusal = erase(seed, &["0a", "1a", "2a", "1b"], Faults::NONE).unwrap_err();
            assert!(refusal.starts_with("1a and 1b are the same disk"), "{refusal}");
            assert!(erase(seed, &["0a", "0b", "1a", "1b", "2a", "2b"], Faults::NONE).is_err());
        }
    }

    #[test]
    fn disk_that_drops_writes_is_refused() {
        let refusal = erase(1, &["0a", "2a"], Faults { lost: 1.0, ..Faults::NONE }).unwrap_err();
        assert!(refusal.starts_with("2a does not return what was written"), "{refusal}");
    }
}
