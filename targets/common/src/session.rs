//! An export, and one host's use of it: an NVMe controller, or an iSCSI session.

use std::any::Any;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_policies::access::Secret;
use tierline_policies::reservation::Notice;

use crate::{Applicant, UNITS_MAX, Unit};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Nvme,
    Iscsi,
}

#[derive(Debug, Default)]
pub struct Export {
    /// Empty for discovery.
    pub serial: String,
    pub nqn: Option<String>,
    pub iqn: Option<String>,
    pub read_only: bool,
    pub(crate) slots: ArcSwap<Vec<Option<Arc<Unit>>>>,
    pub(crate) failover_node: Option<u8>,
    /// Odd while this node stands by.
    pub(crate) role_changes: AtomicU64,
}

impl Export {
    /// This node's number, 1 or 2, if it is one of a pair.
    pub fn failover_node(&self) -> Option<u8> {
        self.failover_node
    }

    /// The number of its iSCSI portal group, which is also its SCSI port and port group.
    pub fn port_number(&self) -> u16 {
        self.failover_node.unwrap_or(1).into()
    }

    /// It grows each time that the export goes to standby, or comes from there.
    pub fn role_changes(&self) -> u64 {
        self.role_changes.load(SeqCst)
    }

    pub fn is_standby(&self) -> bool {
        self.role_changes() % 2 == 1
    }

    pub fn is_discovery(&self) -> bool {
        self.serial.is_empty()
    }

    pub fn unit(&self, number: usize) -> Option<Arc<Unit>> {
        self.slots.load().get(number)?.clone()
    }

    pub fn units(&self) -> Vec<Arc<Unit>> {
        self.slots.load().iter().flatten().cloned().collect()
    }
}

/// News of a unit, the most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attention {
    /// The unit is new to the session, or has been removed.
    Arrived,
    Reset,
    TasksCleared,
    RegistrationPreempted,
    ReservationCleared,
    ReservationReleased,
    Grown,
    ModesChanged,
}

impl Attention {
    pub const ALL: [Self; 8] = [
        Self::Arrived,
        Self::Reset,
        Self::TasksCleared,
        Self::RegistrationPreempted,
        Self::ReservationCleared,
        Self::ReservationReleased,
        Self::Grown,
        Self::ModesChanged,
    ];

    fn bit(self) -> u16 {
        1 << self as u16
    }
}

impl From<Notice> for Attention {
    fn from(notice: Notice) -> Self {
        match notice {
            Notice::RegistrationPreempted => Self::RegistrationPreempted,
            Notice::Released => Self::ReservationReleased,
            Notice::Cleared => Self::ReservationCleared,
        }
    }
}

#[derive(Debug)]
pub enum Audience {
    All,
    Port(String),
    AllBut(String),
}

#[derive(Debug)]
pub struct Alert(pub Audience, pub Attention);

impl Alert {
    pub fn of_notice((port, notice): (String, Notice)) -> Self {
        Self(Audience::Port(port), notice.into())
    }

    /// The inverse of [`Self::of_notice`].
    pub fn notice(&self) -> Option<(String, Notice)> {
        let Self(Audience::Port(port), attention) = self else { return None };
        let mut notices = [Notice::RegistrationPreempted, Notice::Released, Notice::Cleared].into_iter();
        Some((port.clone(), notices.find(|notice| Attention::from(*notice) == *attention)?))
    }
}

#[derive(Debug, Default)]
struct News {
    attentions: AtomicU16,
    aborts: AtomicU16,
    has_role_changed: AtomicBool,
}

#[derive(Debug)]
pub struct Session {
    /// A controller identifier, or a session's handle. No other live session of the export has it.
    pub id: u16,
    pub export: Arc<Export>,
    pub protocol: Protocol,
    pub host: String,
    /// What reservations know the host by.
    pub port: String,
    pub peer: SocketAddr,
    /// The key that each of its connections has proved, if they use TLS.
    pub(crate) tls_key: Option<Secret>,
    pub(crate) established: AtomicBool,
    ended: AtomicBool,
    /// Whether units have come or gone; for discovery, exports.
    pub(crate) inventory_changed: AtomicBool,
    news: [News; UNITS_MAX],
    shared: OnceLock<Arc<dyn Any + Send + Sync>>,
}

impl Session {
    pub(crate) fn new(id: u16, export: Arc<Export>, applicant: Applicant) -> Self {
        let Applicant { protocol, host, port, peer, tls, .. } = applicant;
        let tls_key = tls.map(|proof| proof.key);
        let (established, ended, inventory_changed, shared) = Default::default();
        let news = std::array::from_fn(|_| News::default());
        Self {
            id,
            export,
            protocol,
            host,
            port,
            peer,
            tls_key,
            established,
            ended,
            inventory_changed,
            news,
            shared,
        }
    }

    pub fn uses_tls(&self) -> bool {
        self.tls_key.is_some()
    }

    /// No request of the session begins after this.
    pub fn end(&self) {
        self.ended.store(true, SeqCst);
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(SeqCst)
    }

    /// What the protocol keeps for all the session's connections.
    pub fn shared<T: Any + Default + Send + Sync>(&self) -> Option<Arc<T>> {
        self.shared.get_or_init(|| Arc::<T>::default()).clone().downcast().ok()
    }

    pub fn raise(&self, unit: usize, attention: Attention) {
        use Attention::{RegistrationPreempted, Reset, TasksCleared};
        if matches!(attention, Reset | TasksCleared | RegistrationPreempted) {
            self.news[unit].aborts.fetch_add(1, SeqCst);
        }
        self.news[unit].attentions.fetch_or(attention.bit(), SeqCst);
    }

    /// The first of `wanted` that is pending.
    pub fn pending(&self, unit: usize, wanted: &[Attention]) -> Option<Attention> {
        let pending = self.news[unit].attentions.load(SeqCst);
        if pending == 0 {
            None
        } else {
            wanted.iter().copied().find(|attention| pending & attention.bit() != 0)
        }
    }

    pub fn take(&self, unit: usize, wanted: &[Attention]) -> Option<Attention> {
        let attention = self.pending(unit, wanted)?;
        self.news[unit].attentions.fetch_and(!attention.bit(), SeqCst);
        Some(attention)
    }

    pub(crate) fn note_role_change(&self, unit: usize) {
        self.news[unit].has_role_changed.store(true, SeqCst);
    }

    /// Whether the unit has gone to standby, or come from there, since this was last asked.
    pub fn take_role_change(&self, unit: usize) -> bool {
        let flag = &self.news[unit].has_role_changed;
        flag.load(SeqCst) && flag.swap(false, SeqCst)
    }

    /// It changes when the commands that the session has sent for a unit are not to run.
    pub fn aborts(&self, unit: usize) -> u16 {
        self.news[unit].aborts.load(SeqCst)
    }

    pub fn has_inventory_changed(&self) -> bool {
        self.inventory_changed.load(SeqCst)
    }

    pub fn take_inventory_change(&self) -> bool {
        self.has_inventory_changed() && self.inventory_changed.swap(false, SeqCst)
    }
}
