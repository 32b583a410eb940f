//! Whom the node is paired with, and what each may cache. Times are in seconds since 1970.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tierline_format::Error;
use tierline_link::Key;
use tierline_pool::check_name;
use tierline_reactor::random;
use uuid::Uuid;

const PEERS_MAX: usize = 4096;
const INVITATIONS_MAX: usize = 1024;
pub const INVITATION_SECONDS_MAX: u64 = 30 * 24 * 3600;
/// By which the clock may be set back without voiding an invitation.
const CLOCK_SLACK_SECONDS: u64 = 24 * 3600;

#[derive(Clone, Serialize, Deserialize)]
pub struct Book {
    /// The node's private key.
    pub(super) seed: Key,
    /// The nodes whose volumes it may cache.
    pub origins: BTreeMap<String, OriginNode>,
    /// Those that may cache its own.
    pub guests: BTreeMap<String, Guest>,
    invitations: Vec<Invitation>,
    /// In milliseconds. The nodes of a failover pair both go by the later of their books.
    #[serde(default)]
    pub changed: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct OriginNode {
    pub key: Key,
    pub addresses: Vec<String>,
    /// As of the last invitation.
    pub volumes: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Guest {
    pub key: Key,
    pub grants: Vec<Grant>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// A later volume of the same name is not granted.
    pub uuid: Uuid,
    pub name: String,
    pub read_only: bool,
}

#[derive(Clone, Serialize, Deserialize)]
struct Invitation {
    /// Of its secret.
    hash: Key,
    expires: u64,
    name: Option<String>,
    grants: Vec<Grant>,
}

impl Invitation {
    /// One that ends further off than any can was made, or is being used, under a wrong clock.
    fn is_open(&self, now: u64) -> bool {
        now < self.expires && self.expires - now <= INVITATION_SECONDS_MAX + CLOCK_SLACK_SECONDS
    }
}

fn hash(secret: &[u8; 32]) -> Key {
    Key(Sha256::digest(secret).into())
}

impl Book {
    pub(super) fn new() -> Self {
        let (origins, guests, invitations) = Default::default();
        Self { seed: Key(random::bytes()), origins, guests, invitations, changed: 0 }
    }

    pub(super) fn has_peers(&self) -> bool {
        !self.origins.is_empty() || !self.guests.is_empty()
    }

    pub fn guest(&self, key: Key) -> Option<(&String, &Guest)> {
        self.guests.iter().find(|(_, guest)| guest.key == key)
    }

    pub fn grant(&self, key: Key, is_it: impl Fn(&Grant) -> bool) -> Option<&Grant> {
        self.guest(key)?.1.grants.iter().find(|grant| is_it(grant))
    }

    /// Returns the secret.
    pub fn invite(
        &mut self,
        name: Option<String>,
        grants: Vec<Grant>,
        now: u64,
        seconds: u64,
    ) -> Result<[u8; 32], Error> {
        name.iter().try_for_each(|name| check_name("peer", name))?;
        // Until then they are kept, as it may be the clock that is wrong.
        if self.invitations.len() >= INVITATIONS_MAX {
            self.invitations.retain(|invitation| invitation.is_open(now));
        }
        if self.invitations.len() >= INVITATIONS_MAX || self.guests.len() >= PEERS_MAX {
            return Err(Error::Conflict(format!(
                "a node has at most {INVITATIONS_MAX} open invitations and {PEERS_MAX} peers"
            )));
        }
        let secret = random::bytes();
        self.invitations.push(Invitation { hash: hash(&secret), expires: now + seconds, name, grants });
        Ok(secret)
    }

    /// Uses up an invitation, and returns the guest's name. That is the one it has, the invitation's, or its `own`.
    pub fn redeem(&mut self, secret: &[u8; 32], key: Key, own: &str, now: u64) -> Result<String, Error> {
        let refusal =
            |state| Error::Conflict(format!("the token {state}; make another with `tierline peer invite`"));
        let found = self.invitations.extract_if(.., |invitation| invitation.hash == hash(secret)).next();
        let invitation = found.ok_or_else(|| refusal("has been used, or has expired"))?;
        if !invitation.is_open(now) {
            return Err(refusal("has expired"));
        }
        let Invitation { name, grants, .. } = invitation;
        let own = own.chars().take(50).collect::<String>();
        let wish = name.unwrap_or(if check_name("peer", &own).is_ok() { own } else { "peer".into() });
        let mut names = std::iter::once(wish.clone()).chain((2..).map(|number| format!("{wish}-{number}")));
        let is_free = |name: &String| {
            !self.guests.contains_key(name) && self.origins.get(name).is_none_or(|it| it.key == key)
        };
        let name =
            self.guest(key).map(|(name, _)| name.clone()).or_else(|| names.find(is_free)).unwrap_or(wish);
        let guest = self.guests.entry(name.clone()).or_insert(Guest { key, grants: Vec::new() });
        guest.grants.retain(|old| grants.iter().all(|new| new.uuid != old.uuid && new.name != old.name));
        guest.grants.extend(grants);
        Ok(name)
    }

    /// Gives each grant the name that its volume has now, where that is known. Says whether any had another.
    pub fn rename_grants(&mut self, name_of: impl Fn(Uuid) -> Option<String>) -> bool {
        let granted = self.guests.values_mut().flat_map(|guest| &mut guest.grants);
        let mut has_changed = false;
        for grant in granted.chain(self.invitations.iter_mut().flat_map(|it| &mut it.grants)) {
            if let Some(name) = name_of(grant.uuid).filter(|name| *name != grant.name) {
                (grant.name, has_changed) = (name, true);
            }
        }
        has_changed
    }

    /// Takes a volume away from a guest, or unpairs a node. Says whether there was any such.
    pub fn remove(&mut self, name: &str, volume: Option<&str>) -> bool {
        let Some(volume) = volume else {
            return self.origins.remove(name).is_some() | self.guests.remove(name).is_some();
        };
        let grants = self.guests.get_mut(name).map(|guest| &mut guest.grants);
        grants.is_some_and(|grants| grants.extract_if(.., |grant| grant.name == volume).count() > 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn invitation_works_once_until_it_expires_and_a_name_cannot_be_taken_over() {
        let (mut book, [first, second]) = (Book::new(), [1, 2].map(|byte| Key([byte; 32])));
        let grant = |number| {
            vec![Grant { uuid: Uuid::from_u128(number), name: format!("tank/{number}"), read_only: false }]
        };
        let secrets = [1, 2, 3].map(|number| book.invite(None, grant(number), 100, 60).unwrap());
        assert_eq!(book.redeem(&secrets[0], first, "edge", 159).unwrap(), "edge");
        assert!(
            book.redeem(&secrets[0], second, "edge", 159).is_err()
                && book.redeem(&[0; 32], second, "", 0).is_err()
        );
        assert_eq!(book.redeem(&secrets[1], second, "edge", 159).unwrap(), "edge-2");
        assert!(book.redeem(&secrets[2], second, "edge", 160).is_err());
        let granted =
            |key| [1, 2, 3].map(|number| book.grant(key, |it| it.uuid.as_u128() == number).is_some());
        assert_eq!([granted(first), granted(second)], [[true, false, false], [false, true, false]]);
    }

    #[test]
    fn wrong_clock_neither_voids_an_invitation_for_good_nor_makes_one_last() {
        let (mut book, key, ahead) = (Book::new(), Key([1; 32]), 10 * 365 * 24 * 3600);
        let [right, wrong] = [100, ahead].map(|now| book.invite(None, Vec::new(), now, 60).unwrap());
        assert!(book.redeem(&wrong, key, "edge", 110).is_err());
        assert!(book.redeem(&right, key, "edge", 110).is_ok());
    }
}
