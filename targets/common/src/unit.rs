//! A volume as hosts see it: a namespace, or a logical unit.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use tierline_policies::reservation::{Action, Refusal, Reservations};

use crate::{Alert, Session};

#[derive(Clone, Debug, Default)]
pub struct UnitDescription {
    /// What the [`crate::Backend`] knows the volume by.
    pub key: u64,
    pub uuid: [u8; 16],
    pub size_bytes: u64,
    pub sector_bytes: u32,
    /// Whether a write needs a flush to be durable.
    pub volatile: bool,
    /// Whether another node decides its reservations.
    pub follows_origin: bool,
    pub reservations: Reservations,
}

/// What hosts can change. Reactors read it without a lock, and management replaces it whole.
#[derive(Clone, Debug, Default)]
pub struct UnitState {
    pub reservations: Reservations,
    /// Counts changes of the registrations since the volume was published.
    pub generation: u32,
    /// Hosts of another node have had a hand in the reservations, since there were none.
    pub is_from_afar: bool,
    /// By SCSI's RESERVE(6), which lasts as long as the session.
    pub reserved_by: Weak<Session>,
    pub write_protected: bool,
    pub descriptor_sense: bool,
}

impl UnitState {
    pub fn reserver(&self) -> Option<Arc<Session>> {
        self.reserved_by.upgrade().filter(|session| !session.has_ended())
    }

    /// See [`Reservations::apply`].
    pub fn change_reservations(
        &mut self,
        port: &str,
        key: Option<u64>,
        action: Action,
        alerts: &mut Vec<Alert>,
    ) -> Result<(), Refusal> {
        if self.reserver().is_some() {
            return Err(Refusal::Conflict);
        }
        let notices = self.reservations.apply(port, key, action)?;
        alerts.extend(notices.into_iter().map(Alert::of_notice));
        self.generation = self.generation.wrapping_add(action.is_counted().into());
        Ok(())
    }
}

#[derive(Debug)]
pub struct Unit {
    pub key: u64,
    pub uuid: [u8; 16],
    pub sector_bytes: u32,
    pub volatile: bool,
    pub follows_origin: bool,
    /// Its LUN, and one less than its namespace identifier.
    pub number: usize,
    /// The serial number of its export.
    pub export: String,
    /// It only grows.
    pub(crate) size_bytes: AtomicU64,
    pub(crate) removed: AtomicBool,
    /// It is a replica that follows another node's volume.
    pub(crate) is_copy: AtomicBool,
    /// The other node of a pair serves it. That never ends: another unit takes its place.
    pub(crate) is_standby: AtomicBool,
    pub(crate) state: ArcSwap<UnitState>,
}

impl Unit {
    pub(crate) fn new(export: &str, number: usize, description: UnitDescription) -> Self {
        let UnitDescription { key, uuid, size_bytes, sector_bytes, volatile, follows_origin, reservations } =
            description;
        Self {
            key,
            uuid,
            sector_bytes,
            volatile,
            follows_origin,
            number,
            export: export.into(),
            size_bytes: size_bytes.into(),
            removed: false.into(),
            is_copy: false.into(),
            is_standby: false.into(),
            state: ArcSwap::from_pointee(UnitState { reservations, ..UnitState::default() }),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.size_bytes.load(SeqCst)
    }

    pub fn sectors(&self) -> u64 {
        self.bytes() >> self.sector_bytes.ilog2()
    }

    /// `None` unless the sectors are inside the unit.
    pub fn bytes_of(&self, first: u64, count: u64) -> Option<Range<u64>> {
        let (end, sector) = (first.checked_add(count)?, u64::from(self.sector_bytes));
        (end <= self.sectors()).then(|| first * sector..end * sector)
    }

    pub fn is_copy(&self) -> bool {
        self.is_copy.load(SeqCst)
    }

    /// If so, any request that has failed is to be sent by another path.
    pub fn is_standby(&self) -> bool {
        self.is_standby.load(SeqCst)
    }

    pub fn is_removed(&self) -> bool {
        self.removed.load(SeqCst)
    }

    /// Do not hold it across an await.
    pub fn state(&self) -> arc_swap::Guard<Arc<UnitState>> {
        self.state.load()
    }
}
