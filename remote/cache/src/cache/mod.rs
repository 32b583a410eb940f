//! A remote cache on its coordinator.
//!
//! It is a thin volume, whose map says what it holds: a block that is written has the origin's data, one that is hidden
//! is unallocated there, and any other is missing.
//!
//! Invariants:
//! - Whoever asks the origin for blocks, or to change them, has them locked until the reply is stored.
//! - A recall waits for the replies that came before it to be stored, and for nothing that needs the origin.
//! - A chunk is a resident from before anything is stored in it until after it is durably dropped.

mod ahead;
mod io;
mod session;
mod space;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

pub use ahead::{Prepopulation, PrepopulationState};
use futures::future::LocalBoxFuture;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_datapath::io::OpenVolume;
use tierline_datapath::io::remote::{CacheLease, Coordinator, Order};
use tierline_datapath::reports::stats::{RemoteCacheStats, Source};
use tierline_datapath::util::range_locks::RangeLocks;
use tierline_datapath::{Engine, VolumeHandle};
use tierline_format::{Failure, Origin};
use tierline_policies::remote::{Due, LeaseTimer, LinkState, Pace, Patience, RemoteSettings, Residents};
use tierline_policies::reservation::Reservations;
use tierline_reactor::sync::{Semaphore, Signal};
use tierline_reactor::time::{self, clock};
use tierline_reactor::{Buffer, spawn};

use self::session::Flight;
use crate::wire::{Message, WINDOW};
use crate::{Outbox, TICK};

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct CacheStatus {
    pub state: LinkState,
    pub round_trip_seconds: Option<f64>,
    /// With what it has grown by.
    pub size_bytes: u64,
    pub used_bytes: u64,
    /// The one that is running, or else the last.
    pub prepopulation: Option<Prepopulation>,
    pub stats: RemoteCacheStats,
}

#[derive(Default)]
struct State {
    /// With its number.
    session: Option<(u64, Outbox)>,
    last_number: u64,
    flights: BTreeMap<u64, Flight>,
    /// In the recalls that are being carried out.
    recalled_ranges: usize,
    /// The origin's, as last heard.
    reservations: Reservations,
    /// They have changed behind its back, and a change that waits may be a fenced host's.
    is_fencing: bool,
    residents: Residents,
    pace: Pace,
    /// Being fetched unasked.
    ahead_bytes: u64,
    prepopulation: Option<Rc<Cell<Prepopulation>>>,
    stats: RemoteCacheStats,
    logged: LinkState,
}

pub struct Cache {
    engine: Rc<Engine>,
    volume: Rc<OpenVolume>,
    pool: String,
    origin: Origin,
    lease_timer: RefCell<LeaseTimer>,
    state: RefCell<State>,
    locks: RangeLocks,
    window: Semaphore,
    /// Notified at every tick too.
    changed: Signal,
    is_stopped: Cell<bool>,
}

impl Cache {
    /// `chunks` are those that its map has, each with the blocks that take space.
    pub fn start(
        engine: Rc<Engine>,
        handle: VolumeHandle,
        pool: String,
        patience: Patience,
        chunks: Vec<(u64, tierline_format::address::BlockSet)>,
    ) -> Result<(), Failure> {
        let volume = engine.open_volume(handle)?;
        let origin = volume.attached.record.origin.clone().ok_or(Failure::Gone)?;
        let mut state =
            State { reservations: volume.attached.record.reservations.clone(), ..State::default() };
        chunks.into_iter().for_each(|(chunk, blocks)| state.residents.insert(chunk, blocks.0));
        let lease_timer = LeaseTimer::new(
            origin.settings.on_disconnect,
            origin.is_snapshot,
            patience.disconnect_after,
            clock(),
        );
        let cache = Rc::new(Self {
            engine,
            volume,
            pool,
            origin,
            lease_timer: lease_timer.into(),
            state: state.into(),
            locks: RangeLocks::default(),
            window: Semaphore::new(WINDOW),
            changed: Signal::new(),
            is_stopped: false.into(),
        });
        cache.volume.sharing.set_coordinator(&cache);
        cache.clone().configure(cache.origin.settings);
        spawn(cache.tick_continually());
        Ok(())
    }

    pub fn configure(self: Rc<Self>, settings: RemoteSettings) {
        self.state.borrow_mut().residents.configure(settings);
        self.update_lease_timer(|lease_timer| lease_timer.on_disconnect = settings.on_disconnect);
        spawn(async move { _ = self.evict_until(|residents| !residents.is_overfull()).await });
    }

    fn lease(&self) -> &CacheLease {
        self.volume.common.lease.as_ref().expect("a volume with an origin has a lease")
    }

    /// Changes the lease, and shows every reactor the outcome.
    fn update_lease_timer<T>(&self, change: impl FnOnce(&mut LeaseTimer) -> T) -> T {
        let result = change(&mut self.lease_timer.borrow_mut());
        let until = if self.is_stopped.get() {
            Duration::ZERO
        } else {
            self.lease_timer.borrow().serves_until(clock())
        };
        self.lease().serve_until(time::Instant(until.as_nanos().try_into().unwrap_or(u64::MAX)));
        self.changed.notify();
        result
    }

    fn link_state(&self) -> LinkState {
        self.lease_timer.borrow().state(clock())
    }

    async fn tick_continually(self: Rc<Self>) {
        while !self.is_stopped.get() {
            match self.update_lease_timer(|lease_timer| lease_timer.tick(clock())) {
                Some(Due::Beat) => self.send(Message::Beat(clock())),
                Some(Due::Redial) => self.end_session(),
                None => {}
            }
            self.log_link_state();
            time::sleep(TICK).await;
        }
    }

    fn log_link_state(&self) {
        let (state, pool, volume) = (self.link_state(), &self.pool, &self.volume.attached.record.name);
        if state == LinkState::Connecting
            || std::mem::replace(&mut self.state.borrow_mut().logged, state) == state
        {
            return;
        }
        let Origin { peer, name, .. } = &self.origin;
        if state == LinkState::Connected {
            tracing::info!(event = "remote.connected", pool, "{pool}/{volume} is connected to {peer}:{name}");
        } else {
            let reads =
                if self.lease().serves(time::now()) { "serves only what it holds" } else { "fails all I/O" };
            tracing::error!(
                event = "remote.disconnected",
                pool,
                "{pool}/{volume} has lost {peer}:{name}, and {reads}"
            );
        }
    }

    pub fn status(&self) -> CacheStatus {
        let state = self.state.borrow();
        CacheStatus {
            state: self.link_state(),
            round_trip_seconds: state.pace.round_trip().map(|time| time.as_secs_f64()),
            size_bytes: state.residents.size_bytes(),
            used_bytes: state.residents.used_bytes(),
            prepopulation: state.prepopulation.as_deref().map(Cell::get),
            stats: state.stats.clone(),
        }
    }
}

impl Coordinator for Cache {
    fn perform(
        self: Rc<Self>,
        order: Order,
        buffer: &mut Buffer,
    ) -> LocalBoxFuture<'_, Result<Source, Failure>> {
        Box::pin(self.carry_out(order, buffer))
    }

    fn stop(&self) {
        self.is_stopped.set(true);
        self.release();
    }
}
