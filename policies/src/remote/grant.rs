//! The origin's end of the delegation protocol: what one cache may hold, and until when it may serve that.
//!
//! Invariants:
//! - `held` has every block that the cache would still hold after dropping what the origin has noted for it.
//! - The cache's lease ends before `promised_until`, unless its clock runs slower than three quarters of ours.
//! - A change goes on only after the cache has answered its recall or, without a session and with the promise run out,
//!   after it has been noted. A session gets a lease only once the cache has dropped all that was noted.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::Ranges;

/// About 2 MiB.
const HELD_RANGES_MAX: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionId(u64);

struct Session {
    id: SessionId,
    heard: Duration,
    has_caught_up: bool,
    /// By number, since when each recall has held up its change.
    urgent: BTreeMap<u64, Duration>,
    /// One of those that catch the cache up.
    patient: Option<u64>,
}

/// A change's wait for one cache.
pub struct Recall {
    since: Duration,
    sent: Option<(SessionId, u64)>,
}

impl Recall {
    pub fn new(now: Duration) -> Self {
        Self { since: now, sent: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Send it with this number, and wait.
    Send(u64),
    Wait,
    Answered,
    /// The cache is out of reach, and serves nothing.
    Missed,
}

pub struct Grant {
    give_up_after: Duration,
    held: Ranges,
    promised_until: Duration,
    session: Option<Session>,
    last_number: u64,
}

impl Grant {
    /// The cache may hold anything, and serve it until then.
    pub fn new(give_up_after: Duration, promised_until: Duration) -> Self {
        let mut held = Ranges::new(HELD_RANGES_MAX);
        held.insert(0..u64::MAX);
        Self { give_up_after, held, promised_until, session: None, last_number: 0 }
    }

    /// Ends any other session.
    pub fn open(&mut self, now: Duration) -> SessionId {
        self.last_number += 1;
        let id = SessionId(self.last_number);
        self.session =
            Some(Session { id, heard: now, has_caught_up: false, urgent: BTreeMap::new(), patient: None });
        id
    }

    fn session(&mut self, id: SessionId) -> Option<&mut Session> {
        self.session.as_mut().filter(|session| session.id == id)
    }

    pub fn is_open(&self, id: SessionId) -> bool {
        self.session.as_ref().is_some_and(|session| session.id == id)
    }

    pub fn has_caught_up(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.has_caught_up)
    }

    pub fn close(&mut self, id: SessionId) {
        self.session.take_if(|session| session.id == id);
    }

    /// The cache has given up its lease.
    pub fn release(&mut self, id: SessionId) {
        if self.session.take_if(|session| session.id == id).is_some() {
            self.promised_until = Duration::ZERO;
        }
    }

    pub fn hear(&mut self, id: SessionId, now: Duration) {
        self.session(id).into_iter().for_each(|session| session.heard = now);
    }

    /// The cache's own list, which it makes once the session is open and before it asks for more.
    pub fn replace_held(&mut self, held: impl IntoIterator<Item = Range<u64>>) {
        self.held = Ranges::new(HELD_RANGES_MAX);
        held.into_iter().for_each(|blocks| self.delegate(blocks));
    }

    pub fn delegate(&mut self, blocks: Range<u64>) {
        self.held.insert(blocks);
    }

    /// The part of `blocks` that has to be recalled.
    pub fn held_of(&self, blocks: &Range<u64>) -> Option<Range<u64>> {
        self.held.span_in(blocks)
    }

    pub fn held_ranges(&self) -> usize {
        self.held.iter().len()
    }

    /// The cache has dropped them, or they have been noted.
    pub fn forget(&mut self, blocks: &Range<u64>) {
        self.held.remove(blocks);
    }

    pub fn advance(&mut self, recall: &mut Recall, now: Duration) -> Step {
        match (&mut self.session, recall.sent) {
            (Some(session), Some((id, number))) if id == session.id => {
                if session.urgent.contains_key(&number) { Step::Wait } else { Step::Answered }
            }
            (Some(session), _) => {
                self.last_number += 1;
                session.urgent.insert(self.last_number, recall.since);
                recall.sent = Some((session.id, self.last_number));
                Step::Send(self.last_number)
            }
            (None, _) if now < self.promised_until => Step::Wait,
            (None, _) => Step::Missed,
        }
    }

    /// Numbers a recall that no change waits for, and that may take its time. There is one at once.
    pub fn ask_patiently(&mut self, id: SessionId) -> Option<u64> {
        self.last_number += 1;
        let number = self.last_number;
        self.session(id).map(|session| *session.patient.insert(number))
    }

    pub fn is_asking_patiently(&self, id: SessionId) -> bool {
        self.session.as_ref().is_some_and(|session| session.id == id && session.patient.is_some())
    }

    pub fn answer(&mut self, id: SessionId, number: u64) {
        if let Some(session) = self.session(id) {
            session.urgent.remove(&number);
            session.patient.take_if(|asked| *asked == number);
        }
    }

    pub fn catch_up(&mut self, id: SessionId) {
        self.session(id).into_iter().for_each(|session| session.has_caught_up = true);
    }

    /// From when the cache sent its heartbeat.
    pub fn lease(&self) -> Duration {
        self.give_up_after * 3 / 4
    }

    /// Says whether a heartbeat earns a lease. It does not if the cache is slow to answer a recall, so that no cache
    /// can hold up a change for good.
    pub fn renew(&mut self, now: Duration) -> bool {
        let is_earned = self.has_caught_up() && !self.is_overdue(now);
        if is_earned {
            self.promised_until = self.promised_until.max(now + self.give_up_after);
        }
        is_earned
    }

    fn is_overdue(&self, now: Duration) -> bool {
        let oldest = self.session.as_ref().and_then(|session| session.urgent.values().min());
        oldest.is_some_and(|since| now >= *since + self.give_up_after / 12)
    }

    /// Ends a session that is silent, or that holds up a change without a lease.
    pub fn tick(&mut self, now: Duration) {
        let is_in_the_way = now >= self.promised_until && self.is_overdue(now);
        self.session.take_if(|session| is_in_the_way || now >= session.heard + self.give_up_after);
    }

    /// Whether changes go on without the cache.
    pub fn has_lapsed(&self, now: Duration) -> bool {
        self.session.is_none() && now >= self.promised_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    fn leased() -> (Grant, SessionId) {
        let mut grant = Grant::new(at(120), at(0));
        let session = grant.open(at(0));
        assert!(!grant.renew(at(0)));
        grant.replace_held([]);
        grant.catch_up(session);
        assert!(grant.renew(at(0)));
        (grant, session)
    }

    #[test]
    fn cache_that_beats_but_never_answers_holds_up_a_change_only_for_a_while_even_if_it_reconnects() {
        for reconnects in [false, true] {
            let ((mut grant, mut session), mut recall) = (leased(), Recall::new(at(0)));
            assert!(matches!(grant.advance(&mut recall, at(0)), Step::Send(_)));
            let missed = (1..1000).map(at).find(|now| {
                if reconnects {
                    session = grant.open(*now);
                    grant.advance(&mut recall, *now);
                    grant.catch_up(session);
                }
                grant.hear(session, *now);
                grant.renew(*now);
                grant.tick(*now);
                grant.advance(&mut recall, *now) == Step::Missed
            });
            assert_eq!(missed, Some(at(129)));
        }
    }

    #[test]
    fn recall_is_sent_again_in_a_new_session_and_the_old_one_cannot_answer_it() {
        let ((mut grant, old), mut recall) = (leased(), Recall::new(at(0)));
        grant.advance(&mut recall, at(1));
        grant.close(old);
        assert_eq!(grant.advance(&mut recall, at(119)), Step::Wait);
        let new = grant.open(at(119));
        let Step::Send(number) = grant.advance(&mut recall, at(119)) else { panic!() };
        grant.answer(old, number);
        grant.release(old);
        assert_eq!(grant.advance(&mut recall, at(121)), Step::Wait);
        grant.answer(new, number);
        assert_eq!(grant.advance(&mut recall, at(121)), Step::Answered);
    }

    #[test]
    fn delegations_take_bounded_memory_however_scattered() {
        let (mut grant, _) = leased();
        (0..300_000).for_each(|block| grant.delegate(block * 8..block * 8 + 3));
        (0..300_000).for_each(|block| grant.forget(&(block * 8 + 1..block * 8 + 2)));
        assert_eq!(grant.held_ranges(), HELD_RANGES_MAX);
        assert!((0..300_000).all(|block| grant.held_of(&(block * 8..block * 8 + 1)).is_some()));
    }
}
