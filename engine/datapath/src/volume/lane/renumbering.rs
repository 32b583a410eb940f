//! The task that gives chunks which were filled by scattered writes the ids of one row.

use std::cell::RefCell;
use std::collections::BTreeMap;

use tierline_format::LayerId;
use tierline_reactor::sync::Signal;
use tierline_reactor::yield_now;

use super::Lane;
use crate::volume::map::VolumeChunk;

/// Beyond this many that wait, a chunk's next write asks again.
const WAITING_MAX: usize = 16_384;

#[derive(Default)]
pub(super) struct Renumberings {
    /// Each with its volume's home row.
    waiting: RefCell<BTreeMap<(VolumeChunk, LayerId), u32>>,
    pub added: Signal,
}

impl Renumberings {
    pub fn add(&self, at: VolumeChunk, layer: LayerId, home_row: u32) {
        if self.waiting.borrow().len() < WAITING_MAX {
            self.waiting.borrow_mut().insert((at, layer), home_row);
            self.added.notify();
        }
    }
}

impl Lane {
    pub(super) async fn renumber_continually(&self) {
        let Renumberings { waiting, added } = &self.renumberings;
        loop {
            added.until(|| !waiting.borrow().is_empty() || self.context.has_stopped()).await;
            let Some(((at, layer), home_row)) =
                waiting.borrow_mut().pop_first().filter(|_| !self.context.has_stopped())
            else {
                return;
            };
            let guard = self.lock_family(at).await;
            if !self.maps.ledger().is_doomed(layer) {
                // The chunk works as it is, and a host meets any failure for itself.
                let _ = self.maps.renumber(at, layer, home_row).await;
            }
            drop(guard);
            yield_now().await;
        }
    }
}
