//! Damage beyond what the level survives. It may cost only the blocks that it has touched, and holds up no job.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;

use tierline_engine::{BLOCK_BYTES, Engine, Failure, Pool, SECTOR_BYTES};
use tierline_reactor::device::Device;
use tierline_reactor::sim::SimDisk;
use tierline_reactor::{PageCipher, Payload, time};

use super::hardware::{any_bad_sector, plain};
use super::{SECTOR, World};
use crate::model::{TWIN_SECTORS, contents};

const BLOCK_SECTORS: u64 = (BLOCK_BYTES / SECTOR_BYTES) as u64;

/// The blocks, of any volume, of which some copy has been damaged.
#[derive(Default)]
pub struct Damage(RefCell<BTreeSet<u64>>);

impl Damage {
    pub fn touches(&self, sectors: Range<u64>) -> bool {
        // Data that repeats does not say where it is.
        let places = [
            sectors.start / BLOCK_SECTORS..sectors.end.div_ceil(BLOCK_SECTORS),
            0..TWIN_SECTORS / BLOCK_SECTORS,
        ];
        places.into_iter().any(|blocks| self.0.borrow().range(blocks).next().is_some())
    }
}

/// The block that a page holds, if it has any of the hosts' data.
fn block_in(page: &[u8]) -> Option<u64> {
    (0..).zip(page.chunks(SECTOR_BYTES)).find_map(|(index, data)| {
        let word = u64::from_le_bytes(data[..8].try_into().unwrap());
        let (sector, stamp) = (word >> 32, word as u32);
        let is_data = stamp != 0 && sector % BLOCK_SECTORS == index && data == contents(sector, stamp);
        // Neither the junk of a blank disk nor another volume's.
        (is_data && data[0] != data[7]).then_some(sector / BLOCK_SECTORS)
    })
}

/// The blocks that are lost with a page that shows one. A cell may show a sector by chance, and holds parts of many blocks.
fn reach_of(block: u64, page: &[u8]) -> Range<u64> {
    let is_plain = (0..).zip(page.chunks(SECTOR_BYTES)).all(|(index, data)| {
        data == contents(block * BLOCK_SECTORS + index, u32::from_le_bytes(data[..4].try_into().unwrap()))
    });
    if is_plain { block..block + 1 } else { block.saturating_sub(256)..block + 256 }
}

impl World {
    /// Takes every copy of some blocks, by bad sectors or by rot.
    pub(super) fn damage_blocks(&self, disks: &[SimDisk]) {
        let (mut rng, damaged) = (self.rng.borrow_mut().fork(), &mut *self.damage.0.borrow_mut());
        // Blocks that share a line are a multiple of its depth apart.
        let (modulus, rest) = (rng.u64(2..9), rng.u64(..2));
        let mut is_doomed = |cipher: Option<&PageCipher>, offset: u64, page: &[u8]| {
            block_in(&plain(cipher, offset, page))
                .filter(|block| block % modulus == rest)
                .inspect(|block| damaged.extend(reach_of(*block, &plain(cipher, offset, page))))
                .is_some()
        };
        for disk in disks {
            let cipher = self.hardware.borrow().cipher_of(disk);
            if rng.bool() {
                disk.spoil(
                    disk.find(|offset, page| is_doomed(cipher.as_ref(), offset, page)),
                    any_bad_sector(&mut rng, false),
                );
                // It may be failed for having too many.
                self.hardware.borrow_mut().struck.insert(disk.name().into());
            } else {
                disk.rot(|offset, page| {
                    is_doomed(cipher.as_ref(), offset, page).then(|| rng.usize(..8 * BLOCK_BYTES))
                });
            }
        }
    }

    /// No disk of an encrypted pool may show any of its data, or of its journal.
    pub(super) fn check_secrecy(&self) {
        if self.hardware.borrow().key.is_some() {
            for disk in self.disks().iter().chain([&self.node_cache_disk]) {
                let readable = disk.find(|_, page| block_in(page).is_some() || &page[4..8] == b"tljp");
                assert_eq!(readable, [0; 0], "{} can be read", disk.name());
            }
            self.tally.borrow_mut().encrypted_pools += 1;
        }
    }

    /// Each block of the hosts' volumes that cannot be read has to be named.
    pub(super) async fn check_losses_are_named(&self, engine: &Engine, pool: &Pool) {
        let mut lost = Vec::new();
        for (volume, handle) in self.volumes.iter().zip(self.handles(pool)) {
            let blocks = volume
                .areas
                .iter()
                .flat_map(|area| area.start / BLOCK_SECTORS..area.end.div_ceil(BLOCK_SECTORS));
            for offset in blocks.map(|block| block * BLOCK_SECTORS * SECTOR) {
                if engine.read(handle, &mut Payload::recycled(offset, BLOCK_BYTES)).await
                    == Err(Failure::Checksum)
                {
                    lost.push((&volume.name, offset));
                }
            }
        }
        time::sleep(std::time::Duration::from_secs(5)).await;
        let named = pool.losses().await.unwrap();
        for (volume, offset) in &lost {
            let is_named = named
                .iter()
                .any(|it| it.volume == **volume && (it.offset..it.offset + it.bytes).contains(offset));
            assert!(is_named, "{volume} has lost the block at {offset}, and only these are named: {named:?}");
        }
        self.tally.borrow_mut().blocks_lost += lost.len() as u64;
    }
}
