//! The cache's end of the delegation protocol: until when it may serve what it holds.
//!
//! A lease counts from when its heartbeat was sent, so no delay on the way can stretch it.

use std::time::Duration;

use super::{LinkState, OnDisconnect};

const BEATS_PER_LEASE: u32 = 12;

struct Session {
    heard: Duration,
    beaten: Duration,
    has_had_lease: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    Beat,
    /// The session is silent, and another connection may do better.
    Redial,
}

pub struct LeaseTimer {
    pub on_disconnect: OnDisconnect,
    is_of_snapshot: bool,
    disconnect_after: Duration,
    /// That, or less if the origin says so.
    lease: Duration,
    leased_until: Duration,
    disconnects_at: Duration,
    session: Option<Session>,
}

impl LeaseTimer {
    pub fn new(on_disconnect: OnDisconnect, is_of_snapshot: bool, limit: Duration, now: Duration) -> Self {
        Self {
            on_disconnect,
            is_of_snapshot,
            disconnect_after: limit,
            lease: limit,
            leased_until: Duration::ZERO,
            disconnects_at: now + limit,
            session: None,
        }
    }

    /// The caller sends a heartbeat at once.
    pub fn open(&mut self, now: Duration) {
        self.session = Some(Session { heard: now, beaten: now, has_had_lease: false });
    }

    /// The lease outlasts the session.
    pub fn close(&mut self) {
        self.session = None;
    }

    /// Gives up the lease, so that the origin need not wait for it.
    pub fn release(&mut self) {
        (self.session, self.leased_until, self.disconnects_at) = Default::default();
    }

    pub fn hear(&mut self, now: Duration) {
        self.session.iter_mut().for_each(|session| session.heard = now);
    }

    /// The origin's answer to the heartbeat that was `sent`.
    pub fn renew(&mut self, sent: Duration, lease: Duration, is_granted: bool, now: Duration) {
        self.lease = lease.min(self.disconnect_after);
        if let Some(session) = self.session.as_mut().filter(|_| is_granted && sent <= now) {
            session.has_had_lease = true;
            self.leased_until = self.leased_until.max(sent + self.lease);
            self.disconnects_at = self.leased_until;
        }
    }

    pub fn tick(&mut self, now: Duration) -> Option<Due> {
        let session = self.session.as_mut()?;
        if now >= session.heard + self.lease / 2 {
            return Some(Due::Redial);
        }
        (now >= session.beaten + self.lease / BEATS_PER_LEASE).then(|| {
            session.beaten = now;
            Due::Beat
        })
    }

    pub fn state(&self, now: Duration) -> LinkState {
        match &self.session {
            _ if now >= self.disconnects_at => LinkState::Disconnected,
            Some(session) if session.has_had_lease => LinkState::Connected,
            _ => LinkState::Connecting,
        }
    }

    /// A read that begins before this may be served from what the cache holds.
    pub fn serves_until(&self, now: Duration) -> Duration {
        let has_waited = self.is_of_snapshot || !self.leased_until.is_zero() || now >= self.disconnects_at;
        if self.on_disconnect == OnDisconnect::Serve && has_waited {
            Duration::MAX
        } else {
            self.leased_until
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    #[test]
    fn lease_counts_from_its_heartbeat_and_is_no_longer_than_either_end_allows() {
        let mut lease_timer = LeaseTimer::new(OnDisconnect::Refuse, false, at(60), at(0));
        lease_timer.open(at(0));
        lease_timer.renew(at(1), at(90), false, at(2));
        lease_timer.renew(at(500), at(90), true, at(2));
        assert_eq!(
            (lease_timer.state(at(2)), lease_timer.serves_until(at(2))),
            (LinkState::Connecting, at(0))
        );
        lease_timer.renew(at(1), at(30), true, at(20));
        assert_eq!(
            (lease_timer.state(at(20)), lease_timer.serves_until(at(20))),
            (LinkState::Connected, at(31))
        );
        lease_timer.renew(at(5), at(90), true, at(21));
        lease_timer.close();
        assert_eq!(
            (lease_timer.state(at(64)), lease_timer.serves_until(at(64))),
            (LinkState::Connecting, at(65))
        );
        assert_eq!(lease_timer.state(at(65)), LinkState::Disconnected);
    }

    #[test]
    fn after_a_start_only_a_snapshot_is_served_before_the_origin_has_had_time_to_answer() {
        let serves = |is_of_snapshot, now| {
            LeaseTimer::new(OnDisconnect::Serve, is_of_snapshot, at(60), at(0)).serves_until(at(now))
                > at(now)
        };
        assert_eq!([serves(true, 0), serves(false, 59), serves(false, 60)], [true, false, true]);
    }
}
