//! The node's exports and their sessions. Management owns this, and connections ask it by message.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use tierline_policies::access::{Host, Secret};

use crate::entry::Entry;
use crate::{
    Alert, Attention, Audience, Export, Nexus, Protocol, Session, TlsOffer, TlsProof, TlsStats, Unit,
    UnitDescription, UnitState,
};

const DISCOVERY: &str = "";

#[derive(Clone, Debug, Default)]
pub struct Description {
    pub serial: String,
    pub nqn: Option<String>,
    pub iqn: Option<String>,
    pub read_only: bool,
    pub hosts: Vec<Host>,
    pub any_host: bool,
    pub require_tls: bool,
    pub units: Vec<Option<UnitDescription>>,
}

/// Who asks for a session, by its own word.
#[derive(Clone, Debug)]
pub struct Applicant {
    pub protocol: Protocol,
    /// `None` for discovery.
    pub export: Option<String>,
    pub host: String,
    pub port: String,
    pub peer: SocketAddr,
    /// This alone is not its own word.
    pub tls: Option<TlsProof>,
}

impl Applicant {
    pub fn log_refusal(&self, reason: impl std::fmt::Display) {
        let export = self.export.as_deref().unwrap_or("discovery");
        tracing::warn!("{:?} at {} may not connect to {export:?}: {reason}", self.host, self.peer);
    }
}

pub struct Admission {
    pub session: Arc<Session>,
    /// The host must prove one of these secrets, if there are any. Only discovery has several, and may do
    /// without.
    pub credentials: Vec<Host>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no such export")]
    UnknownExport,
    #[error("the export does not admit this host")]
    HostNotAdmitted,
    #[error("the host has no such session")]
    UnknownSession,
    #[error("the target is starting, or has no session free")]
    Busy,
    #[error("the export requires TLS")]
    TlsRequired,
    #[error("it has no such TLS key here")]
    UnknownTlsKey,
    #[error("its TLS identity names another host or export")]
    OtherTlsIdentity,
    #[error("a controller's queues must all use TLS, or none")]
    MixedQueues,
}

#[derive(Clone, Copy, Debug)]
pub struct Portal {
    /// The place of its listener among the protocol's, from 1.
    pub id: u16,
    pub address: SocketAddr,
}

/// What discovery shows one host.
#[derive(Clone, Debug)]
pub struct Listing {
    pub generation: u64,
    pub names: Vec<(String, TlsOffer)>,
    /// The one that the host came by is first.
    pub portals: Vec<Portal>,
}

pub struct Directory {
    /// By serial number.
    entries: BTreeMap<String, Entry>,
    /// The serial number behind each name.
    serials: HashMap<String, String>,
    listeners: Vec<(Protocol, SocketAddr)>,
    /// The address that hosts are given for a listener, where that is not its own.
    advertised: BTreeMap<SocketAddr, SocketAddr>,
    failover_node: Option<u8>,
    generation: u64,
    tls_stats: TlsStats,
    /// While some pool has yet to open, a host that asks for an unknown export is told to try again. Linux
    /// gives up for good if told that it does not exist.
    pub incomplete: bool,
    /// So is one that asks for one of these, which have gone to another node.
    pub moved: HashSet<String>,
}

impl Directory {
    pub fn new(listeners: Vec<(Protocol, SocketAddr)>) -> Self {
        Self::of_node(listeners, BTreeMap::new(), None)
    }

    /// `failover_node` is 1 or 2 for a node of a pair.
    pub fn of_node(
        listeners: Vec<(Protocol, SocketAddr)>,
        advertised: BTreeMap<SocketAddr, SocketAddr>,
        failover_node: Option<u8>,
    ) -> Self {
        let export = Arc::new(Export { failover_node, ..Export::default() });
        let entries = [(DISCOVERY.into(), Entry { export, any_host: true, ..Entry::default() })].into();
        Self {
            entries,
            advertised,
            failover_node,
            serials: HashMap::new(),
            listeners,
            generation: 0,
            tls_stats: TlsStats::default(),
            incomplete: false,
            moved: HashSet::new(),
        }
    }

    pub fn export(&self, serial: &str) -> Option<&Arc<Export>> {
        self.entries.get(serial).map(|entry| &entry.export)
    }

    pub fn has_name(&self, name: &str) -> bool {
        self.serials.contains_key(name)
    }

    /// Adds an export, or updates its hosts, units and sizes. Hosts that it no longer admits are cut off.
    pub fn publish(&mut self, description: Description) -> Arc<Export> {
        self.publish_as(description, false)
    }

    /// The same for one that the other node of a pair serves. The keys of its units mean nothing.
    pub fn publish_standby(&mut self, description: Description) -> Arc<Export> {
        self.publish_as(description, true)
    }

    /// Its hosts stay connected, and are told to use their other paths. No request for data begins after this.
    pub fn stand_by(&self, serial: &str) {
        self.entries.get(serial).inspect(|entry| entry.set_standby(true));
    }

    fn publish_as(&mut self, description: Description, is_standby: bool) -> Arc<Export> {
        let failover_node = self.failover_node;
        let Description { serial, nqn, iqn, read_only, hosts, any_host, require_tls, units } = description;
        nqn.iter().chain(&iqn).for_each(|name| _ = self.moved.remove(name));
        self.serials.extend(nqn.iter().chain(&iqn).map(|name| (name.clone(), serial.clone())));
        let entry = self.entries.entry(serial.clone()).or_insert_with(|| {
            let export = Arc::new(Export { serial, nqn, iqn, read_only, failover_node, ..Export::default() });
            Entry { export, ..Entry::default() }
        });
        // A node that stands by publishes all exports again whenever their pool stores anything.
        let is_as_before = entry.export.is_standby()
            && is_standby
            && (entry.any_host, entry.require_tls, entry.hosts.len()) == (any_host, require_tls, hosts.len())
            && hosts.iter().all(|host| entry.hosts.get(&host.name) == Some(host));
        entry.set_hosts(hosts, any_host, require_tls);
        entry.set_units(units, is_standby);
        entry.set_standby(is_standby);
        let export = entry.export.clone();
        if !is_as_before {
            self.tell_discovery();
        }
        export
    }

    pub fn withdraw(&mut self, serial: &str) {
        if let Some(entry) = self.entries.remove(serial) {
            entry.live().for_each(|session| session.end());
            entry.set_units(Vec::new(), false);
            entry.export.nqn.iter().chain(&entry.export.iqn).for_each(|name| _ = self.serials.remove(name));
            self.tell_discovery();
        }
    }

    fn tell_discovery(&mut self) {
        self.generation += 1;
        for session in self.entries[DISCOVERY].live() {
            session.inventory_changed.store(true, SeqCst);
            let has_key = |key| self.entries.values().any(|entry| entry.tls_key(&session.host) == Some(key));
            if !session.tls_key.as_ref().is_none_or(has_key) {
                session.end();
            }
        }
    }

    /// Makes a unit read-only as a replica, or ends that, and has its sessions look at it again.
    pub fn mark_as_copy(&self, unit: &Unit, is_copy: bool) {
        if unit.is_copy.swap(is_copy, SeqCst) != is_copy {
            for session in self.entries.get(&unit.export).into_iter().flat_map(Entry::live) {
                [Attention::Grown, Attention::ModesChanged]
                    .into_iter()
                    .for_each(|it| session.raise(unit.number, it));
            }
        }
    }

    /// Makes `state` the unit's, and tells its sessions.
    pub fn publish_state(&self, unit: &Unit, state: UnitState, alerts: &[Alert]) {
        unit.state.store(Arc::new(state));
        for session in self.entries.get(&unit.export).into_iter().flat_map(Entry::live) {
            let is_meant = |Alert(audience, _): &&Alert| match audience {
                Audience::All => true,
                Audience::Port(port) => *port == session.port,
                Audience::AllBut(port) => *port != session.port,
            };
            alerts.iter().filter(is_meant).for_each(|alert| session.raise(unit.number, alert.1));
        }
    }

    /// Those whose hosts have logged in.
    pub fn sessions(&self, serial: &str) -> Vec<Arc<Session>> {
        let live = self.entries.get(serial).into_iter().flat_map(Entry::live);
        live.filter(|session| session.established.load(SeqCst)).collect()
    }

    /// For each export that has any, two NVMe hosts that are connected with one host identifier.
    pub fn namesakes(&self) -> Vec<[Arc<Session>; 2]> {
        self.entries
            .values()
            .filter(|entry| !entry.export.is_discovery())
            .filter_map(Entry::namesakes)
            .collect()
    }

    pub fn list(&self, session: &Session, local: SocketAddr) -> Listing {
        let usable = self
            .entries
            .values()
            .filter(|entry| entry.admits(&session.host) && entry.is_served_over(session.protocol));
        let listed =
            |entry: &Entry| Some((entry.name(session.protocol)?.clone(), entry.tls_offer(&session.host)));
        let mut names: Vec<_> = usable.filter_map(listed).collect();
        names.sort();
        let local = SocketAddr::new(local.ip().to_canonical(), local.port());
        let listeners = self.listeners.iter().filter(|(protocol, _)| *protocol == session.protocol);
        let reachable = |(id, (_, address)): (u16, &(Protocol, SocketAddr))| {
            if let Some(address) = self.advertised.get(address).copied() {
                return Some(Portal { id, address });
            }
            let is_everywhere = address.ip().is_unspecified();
            let ip = if is_everywhere { local.ip() } else { address.ip() };
            let is_hidden =
                ip.is_loopback() && !local.ip().is_loopback() || address.is_ipv4() && ip.is_ipv6();
            (!is_hidden).then_some(Portal { id, address: SocketAddr::new(ip, address.port()) })
        };
        let mut portals: Vec<_> = (1..).zip(listeners).filter_map(reachable).collect();
        let mut seen = HashSet::new();
        portals.retain(|portal| seen.insert(portal.address));
        portals.sort_by_key(|portal| portal.address != local);
        Listing { generation: self.generation, names, portals }
    }

    /// Why a host cannot have the export of this name, which is not here.
    fn absence_of(&self, export: Option<&str>) -> Refusal {
        let has_moved = export.is_some_and(|name| self.moved.contains(name));
        // A node of a pair that has been set up anew has yet to join.
        let may_join = self.failover_node.is_some() && self.serials.is_empty();
        if self.incomplete || has_moved || may_join { Refusal::Busy } else { Refusal::UnknownExport }
    }

    /// The keys that a host may use for an export, which is one at most. Discovery takes that of any export.
    pub fn tls_keys(&self, host: &str, export: Option<&str>) -> Result<Vec<Secret>, Refusal> {
        let mut keys: Vec<_> = match export {
            Some(name) => {
                let serial = self.serials.get(name).ok_or_else(|| self.absence_of(export))?;
                self.entries.get(serial).and_then(|entry| entry.tls_key(host)).into_iter().collect()
            }
            None => self.entries.values().filter_map(|entry| entry.tls_key(host)).collect(),
        };
        keys.sort_by_key(|key| key.reveal());
        keys.dedup();
        if keys.is_empty() { Err(Refusal::UnknownTlsKey) } else { Ok(keys.into_iter().cloned().collect()) }
    }

    fn check_tls_proof(&self, applicant: &Applicant) -> Result<(), Refusal> {
        let Some(TlsProof { host, export, key }) = &applicant.tls else { return Ok(()) };
        if (host, export) != (&applicant.host, &applicant.export) {
            return Err(Refusal::OtherTlsIdentity);
        }
        // The key may have been replaced since the handshake.
        if self.tls_keys(host, export.as_deref())?.contains(key) {
            Ok(())
        } else {
            Err(Refusal::UnknownTlsKey)
        }
    }

    pub fn count_handshake(&mut self, has_succeeded: bool) {
        self.tls_stats.connections += u64::from(has_succeeded);
        self.tls_stats.failed_handshakes += u64::from(!has_succeeded);
    }

    pub fn tls_stats(&self) -> TlsStats {
        let exports = self.entries.keys().filter(|serial| *serial != DISCOVERY);
        let sessions = exports.flat_map(|serial| self.sessions(serial)).filter(|session| session.uses_tls());
        TlsStats { sessions: sessions.count() as u64, ..self.tls_stats }
    }

    /// Opens a session for a host that has yet to authenticate, or with `existing` finds one of its own.
    pub fn admit(&mut self, applicant: Applicant, existing: Option<u16>) -> Result<Admission, Refusal> {
        self.check_tls_proof(&applicant)?;
        let unknown = self.absence_of(applicant.export.as_deref());
        let (serial, mut credentials) = match &applicant.export {
            Some(name) => (self.serials.get(name).ok_or(unknown)?.as_str(), Vec::new()),
            None if applicant.protocol == Protocol::Nvme => (DISCOVERY, Vec::new()),
            None => (
                DISCOVERY,
                self.entries
                    .values()
                    .filter_map(|entry| entry.credentials(&applicant.host))
                    .cloned()
                    .collect(),
            ),
        };
        let entry = self
            .entries
            .get_mut(serial)
            .filter(|entry| entry.name(applicant.protocol) == applicant.export.as_ref())
            .ok_or(unknown)?;
        if !entry.admits(&applicant.host) {
            return Err(Refusal::HostNotAdmitted);
        }
        if entry.require_tls && applicant.tls.is_none() {
            self.tls_stats.cleartext_refusals += 1;
            return Err(Refusal::TlsRequired);
        }
        let uses_tls = applicant.tls.is_some();
        credentials.extend(entry.credentials(&applicant.host).cloned());
        let session = match existing {
            None => entry.open(applicant)?,
            Some(id) => (entry.sessions.get(&id).and_then(Weak::upgrade))
                .filter(|own| own.host == applicant.host && own.port == applicant.port && !own.has_ended())
                .ok_or(Refusal::UnknownSession)?,
        };
        if session.uses_tls() != uses_tls {
            return Err(Refusal::MixedQueues);
        }
        Ok(Admission { session, credentials })
    }

    /// Notes that a host has logged in. An iSCSI session takes the place of any other of its port.
    pub fn establish(&self, session: &Arc<Session>) {
        let Some(entry) = self.entries.get(&session.export.serial).filter(|_| !session.has_ended()) else {
            return;
        };
        if let Some(name) = entry.name(session.protocol) {
            let manner = if session.uses_tls() { " over TLS" } else { "" };
            tracing::info!("{:?} at {} connected to {name:?}{manner}", session.host, session.peer);
            let is_replaced =
                |old: &Arc<Session>| old.protocol == Protocol::Iscsi && old.port == session.port;
            self.sessions(&session.export.serial).into_iter().filter(is_replaced).for_each(|old| old.end());
        }
        session.established.store(true, SeqCst);
        let is_namesake = |other: &Arc<Session>| other.port == session.port && other.host != session.host;
        if !session.export.is_discovery()
            && let Some(other) = entry.live().find(is_namesake).filter(|_| entry.namesakes().is_some())
        {
            let (host, other, id) = (&session.host, &other.host, &session.port);
            tracing::warn!(event = "host.id_shared", "{host:?} and {other:?} have one host identifier, {id}");
        }
    }

    /// A way to a unit of any export that the host could log in to with what it has proved already.
    pub fn reach(&mut self, session: &Arc<Session>, is_wanted: impl Fn(&Unit) -> bool) -> Option<Nexus> {
        let secret = |entry: &Entry| entry.credentials(&session.host).and_then(|host| host.secret.clone());
        let proved = secret(self.entries.get(&session.export.serial)?);
        let mut usable = self.entries.values_mut().filter(|entry| {
            entry.is_served_over(session.protocol)
                && entry.admits(&session.host)
                && [&None, &proved].contains(&&secret(entry))
        });
        usable.find_map(|entry| {
            let unit = entry.export.units().into_iter().find(|unit| is_wanted(unit))?;
            let (protocol, host, port, peer) =
                (session.protocol, session.host.clone(), session.port.clone(), session.peer);
            Some(Nexus {
                session: entry
                    .open(Applicant { protocol, export: None, host, port, peer, tls: None })
                    .ok()?,
                unit,
            })
        })
    }
}
