//! A volume or a snapshot, as one reactor knows it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use tierline_format::{Failure, Lineage, Volume};
use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_policies::dirty::Pace;
use tierline_policies::eviction::Kind;
use tierline_policies::settings::VolumeSettings;
use tierline_policies::staging::DepthGauge;

use super::coalesce::Backoff;
use crate::cache::Hint;
use crate::volume::map::Wish;
use crate::volume::snapshot_space::Share;

pub struct Attached {
    /// Its size, settings and layer are as of when the volume was attached.
    pub record: Volume,
    pub settings: Cell<VolumeSettings>,
    /// `None` once it is deleted.
    lineage: RefCell<Option<Rc<Lineage>>>,
    /// Management is waiting for its changes to end.
    pub is_awaited: Cell<bool>,
    pub snapshot_share: Rc<Share>,
    pub(super) backoff: Backoff,
    pub(super) pace: Pace,
    depth: Arc<DepthGauge>,
}

impl Attached {
    pub fn new(record: Volume, lineage: Lineage, snapshot_share: Share, depth: Arc<DepthGauge>) -> Self {
        let lineage = Some(Rc::new(lineage)).into();
        Self {
            settings: record.settings.into(),
            record,
            lineage,
            is_awaited: false.into(),
            snapshot_share: snapshot_share.into(),
            backoff: Backoff::default(),
            pace: Pace::default(),
            depth,
        }
    }

    /// Its layers stay as they are for whoever has a range lock, and asks after taking that.
    pub fn lineage(&self) -> Result<Rc<Lineage>, Failure> {
        self.lineage.borrow().clone().ok_or(Failure::Gone)
    }

    /// No write is in flight if the top layer changes.
    pub fn set_lineage(&self, lineage: Option<Lineage>) {
        self.lineage.replace(lineage.map(Rc::new));
    }

    pub fn policy(&self) -> CachingPolicy {
        self.settings.get().policy()
    }

    pub(super) fn hint(&self, arrival: Arrival, kind: Kind) -> Hint {
        let hint = Hint::new(self.record.id, &self.settings.get(), arrival, kind);
        if arrival == Arrival::SequentialWrite { Hint { depth: self.depth.depth(), ..hint } } else { hint }
    }

    pub(super) fn wish(&self, is_sequential: bool) -> Wish {
        let VolumeSettings { tiering_policy: policy, reserve_space: is_reserved, .. } = self.settings.get();
        Wish { home_row: self.record.home_row, policy, is_reserved, is_sequential }
    }
}
