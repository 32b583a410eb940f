//! Stamps every sector that is written, and checks every sector that is read.

use anyhow::{Result, bail};
use rustc_hash::FxHashMap;

const SECTOR: usize = 512;
const SECTORS_PER_GROUP: u64 = 512;
const MAGIC: u64 = u64::from_le_bytes(*b"tl-bench");

pub struct Verifier {
    /// Tells this run's stamps from those of others.
    run: u32,
    writes: u32,
    /// The number of the last write to each sector, or 0.
    written: FxHashMap<u64, Box<[u32; SECTORS_PER_GROUP as usize]>>,
    /// Whether the rest is known to be zeros.
    erased: bool,
    /// Sectors read that this run had not written. They must be zeros or whole sectors of an earlier run,
    /// but whether they are the latest cannot be known.
    pub inherited_sectors: u64,
}

impl Verifier {
    pub fn new(erased: bool) -> Self {
        let run = u32::from_le_bytes(tierline_reactor::random::bytes());
        Self { run, writes: 0, written: FxHashMap::default(), erased, inherited_sectors: 0 }
    }

    /// Fills `data` for a write at `offset`. Nothing may read there until the write has finished.
    pub fn stamp(&mut self, offset: u64, data: &mut [u8]) {
        self.writes = self.writes.checked_add(1).unwrap_or(1);
        for (sector, data) in (offset / SECTOR as u64..).zip(data.as_chunks_mut().0) {
            *data = contents(sector, u64::from(self.run) << 32 | u64::from(self.writes));
            let group = self.written.entry(sector / SECTORS_PER_GROUP).or_insert_with(|| Box::new([0; _]));
            group[(sector % SECTORS_PER_GROUP) as usize] = self.writes;
        }
    }

    pub fn check(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        for (sector, data) in (offset / SECTOR as u64..).zip(data.as_chunks::<SECTOR>().0) {
            let write = self
                .written
                .get(&(sector / SECTORS_PER_GROUP))
                .map_or(0, |group| group[(sector % SECTORS_PER_GROUP) as usize]);
            let stamp = u64::from_le_bytes(data.as_chunks().0[2]);
            let (is_stamped, is_zero) = (*data == contents(sector, stamp), *data == [0; SECTOR]);
            let found = if is_stamped {
                "an older write"
            } else if is_zero {
                "zeros"
            } else {
                "data that bench did not write there"
            };
            let byte = sector * SECTOR as u64;
            match write {
                0 if self.erased && is_zero => {}
                0 if self.erased => bail!("byte {byte} was erased, and reads as {found}"),
                0 if is_zero || is_stamped => self.inherited_sectors += 1,
                0 => bail!("byte {byte} holds {found}; if the volume has other data on it, pass --no-verify"),
                _ if is_stamped && stamp == u64::from(self.run) << 32 | u64::from(write) => {}
                _ => bail!("byte {byte} should hold write {write}, and reads as {found}"),
            }
        }
        Ok(())
    }
}

fn contents(sector: u64, stamp: u64) -> [u8; SECTOR] {
    let seed = (sector ^ stamp.rotate_left(29)).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    let mut data = [0; SECTOR];
    let words = [MAGIC, sector, stamp].into_iter().chain((1..).map(|index| seed.wrapping_mul(index)));
    data.as_chunks_mut().0.iter_mut().zip(words).for_each(|(bytes, word)| *bytes = word.to_le_bytes());
    data
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stale_misplaced_damaged_and_missing_data_are_each_caught() {
        let (mut verifier, mut old, mut new) = (Verifier::new(false), [0; 1024], [0; 1024]);
        verifier.stamp(4096, &mut old);
        verifier.stamp(4096, &mut new);
        verifier.check(4096, &new).unwrap();
        let mut damaged = new;
        damaged[1000] ^= 1;
        for (offset, data) in [(4096, old), (8192, new), (4096, damaged), (4096, [0; 1024])] {
            assert!(verifier.check(offset, &data).is_err());
        }
        Verifier::new(false).check(4096, &old).unwrap();
        assert!(Verifier::new(true).check(4096, &old).is_err());
    }
}
