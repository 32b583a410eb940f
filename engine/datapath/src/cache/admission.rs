//! Which blocks the cache takes, by the settings of the pool, of its volumes and of the node.

use std::rc::Rc;

use tierline_format::node_cache::Seal;
use tierline_format::{BLOCK_BYTES, FamilyId, VolumeId};
use tierline_policies::Algorithm;
use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_policies::dirty::DirtyLimits;
use tierline_policies::eviction::{Evictor, Kind};
use tierline_policies::node_cache::Priority;
use tierline_policies::settings::{CacheSettings, VolumeSettings};
use tierline_policies::staging::Depth;
use tierline_policies::tiering::Tier;

use super::Cache;
use super::fill::Offer;
use crate::cache::node::{Client, LocalCache};

/// What the cache is told with each read and write.
#[derive(Clone, Copy)]
pub struct Hint {
    pub offer: Offer,
    pub policy: CachingPolicy,
    pub is_pinned: bool,
    pub priority: Priority,
    /// Of a stream of writes.
    pub depth: Depth,
}

impl Hint {
    pub fn new(volume: VolumeId, settings: &VolumeSettings, arrival: Arrival, kind: Kind) -> Self {
        let offer = Offer { volume, arrival, kind };
        let (policy, is_pinned, priority) = (settings.policy(), settings.pinned, settings.node_cache);
        Self { offer, policy, is_pinned, priority, depth: Depth::Deep }
    }

    pub fn metadata(arrival: Arrival, policy: CachingPolicy) -> Self {
        let offer = Offer { volume: VolumeId::NONE, arrival, kind: Kind::METADATA };
        Self { offer, policy, is_pinned: false, priority: Priority::Normal, depth: Depth::Deep }
    }
}

impl Cache {
    /// Whether blocks enter only when their page is promoted.
    pub(super) fn goes_by_page(&self, hint: Hint) -> bool {
        self.evictor.borrow().algorithm() == Algorithm::Promotion
            && self.lane.geometry.has_cache()
            && !hint.is_pinned
            && !hint.offer.arrival.is_metadata()
    }

    /// Whether a block that arrives so is offered to the SSDs, be they the pool's or the node's.
    pub(super) fn admits(&self, hint: Hint) -> bool {
        self.allows(hint) && !self.goes_by_page(hint)
    }

    fn allows(&self, hint: Hint) -> bool {
        match &*self.client.borrow() {
            Some(client) => client.local_cache.modes.get().admit(hint.priority, hint.offer.arrival),
            None => self.lane.geometry.has_cache() && hint.policy.admits(hint.offer.arrival),
        }
    }

    /// An offer may have waited in DRAM while its volume's settings changed.
    pub(super) fn still_allows(&self, Offer { volume, arrival, kind }: Offer) -> bool {
        let hint = self.settings_of(volume).map(|settings| Hint::new(volume, &settings, arrival, kind));
        volume == VolumeId::NONE || hint.is_some_and(|hint| self.allows(hint))
    }

    /// Returns `None` for a deleted volume.
    pub fn settings_of(&self, volume: VolumeId) -> Option<VolumeSettings> {
        self.volumes.borrow().get(&volume).map(|(_, settings)| *settings)
    }

    /// Whose share a row counts toward once `reader` has a block of it cached. A clone takes nothing from a pinned volume.
    pub(super) fn next_owner(&self, owner: VolumeId, reader: VolumeId) -> VolumeId {
        let volumes = self.volumes.borrow();
        let both = volumes.get(&owner).filter(|_| owner != reader).zip(volumes.get(&reader));
        if both.is_some_and(|(owner, reader)| owner.0 == reader.0 && owner.1.pinned) { owner } else { reader }
    }

    pub fn configure_volume(&self, volume: VolumeId, settings: Option<(FamilyId, VolumeSettings)>) {
        match settings {
            Some(settings) => self.volumes.borrow_mut().insert(volume, settings),
            None => self.volumes.borrow_mut().remove(&volume),
        };
        let claim =
            settings.map(|(_, settings)| settings).unwrap_or_default().claim(self.lane.geometry.slots);
        self.slots.iter().for_each(|slots| slots.borrow_mut().tenants.set_claim(volume.0, claim));
        self.needs_tending.set(true);
        self.reconfigured.notify();
    }

    /// `closed` is the set of the parts that are to take no new blocks.
    pub fn configure(&self, settings: CacheSettings, closed: u16) {
        let (slots, parts) = (self.lane.geometry.slots, &self.lane.layout().cache.parts);
        self.slots.iter().for_each(|slots| slots.borrow_mut().close(closed));
        self.open_slots
            .set(parts.iter().filter(|it| it.part.bit() & closed == 0).map(|it| it.part.slots).sum());
        self.limits.set(DirtyLimits::new(self.open_slots.get(), settings.dirty_share_percent));
        let dirty_bytes =
            u64::from(self.limits.get().limit) * u64::from(self.lane.geometry.shards) * BLOCK_BYTES as u64;
        self.lane.groups.ssd.membership.streams.turns.fit(dirty_bytes, self.lane.geometry.shards);
        if self.evictor.borrow().algorithm() != settings.cache_algorithm {
            self.evictor.replace(Evictor::new(settings.cache_algorithm, self.slots.len(), slots));
        }
        self.needs_tending.set(true);
        self.reconfigured.notify();
    }

    pub(super) fn client(&self) -> Option<Rc<Client>> {
        self.client.borrow().clone()
    }

    /// Has a pool without SSDs use this node cache, or none.
    pub fn use_node_cache(&self, local_cache: Option<&Rc<LocalCache>>, seal: Option<Seal>) {
        if local_cache.is_none() || self.client().is_none() {
            let has_flash = self.lane.layout().groups.iter().any(|group| group.tier == Tier::Flash);
            let local_cache = local_cache.filter(|_| !self.lane.geometry.has_cache() && !has_flash);
            let cipher = self.lane.groups.node_cache_cipher.clone();
            self.client
                .replace(local_cache.and_then(|local_cache| local_cache.admit(seal, cipher)).map(Rc::new));
        }
    }

    /// Says whether there is a node cache to keep the lane's blocks.
    pub fn leave_node_cache(&self, seal: Seal) -> bool {
        self.client.take().inspect(|client| client.leave(seal)).is_some()
    }
}
