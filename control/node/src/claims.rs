//! Keeps apart the commands that take the same name, pool or disk, and lets all others run at once.
//!
//! No two can wait for each other. A command takes all its first keys at once, and may then wait once more, only for
//! [`Key::Pool`]s. Whoever holds one of those never waits for another key, and an actor never waits for any.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tierline_format::Error;
use tokio::sync::Notify;
use uuid::Uuid;

use crate::lock;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    PoolName(String),
    /// Opening or closing that pool, or taking a disk that has its label.
    Pool(Uuid),
    /// By a name that is the same for every symbolic link.
    Device(String),
    /// All disks that have no WWID, since only a label shows that two of them are one.
    UnidentifiedDisks,
    SharedSsds,
    NodeCache,
}

#[derive(Default)]
struct State {
    /// Each with the time when it was taken.
    held: BTreeMap<Key, Instant>,
    is_closed: bool,
}

#[derive(Default)]
pub struct Claims {
    state: Mutex<State>,
    released: Notify,
}

/// It gives its keys back when it is dropped.
#[must_use]
pub struct Claim {
    claims: Arc<Claims>,
    keys: BTreeSet<Key>,
}

impl Claims {
    pub fn empty_claim(self: &Arc<Self>) -> Claim {
        Claim { claims: self.clone(), keys: BTreeSet::new() }
    }

    /// Fails once the daemon is stopping.
    pub async fn claim(self: &Arc<Self>, keys: Vec<Key>) -> Result<Claim, Error> {
        let mut claim = self.empty_claim();
        claim.extend(keys).await.map(|()| claim)
    }

    pub fn try_claim(self: &Arc<Self>, key: Key) -> Option<Claim> {
        let mut claim = self.empty_claim();
        claim.try_extend(&[key]).then_some(claim)
    }

    /// The pool or the disk that has been claimed for longest, in words, and for how long.
    pub fn oldest(&self) -> Option<(String, Duration)> {
        let state = lock(&self.state);
        let named = state.held.iter().filter_map(|(key, since)| match key {
            Key::PoolName(name) => Some(("pool", name, since)),
            Key::Device(name) => Some(("device", name, since)),
            _ => None,
        });
        let (kind, name, since) = named.min_by_key(|(.., since)| *since)?;
        Some((format!("the {kind} {name}"), since.elapsed()))
    }

    /// Grants no more keys, and waits until all are given back.
    pub async fn close(&self) {
        lock(&self.state).is_closed = true;
        self.released.notify_waiters();
        self.until(|| lock(&self.state).held.is_empty()).await;
    }

    async fn until(&self, mut is_done: impl FnMut() -> bool) {
        loop {
            let released = self.released.notified();
            if is_done() {
                return;
            }
            released.await;
        }
    }
}

impl Claim {
    pub async fn extend(&mut self, keys: Vec<Key>) -> Result<(), Error> {
        let claims = self.claims.clone();
        claims.until(|| self.try_extend(&keys) || lock(&claims.state).is_closed).await;
        if keys.iter().all(|key| self.keys.contains(key)) { Ok(()) } else { Err(Error::Unreachable) }
    }

    /// Takes all of the keys or none, and says which.
    pub fn try_extend(&mut self, keys: &[Key]) -> bool {
        let mut state = lock(&self.claims.state);
        let is_free = !state.is_closed
            && keys.iter().all(|key| self.keys.contains(key) || !state.held.contains_key(key));
        if is_free {
            let now = Instant::now();
            keys.iter().for_each(|key| _ = state.held.entry(key.clone()).or_insert(now));
            self.keys.extend(keys.iter().cloned());
        }
        is_free
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&self.claims.state).held.retain(|key, _| !self.keys.contains(key));
        self.claims.released.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn device(name: &str) -> Key {
        Key::Device(name.into())
    }

    #[test]
    fn only_a_command_that_shares_a_key_waits_and_it_holds_none_meanwhile() {
        let claims = Arc::<Claims>::default();
        let first = claims.try_claim(device("a")).unwrap();
        let mut second = Box::pin(claims.claim(vec![device("a"), device("b")]));
        assert!(second.as_mut().now_or_never().is_none());
        assert!(claims.try_claim(device("b")).is_some());
        drop(first);
        let _second = second.now_or_never().unwrap().unwrap();
        assert!(claims.try_claim(device("b")).is_none());
    }

    #[test]
    fn oldest_claim_is_named_by_its_pool_or_else_by_a_device() {
        let claims = Arc::<Claims>::default();
        let claim = |keys| claims.claim(keys).now_or_never().unwrap().unwrap();
        let oldest = || claims.oldest().map(|(name, _)| name);
        let first = claim(vec![device("a"), Key::PoolName("tank".into())]);
        let second = claim(vec![Key::UnidentifiedDisks, device("b")]);
        assert_eq!(oldest().unwrap(), "the pool tank");
        drop(first);
        assert_eq!(oldest().unwrap(), "the device b");
        drop(second);
        assert_eq!(oldest(), None);
    }

    #[test]
    fn closing_refuses_those_who_wait_and_waits_for_those_who_hold() {
        let claims = Arc::<Claims>::default();
        let held = claims.try_claim(device("a")).unwrap();
        let (mut waiting, mut closed) = (Box::pin(claims.claim(vec![device("a")])), Box::pin(claims.close()));
        assert!(waiting.as_mut().now_or_never().is_none() && closed.as_mut().now_or_never().is_none());
        assert!(waiting.now_or_never().unwrap().is_err());
        drop(held);
        assert!(closed.now_or_never().is_some());
    }
}
