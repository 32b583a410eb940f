//! The origin's end of a session: catching the cache up, and its lease.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tierline_datapath::volume::lane::Operation;
use tierline_format::{Failure, Subscriber, VolumeId};
use tierline_policies::remote::SessionId;
use tierline_reactor::time::clock;
use tierline_reactor::{Buffer, spawn};

use super::notes::Notes;
use super::{Holder, Hub};
use crate::wire::{Message, WINDOW};
use crate::{BLOCK, Outbox};

/// Of several parts of the notes, so that few round trips are needed.
const RECALL_RANGES: usize = 4096;

pub struct Session {
    pub id: SessionId,
    pub outbox: Outbox,
    pub read_only: bool,
    has_holdings: Cell<bool>,
    last_beat: Cell<Option<Duration>>,
    is_answering: Cell<bool>,
}

impl Session {
    pub(super) fn end(&self, holder: &Holder) {
        holder.grant.borrow_mut().close(self.id);
        self.outbox.close();
    }
}

impl Hub {
    /// Returns the cache's number too.
    pub fn open(
        &self,
        notes: Option<VolumeId>,
        outbox: Outbox,
        read_only: bool,
    ) -> Result<(u64, SessionId), Failure> {
        let holder =
            notes.map_or_else(|| Ok(self.add_holder(None, Duration::ZERO)), |notes| self.holder_of(notes))?;
        if !holder.is_welcome.get() {
            return Err(Failure::Gone);
        }
        let (id, (has_holdings, last_beat, is_answering)) =
            (holder.grant.borrow_mut().open(clock()), Default::default());
        let session = Rc::new(Session { id, outbox, read_only, has_holdings, last_beat, is_answering });
        holder.session.replace(Some(session)).inspect(|old| old.end(&holder));
        self.changed.notify();
        Ok((holder.number, id))
    }

    fn session(&self, number: u64, id: SessionId) -> Option<(Rc<Holder>, Rc<Session>)> {
        let holder = self.holders.borrow().iter().find(|holder| holder.number == number)?.clone();
        let session = holder.session.borrow().clone().filter(|_| holder.is_open(id))?;
        Some((holder, session))
    }

    pub fn close(&self, number: u64, id: SessionId) {
        self.session(number, id).inspect(|(holder, session)| session.end(holder));
        self.changed.notify();
    }

    pub fn receive(self: Rc<Self>, number: u64, id: SessionId, message: Message) -> Result<(), Failure> {
        let (holder, session) = self.session(number, id).ok_or(Failure::Disconnected)?;
        holder.grant.borrow_mut().hear(id, clock());
        match message {
            Message::Holdings(blocks) if !session.has_holdings.replace(true) => {
                holder.grant.borrow_mut().replace_held(blocks.into_iter().filter(|_| holder.notes.is_some()));
                spawn(self.catch_up(holder, session));
            }
            Message::Beat(beat) => {
                session.last_beat.set(Some(beat));
                if !session.is_answering.replace(true) {
                    spawn(async move {
                        self.answer_beat(&holder, &session).await;
                        session.is_answering.set(false);
                    });
                }
            }
            Message::Request(number, request) if holder.grant.borrow().has_caught_up() => {
                // Those of its earlier sessions count too, or reconnecting would get around the limit.
                if holder.requested.get() + request.cost() > 2 * WINDOW {
                    session.end(&holder);
                    return Err(Failure::Disconnected);
                }
                holder.requested.update(|cost| cost + request.cost());
                spawn(self.serve(holder, session, number, request));
            }
            Message::Done(number) => {
                holder.grant.borrow_mut().answer(id, number);
                self.changed.notify();
            }
            Message::Release => {
                holder.grant.borrow_mut().release(id);
                session.end(&holder);
                self.changed.notify();
            }
            _ => {
                session.end(&holder);
                return Err(Failure::Disconnected);
            }
        }
        Ok(())
    }

    async fn catch_up(self: Rc<Self>, holder: Rc<Holder>, session: Rc<Session>) {
        if let Some(notes) = &holder.notes
            && let Err(failure) = self.recall_missed(&holder, &session, notes).await
        {
            if holder.is_open(session.id) {
                let (pool, Subscriber { peer, name, .. }) = (&notes.pool, &notes.subscriber);
                tracing::error!(pool, "cannot keep notes for the remote cache {name} on {peer}: {failure}");
            }
            return session.end(&holder);
        }
        holder.grant.borrow_mut().catch_up(session.id);
        self.answer_beat(&holder, &session).await;
    }

    async fn answer_beat(&self, holder: &Holder, session: &Session) {
        let Some(beat) = session.last_beat.get() else { return };
        // A lane answers only while this node holds the pool. One that takes it over keeps the promise from then on.
        let (volume, probe) = (&*self.volume, Operation::Seek { row: u32::MAX, above: None });
        let holds_pool =
            self.engine.call(volume.owner_of(0), volume, probe, &mut Buffer::zeroed(4), 0..4).await.is_ok();
        let mut grant = holder.grant.borrow_mut();
        if holds_pool && grant.is_open(session.id) {
            session.outbox.send(Message::Lease {
                beat,
                length: grant.lease(),
                is_granted: grant.renew(clock()),
            });
        }
    }

    async fn recall_missed(&self, holder: &Holder, session: &Session, notes: &Notes) -> Result<(), Failure> {
        let ask = async |message: &mut dyn FnMut(u64) -> Message| {
            let number = holder.grant.borrow_mut().ask_patiently(session.id).ok_or(Failure::Disconnected)?;
            session.outbox.send(message(number));
            self.changed.until(|| !holder.grant.borrow().is_asking_patiently(session.id)).await;
            holder.is_open(session.id).then_some(()).ok_or(Failure::Disconnected)
        };
        let mut is_complete = notes.is_complete().await;
        let (mut from, end, mut runs) = (0, self.volume.size_bytes.get() / BLOCK, Vec::new());
        while is_complete && (from < end || !runs.is_empty()) {
            if from >= end || runs.len() >= RECALL_RANGES {
                ask(&mut |number| {
                    Message::Recall(number, runs.drain(..runs.len().min(RECALL_RANGES)).collect())
                })
                .await?;
            } else if let Ok((more, next)) = notes.read(from, end).await {
                runs.extend(more);
                from = next;
            } else {
                is_complete = false;
            }
        }
        if !is_complete {
            ask(&mut |number| Message::Recall(number, std::iter::once(0..end).collect())).await?;
        }
        ask(&mut |number| Message::News(number, self.news.borrow().clone())).await?;
        notes.clear(|| holder.is_open(session.id)).await?;
        let (pool, Subscriber { peer, name, .. }) = (&notes.pool, &notes.subscriber);
        let state = if is_complete { "has caught up" } else { "starts empty" };
        tracing::info!(
            event = "subscriber.connected",
            pool,
            "the remote cache {name} on {peer} is connected, and {state}"
        );
        Ok(())
    }
}
