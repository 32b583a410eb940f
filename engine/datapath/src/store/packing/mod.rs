//! Compression. It lies above the rest of the store, for which the cells of [packs](tierline_format::packs) are blocks like any other.
//!
//! Invariants:
//! - A pack row holds its ids before they get places, and those have their places before a member names them.
//! - A cell is freed only if no entry of the row's owner names it, and no pack of the row is on its way.
//! - A pack row that may hold such a cell is marked as pending, so a crash leaks nothing.

mod collect;
mod read;
mod write;

use std::cell::RefCell;

use rustc_hash::FxHashMap;
use tierline_format::LayerId;
use tierline_format::address::Shard;
use tierline_format::compression::{Codecs, Compression};
use tierline_format::entries::RowEntry;
use tierline_reactor::sync::Semaphore;

use super::Store;

pub struct Compressor {
    /// Those that are compressed.
    pub layers: RefCell<FxHashMap<LayerId, Compression>>,
    codecs: RefCell<Codecs>,
    /// Held by whoever writes while a shard with packs is nearly full.
    turn: Semaphore,
}

impl Default for Compressor {
    fn default() -> Self {
        Self { layers: RefCell::default(), codecs: RefCell::default(), turn: Semaphore::new(1) }
    }
}

impl Store {
    pub(super) fn has_to_do_with_packs(&self) -> bool {
        !self.compressor.layers.borrow().is_empty()
            || self.lane.shards().any(|it| self.space(it).rows.saved() != 0)
    }

    /// The blocks of a loose row are not compressed, as they may yet be renumbered.
    fn codec_of(&self, shard: Shard, row: u32) -> Compression {
        let RowEntry { layer, flags, .. } = self.space(shard).rows.get(row);
        let codec = self.compressor.layers.borrow().get(&LayerId(layer.get())).copied();
        codec.filter(|_| flags & RowEntry::DENSE != 0).unwrap_or_default()
    }
}
