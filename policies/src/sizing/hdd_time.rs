//! How long the HDDs work, as a 7,200 rpm disk would with one request at a time.
//!
//! It leaves out redundancy, metadata and cleaning, which depend on the pool.

use super::Traffic;

/// A mean seek, and half a revolution.
const ACCESS_SECONDS: f64 = 0.0125;
/// At 189 MB/s.
const BLOCK_SECONDS: f64 = 21.7e-6;

#[derive(Clone, Copy, Debug, Default)]
pub struct HddWork {
    pub accesses: f64,
    pub blocks: f64,
}

impl HddWork {
    /// What disks with no cache in front of them would do.
    pub fn uncached(traffic: &Traffic) -> Self {
        let blocks = (traffic.read_blks + traffic.write_blks) as f64;
        Self { accesses: (traffic.read_ops + traffic.write_ops) as f64, blocks }
    }

    pub fn add(&mut self, accesses: u32, blocks: u32) {
        (self.accesses, self.blocks) = (self.accesses + f64::from(accesses), self.blocks + f64::from(blocks));
    }

    /// Adds one read that goes from the first of some blocks of an area to the last.
    pub fn add_span(&mut self, accesses: u32, blocks: u64) {
        if blocks != 0 {
            self.add(accesses, blocks.ilog2() + 1 - blocks.trailing_zeros());
        }
    }

    pub fn seconds(&self) -> f64 {
        self.accesses * ACCESS_SECONDS + self.blocks * BLOCK_SECONDS
    }
}
