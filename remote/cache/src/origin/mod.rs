//! An origin on its coordinator: its caches, and the changes that they have to hear of first.
//!
//! A change has its blocks locked from before it recalls them until it is done, and a fetch until its reply is queued.
//! So each cache gets replies and recalls in the order in which they took effect.

mod notes;
mod requests;
mod session;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{LocalBoxFuture, join_all};
pub use notes::NOTES_BYTES;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_datapath::io::OpenVolume;
use tierline_datapath::io::change::Change;
use tierline_datapath::io::quiescer::InFlight;
use tierline_datapath::io::remote::{Coordinator, Order};
use tierline_datapath::reports::stats::Source;
use tierline_datapath::util::range_locks::{Access, RangeLocks};
use tierline_datapath::{Engine, VolumeHandle};
use tierline_format::{Failure, Subscriber, VolumeId};
use tierline_policies::remote::{Grant, LinkState, Patience, Recall, SessionId, Step};
use tierline_reactor::sync::Signal;
use tierline_reactor::time::{self, clock};
use tierline_reactor::{Buffer, spawn, yield_now};

use self::notes::Notes;
use self::session::Session;
use crate::wire::{Message, News};
use crate::{TICK, lock_range};

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct SubscriberStatus {
    pub state: LinkState,
    pub delegated_ranges: u64,
    pub blocks_sent: u64,
    pub recalls: u64,
    pub missed_changes: u64,
}

/// One cache.
struct Holder {
    number: u64,
    /// A snapshot's cache has none, and is forgotten with its session.
    notes: Option<Notes>,
    grant: RefCell<Grant>,
    session: RefCell<Option<Rc<Session>>>,
    /// It is false until every reactor sends its changes to the coordinator.
    is_welcome: Cell<bool>,
    has_lapsed: Cell<bool>,
    /// The cost of its requests that are being served.
    requested: Cell<u32>,
    counts: RefCell<SubscriberStatus>,
}

impl Holder {
    fn is_open(&self, session: SessionId) -> bool {
        self.grant.borrow().is_open(session)
    }
}

pub struct Hub {
    engine: Rc<Engine>,
    volume: Rc<OpenVolume>,
    patience: Patience,
    holders: RefCell<Vec<Rc<Holder>>>,
    last_holder: Cell<u64>,
    locks: RangeLocks,
    news: RefCell<News>,
    /// Notified at every tick too.
    changed: Signal,
    is_stopped: Cell<bool>,
}

impl Hub {
    /// Or returns the one that the volume has.
    pub fn start(
        engine: Rc<Engine>,
        handle: VolumeHandle,
        patience: Patience,
        news: News,
    ) -> Result<Rc<Self>, Failure> {
        if let Ok(hub) = engine.coordinator::<Hub>(handle) {
            hub.news.replace(news);
            return Ok(hub);
        }
        let (volume, (holders, last_holder, changed, is_stopped)) =
            (engine.open_volume(handle)?, Default::default());
        let (locks, news) = (RangeLocks::default(), news.into());
        let hub = Rc::new(Self {
            engine,
            volume,
            patience,
            holders,
            last_holder,
            locks,
            news,
            changed,
            is_stopped,
        });
        hub.volume.sharing.set_coordinator(&hub);
        spawn(hub.clone().tick_continually());
        Ok(hub)
    }

    async fn tick_continually(self: Rc<Self>) {
        while !self.is_stopped.get() {
            time::sleep(TICK).await;
            let now = clock();
            self.holders.borrow_mut().retain(|holder| {
                holder.grant.borrow_mut().tick(now);
                let is_over =
                    |session: &mut Rc<Session>| !holder.is_open(session.id) || session.outbox.is_closed();
                holder.session.borrow_mut().take_if(is_over).inspect(|session| session.end(holder));
                let has_lapsed = holder.grant.borrow().has_lapsed(now) && !self.is_stopped.get();
                if !holder.has_lapsed.replace(has_lapsed) && has_lapsed {
                    spawn(self.clone().note_lapse(holder.clone()));
                }
                holder.notes.is_some() || holder.session.borrow().is_some()
            });
            self.changed.notify();
            self.changed.until(|| self.is_stopped.get() || !self.holders.borrow().is_empty()).await;
        }
    }

    fn add_holder(&self, notes: Option<Notes>, promised_until: Duration) -> Rc<Holder> {
        self.last_holder.update(|last| last + 1);
        let holder = Rc::new(Holder {
            number: self.last_holder.get(),
            is_welcome: notes.is_none().into(),
            notes,
            grant: Grant::new(self.patience.give_up_after, promised_until).into(),
            session: RefCell::default(),
            has_lapsed: promised_until.is_zero().into(),
            requested: Cell::new(0),
            counts: RefCell::default(),
        });
        self.holders.borrow_mut().push(holder.clone());
        self.changed.notify();
        holder
    }

    /// A node that had the pool before may have made the cache a promise, which this one keeps.
    pub async fn add(
        &self,
        notes: VolumeHandle,
        pool: String,
        subscriber: Subscriber,
    ) -> Result<(), Failure> {
        let promise = Duration::from_millis(subscriber.promise_millis);
        let notes = Notes::new(self.engine.clone(), notes, pool, subscriber);
        let promised_until = if notes.may_have_lease().await { clock() + promise } else { Duration::ZERO };
        self.add_holder(Some(notes), promised_until);
        Ok(())
    }

    fn holder_of(&self, notes: VolumeId) -> Result<Rc<Holder>, Failure> {
        let is_it = |holder: &&Rc<Holder>| holder.notes.as_ref().is_some_and(|own| own.volume.id() == notes);
        self.holders.borrow().iter().find(is_it).cloned().ok_or(Failure::Gone)
    }

    pub fn welcome(&self, notes: VolumeId) -> Result<(), Failure> {
        self.holder_of(notes).map(|holder| holder.is_welcome.set(true))
    }

    pub fn has_lapsed(&self, notes: VolumeId) -> bool {
        self.holder_of(notes).ok().is_none_or(|holder| holder.grant.borrow().has_lapsed(clock()))
    }

    /// Returns once its notes are no longer in use.
    pub async fn remove(&self, notes: VolumeId) -> Result<(), Failure> {
        let Ok(holder) = self.holder_of(notes) else { return Ok(()) };
        self.holders.borrow_mut().retain(|other| other.number != holder.number);
        if let Some(notes) = &holder.notes {
            notes.retire().await;
        }
        Ok(())
    }

    pub fn status(&self, notes: VolumeId) -> Result<SubscriberStatus, Failure> {
        let holder = self.holder_of(notes)?;
        let grant = holder.grant.borrow();
        let state = match (grant.has_caught_up(), grant.has_lapsed(clock())) {
            (true, _) => LinkState::Connected,
            (_, false) => LinkState::Connecting,
            (_, true) => LinkState::Disconnected,
        };
        Ok(SubscriberStatus {
            state,
            delegated_ranges: grant.held_ranges() as u64,
            ..*holder.counts.borrow()
        })
    }

    /// Carries out a change that has been admitted. A cache that is its `writer` has dropped the blocks itself.
    pub async fn change(
        &self,
        change: Change,
        buffer: &mut Buffer,
        writer: Option<(u64, SessionId)>,
    ) -> Result<(), Failure> {
        let blocks = change.blocks();
        let _guard = self.locks.lock(0, lock_range(&blocks), Access::Exclusive).await;
        let is_writer = |holder: &Holder| {
            writer.is_some_and(|(number, id)| number == holder.number && holder.is_open(id))
        };
        let held = |holder: &Rc<Holder>| {
            Some((holder.clone(), holder.grant.borrow().held_of(&blocks).filter(|_| !is_writer(holder))?))
        };
        let holders: Vec<_> = self.holders.borrow().iter().filter_map(held).collect();
        if !holders.is_empty() {
            let recalls = holders.iter().map(|(holder, held)| self.recall(holder, held.clone()));
            join_all(recalls).await.into_iter().collect::<Result<(), _>>()?;
        }
        // Its host has been told that it failed, and may have written something newer by another way.
        if writer.is_some() && !self.holders.borrow().iter().any(|holder| is_writer(holder)) {
            return Err(Failure::Disconnected);
        }
        loop {
            let in_flight =
                InFlight::reenter(&self.volume, change.offset..change.offset + change.len).await?;
            match self.engine.change_here(&in_flight.volume, change, buffer).await {
                Err(Failure::Interrupted) => drop(in_flight),
                result => return result,
            }
            yield_now().await;
        }
    }

    async fn recall(&self, holder: &Holder, blocks: Range<u64>) -> Result<(), Failure> {
        let message = |number| {
            holder.counts.borrow_mut().recalls += 1;
            Message::Recall(number, vec![blocks.clone()])
        };
        if self.tell(holder, message).await? == Step::Missed
            && let Some(notes) = &holder.notes
        {
            notes.note(blocks.clone()).await?;
            holder.counts.borrow_mut().missed_changes += 1;
        }
        holder.grant.borrow_mut().forget(&blocks);
        Ok(())
    }

    /// Waits until the cache has answered, or has missed it.
    async fn tell(&self, holder: &Holder, message: impl Fn(u64) -> Message) -> Result<Step, Failure> {
        let (mut recall, mut step) = (Recall::new(clock()), Step::Wait);
        let is_over = || {
            step = holder.grant.borrow_mut().advance(&mut recall, clock());
            if let (Step::Send(number), Some(session)) = (step, &*holder.session.borrow()) {
                session.outbox.send(message(number));
            }
            self.is_stopped.get() || matches!(step, Step::Answered | Step::Missed)
        };
        self.changed.until(is_over).await;
        if self.is_stopped.get() { Err(Failure::Gone) } else { Ok(step) }
    }

    /// A cache that misses it gets it before its next lease.
    pub async fn announce(&self, news: News) -> Result<(), Failure> {
        self.news.replace(News { notices: Vec::new(), ..news.clone() });
        let holders: Vec<_> =
            self.holders.borrow().iter().filter(|holder| holder.notes.is_some()).cloned().collect();
        // If it has to be sent again, there may be later news.
        let message = |number| {
            Message::News(number, News { notices: news.notices.clone(), ..self.news.borrow().clone() })
        };
        join_all(holders.iter().map(|holder| self.tell(holder, message)))
            .await
            .into_iter()
            .try_for_each(|told| told.map(drop))
    }

    async fn note_lapse(self: Rc<Self>, holder: Rc<Holder>) {
        if let Some(notes) = &holder.notes {
            notes.note_lapse(|| holder.grant.borrow().has_lapsed(clock())).await;
        }
    }
}

impl Coordinator for Hub {
    fn perform(
        self: Rc<Self>,
        order: Order,
        buffer: &mut Buffer,
    ) -> LocalBoxFuture<'_, Result<Source, Failure>> {
        Box::pin(async move {
            // An origin's reads need no other node, and so never come here.
            let Order::Change(change) = order else { return Err(Failure::Gone) };
            self.change(change, buffer, None).await.map(|()| Source::Unwritten)
        })
    }

    fn stop(&self) {
        self.is_stopped.set(true);
        self.holders
            .borrow()
            .iter()
            .for_each(|holder| _ = holder.session.take().inspect(|it| it.end(holder)));
        self.changed.notify();
    }
}
