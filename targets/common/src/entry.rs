//! What the directory keeps of one export.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use tierline_policies::access::{Host, Secret};

use crate::{
    Applicant, Attention, Export, Protocol, Refusal, Session, TlsOffer, UNITS_MAX, Unit, UnitDescription,
    UnitState,
};

/// A host refuses two controllers of a subsystem with one identifier, so each node of a pair has half. NVMe reserves the rest.
fn session_ids(failover_node: Option<u8>) -> RangeInclusive<u16> {
    match failover_node {
        None => 1..=0xffef,
        Some(1) => 1..=0x7fff,
        Some(_) => 0x8000..=0xffef,
    }
}

#[derive(Default)]
pub struct Entry {
    pub export: Arc<Export>,
    pub hosts: HashMap<String, Host>,
    pub any_host: bool,
    pub require_tls: bool,
    pub sessions: BTreeMap<u16, Weak<Session>>,
    pub last_id: u16,
}

impl Entry {
    pub fn live(&self) -> impl Iterator<Item = Arc<Session>> {
        self.sessions.values().filter_map(Weak::upgrade).filter(|session| !session.has_ended())
    }

    pub fn name(&self, protocol: Protocol) -> Option<&String> {
        if protocol == Protocol::Nvme { self.export.nqn.as_ref() } else { self.export.iqn.as_ref() }
    }

    pub fn admits(&self, host: &str) -> bool {
        self.any_host || self.hosts.contains_key(host)
    }

    pub fn credentials(&self, host: &str) -> Option<&Host> {
        self.hosts.get(host).filter(|host| host.secret.is_some())
    }

    pub fn tls_key(&self, host: &str) -> Option<&Secret> {
        self.hosts.get(host)?.tls_key.as_ref()
    }

    pub fn tls_offer(&self, host: &str) -> TlsOffer {
        match self.tls_key(host) {
            _ if self.require_tls => TlsOffer::Required,
            Some(_) => TlsOffer::Optional,
            None => TlsOffer::Unavailable,
        }
    }

    /// iSCSI has no TLS.
    pub fn is_served_over(&self, protocol: Protocol) -> bool {
        self.name(protocol).is_some() && (protocol == Protocol::Nvme || !self.require_tls)
    }

    pub fn set_hosts(&mut self, hosts: Vec<Host>, any_host: bool, require_tls: bool) {
        let hosts = hosts.into_iter().map(|host| (host.name.clone(), host)).collect();
        let old = std::mem::replace(&mut self.hosts, hosts);
        (self.any_host, self.require_tls) = (any_host, require_tls);
        for session in self.live() {
            // A login must not finish with a secret that has been replaced.
            let is_stale =
                !session.established.load(SeqCst) && old.get(&session.host) != self.hosts.get(&session.host);
            let breaks_tls_rules = match &session.tls_key {
                Some(key) => self.tls_key(&session.host) != Some(key),
                None => require_tls,
            };
            if is_stale || breaks_tls_rules || !self.admits(&session.host) {
                session.end();
            }
        }
    }

    pub fn set_units(&self, mut wanted: Vec<Option<UnitDescription>>, is_standby: bool) {
        let mut slots = Vec::clone(&self.export.slots.load());
        let (count, mut news) = (slots.len().max(wanted.len()).min(UNITS_MAX), Vec::new());
        slots.resize(count, None);
        wanted.resize(count, None);
        let new_unit = |number, description| {
            let unit = Unit::new(&self.export.serial, number, description);
            Arc::new(Unit { is_standby: is_standby.into(), ..unit })
        };
        for (number, (slot, wanted)) in slots.iter_mut().zip(wanted).enumerate() {
            match (&*slot, wanted) {
                (None, None) => {}
                // A volume that has moved to another pool has a new key, and still answers to its old one.
                (Some(unit), Some(wanted)) if unit.uuid == wanted.uuid => {
                    if unit.size_bytes.fetch_max(wanted.size_bytes, SeqCst) < wanted.size_bytes {
                        news.push((number, Attention::Grown));
                    }
                    if is_standby {
                        let old = UnitState::clone(&unit.state());
                        unit.state.store(Arc::new(UnitState { reservations: wanted.reservations, ..old }));
                    } else if unit.is_standby() {
                        unit.removed.store(true, SeqCst);
                        *slot = Some(new_unit(number, wanted));
                    }
                }
                (old, wanted) => {
                    old.iter().for_each(|old| old.removed.store(true, SeqCst));
                    *slot = wanted.map(|wanted| new_unit(number, wanted));
                    news.push((number, Attention::Arrived));
                }
            }
        }
        self.export.slots.store(Arc::new(slots));
        for session in self.live() {
            for (number, attention) in &news {
                session.raise(*number, *attention);
                session.inventory_changed.fetch_or(*attention == Attention::Arrived, SeqCst);
            }
        }
    }

    /// The units of an export that has become active must have been set first.
    pub fn set_standby(&self, is_standby: bool) {
        if self.export.is_standby() == is_standby {
            return;
        }
        let units = self.export.units();
        units.iter().filter(|_| is_standby).for_each(|unit| unit.is_standby.store(true, SeqCst));
        self.export.role_changes.fetch_add(1, SeqCst);
        for session in self.live() {
            units.iter().for_each(|unit| session.note_role_change(unit.number));
        }
    }

    /// Two NVMe hosts that have logged in with one host identifier, which reservations take for one host.
    pub fn namesakes(&self) -> Option<[Arc<Session>; 2]> {
        let mut seen = HashMap::<String, Arc<Session>>::new();
        let is_identified = |it: &Arc<Session>| it.port.bytes().any(|digit| !b"0-".contains(&digit));
        let hosts = self.live().filter(|it| it.protocol == Protocol::Nvme && it.established.load(SeqCst));
        hosts.filter(is_identified).find_map(|session| {
            let other = seen.insert(session.port.clone(), session.clone())?;
            (other.host != session.host).then_some([other, session])
        })
    }

    pub fn open(&mut self, applicant: Applicant) -> Result<Arc<Session>, Refusal> {
        self.sessions.retain(|_, session| session.strong_count() > 0);
        let (first, last) = session_ids(self.export.failover_node).into_inner();
        let mut ids = (first.max(self.last_id + 1)..=last).chain(first..=self.last_id);
        self.last_id = ids.find(|id| !self.sessions.contains_key(id)).ok_or(Refusal::Busy)?;
        let session = Arc::new(Session::new(self.last_id, self.export.clone(), applicant));
        self.sessions.insert(session.id, Arc::downgrade(&session));
        Ok(session)
    }
}
