//! The cache's end of a session: its requests in flight, and what the origin says.

use std::ops::Range;
use std::rc::Rc;

use futures::StreamExt;
use futures::channel::oneshot;
use tierline_format::Failure;
use tierline_format::address::CHUNK_BLOCKS;
use tierline_policies::remote::{LeaseTimer, LinkState, Ranges};
use tierline_reactor::spawn;
use tierline_reactor::time::clock;

use super::Cache;
use crate::wire::{Message, RANGES_MAX, Refusal, Reply, Request};
use crate::{Outbox, blocks_in};

const DROPS_IN_FLIGHT: usize = 64;
const RECALLED_RANGES_MAX: usize = 1 << 18;

pub struct Flight {
    blocks: Range<u64>,
    /// `None` once the reply has come, or cannot.
    reply: Option<oneshot::Sender<Result<Reply, Refusal>>>,
}

/// Later recalls of a request's blocks wait until this is dropped.
pub struct Landing<'a>(&'a Cache, u64);

impl Drop for Landing<'_> {
    fn drop(&mut self) {
        self.0.state.borrow_mut().flights.remove(&self.1);
        self.0.changed.notify();
    }
}

impl Cache {
    /// Returns the session's number.
    pub fn open(self: Rc<Self>, outbox: Outbox) -> u64 {
        self.end_session();
        let number = self.next_number();
        self.state.borrow_mut().session = Some((number, outbox.clone()));
        self.update_lease_timer(|lease_timer| lease_timer.open(clock()));
        outbox.send(Message::Beat(clock()));
        spawn(async move {
            self.changed.until(|| self.state.borrow().flights.is_empty() || outbox.is_closed()).await;
            let mut held = Ranges::new(RANGES_MAX);
            self.state
                .borrow()
                .residents
                .chunks()
                .for_each(|chunk| held.insert(blocks_in(chunk, 0..CHUNK_BLOCKS)));
            outbox.send(Message::Holdings(held.iter().collect()));
        });
        number
    }

    fn next_number(&self) -> u64 {
        let mut state = self.state.borrow_mut();
        state.last_number += 1;
        state.last_number
    }

    fn outbox_of(&self, session: u64) -> Option<Outbox> {
        self.state.borrow().session.clone().filter(|(open, _)| *open == session).map(|(_, outbox)| outbox)
    }

    pub fn close(&self, session: u64) {
        if self.outbox_of(session).is_some() {
            self.end_session();
        }
    }

    pub(super) fn end_session(&self) {
        self.state.borrow_mut().session.take().inspect(|(_, outbox)| outbox.close());
        self.state.borrow_mut().flights.values_mut().for_each(|flight| flight.reply = None);
        self.update_lease_timer(LeaseTimer::close);
    }

    pub(super) fn release(&self) {
        self.update_lease_timer(LeaseTimer::release);
        self.send(Message::Release);
        self.end_session();
    }

    pub(super) fn send(&self, message: Message) {
        self.state.borrow().session.iter().for_each(|(_, outbox)| outbox.send(message.clone()));
    }

    /// Waits for the origin, until the cache is disconnected.
    pub(super) async fn connected(&self, for_change: bool) -> Result<(), Failure> {
        let is_fenced = || for_change && self.state.borrow().is_fencing;
        self.changed.until(|| self.link_state() != LinkState::Connecting || is_fenced()).await;
        match self.link_state() {
            _ if self.is_stopped.get() => Err(Failure::Gone),
            LinkState::Connected => Ok(()),
            _ => Err(Failure::Disconnected),
        }
    }

    /// A change is sent once, as it may have been carried out. Anything else is sent again in the next session.
    pub(super) async fn ask(
        &self,
        blocks: Range<u64>,
        request: Request,
    ) -> Result<(Reply, Landing<'_>), Failure> {
        let (_credit, is_change) =
            (self.window.acquire(request.cost()).await, matches!(request, Request::Change { .. }));
        let mut unsent = Some(request);
        while let Some(request) = unsent.take() {
            self.connected(is_change).await?;
            unsent = (!is_change).then(|| request.clone());
            let (number, (sender, reply)) = (self.next_number(), oneshot::channel());
            self.state
                .borrow_mut()
                .flights
                .insert(number, Flight { blocks: blocks.clone(), reply: Some(sender) });
            let landing = Landing(self, number);
            if let Some((_, outbox)) = &self.state.borrow().session {
                outbox.send(Message::Request(number, request));
            }
            if let Ok(reply) = reply.await {
                return Ok((reply?, landing));
            }
        }
        Err(Failure::Disconnected)
    }

    pub fn receive(self: Rc<Self>, session: u64, message: Message) -> Result<(), Failure> {
        let (outbox, now) = (self.outbox_of(session).ok_or(Failure::Disconnected)?, clock());
        self.lease_timer.borrow_mut().hear(now);
        let mut state = self.state.borrow_mut();
        match message {
            Message::Lease { beat, length, is_granted } => {
                state.pace.observe_round_trip(now.saturating_sub(beat));
                state.is_fencing &= !is_granted;
                drop(state);
                self.update_lease_timer(|lease_timer| lease_timer.renew(beat, length, is_granted, now));
            }
            Message::Reply(number, reply) => {
                let waiter = state.flights.get_mut(&number).and_then(|flight| flight.reply.take());
                let _ = waiter.ok_or(Failure::Disconnected)?.send(reply);
            }
            Message::Recall(number, ranges)
                if state.recalled_ranges < RECALLED_RANGES_MAX && !ranges.is_empty() =>
            {
                let is_earlier = |flight: &Flight| {
                    let overlaps =
                        |it: &Range<u64>| it.start < flight.blocks.end && flight.blocks.start < it.end;
                    flight.reply.is_none() && ranges.iter().any(overlaps)
                };
                let earlier =
                    state.flights.iter().filter(|(_, flight)| is_earlier(flight)).map(|(number, _)| *number);
                let earlier = earlier.collect();
                state.recalled_ranges += ranges.len();
                state.stats.invalidations += ranges.len() as u64;
                spawn(self.clone().give_back(ranges, earlier, outbox, number));
            }
            Message::News(_, news) => {
                let is_new = std::mem::replace(&mut state.reservations, news.reservations.clone())
                    != news.reservations;
                state.is_fencing |= is_new && self.link_state() != LinkState::Connected;
                self.changed.notify();
            }
            Message::Dismiss => {
                drop(state);
                self.release();
            }
            _ => return Err(Failure::Disconnected),
        }
        Ok(())
    }

    async fn give_back(
        self: Rc<Self>,
        ranges: Vec<Range<u64>>,
        earlier: Vec<u64>,
        outbox: Outbox,
        number: u64,
    ) {
        self.changed
            .until(|| earlier.iter().all(|flight| !self.state.borrow().flights.contains_key(flight)))
            .await;
        // Every drop is awaited, also after a failure, since I/O in flight must not be dropped.
        let drops = futures::stream::iter(&ranges).map(|blocks| self.drop_blocks(blocks.clone()));
        let results: Vec<_> = drops.buffer_unordered(DROPS_IN_FLIGHT).collect().await;
        self.state.borrow_mut().recalled_ranges -= ranges.len();
        if results.iter().all(Result::is_ok) { outbox.send(Message::Done(number)) } else { outbox.close() }
    }
}
