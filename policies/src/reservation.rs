//! Persistent reservations, by which the hosts of a cluster fence each other. The rules of SCSI (SPC-4 5.13)
//! and NVMe (NVMe 8.8) agree, so a volume has one set for both.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const REGISTRANTS_MAX: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(rename = "ReservationKind")]
pub enum Kind {
    WriteExclusive,
    ExclusiveAccess,
    WriteExclusiveRegistrantsOnly,
    ExclusiveAccessRegistrantsOnly,
    WriteExclusiveAllRegistrants,
    ExclusiveAccessAllRegistrants,
}

impl Kind {
    /// In the order of both protocols' codes.
    pub const ALL: [Self; 6] = [
        Self::WriteExclusive,
        Self::ExclusiveAccess,
        Self::WriteExclusiveRegistrantsOnly,
        Self::ExclusiveAccessRegistrantsOnly,
        Self::WriteExclusiveAllRegistrants,
        Self::ExclusiveAccessAllRegistrants,
    ];

    pub fn is_held_by_all(self) -> bool {
        matches!(self, Self::WriteExclusiveAllRegistrants | Self::ExclusiveAccessAllRegistrants)
    }

    fn admits_registrants(self) -> bool {
        !matches!(self, Self::WriteExclusive | Self::ExclusiveAccess)
    }

    fn lets_anyone_read(self) -> bool {
        matches!(
            self,
            Self::WriteExclusive | Self::WriteExclusiveRegistrantsOnly | Self::WriteExclusiveAllRegistrants
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Registrant {
    /// An iSCSI initiator port, as `NAME,i,0xISID`, or an NVMe host identifier, as a UUID.
    pub port: String,
    pub key: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Reservation {
    pub kind: Kind,
    /// `None` for the kinds that every registrant holds.
    pub holder: Option<String>,
}

impl Reservation {
    pub fn new(kind: Kind, port: &str) -> Self {
        Self { kind, holder: (!kind.is_held_by_all()).then(|| port.into()) }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Reservations {
    pub registrants: Vec<Registrant>,
    pub held: Option<Reservation>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Register {
        new: u64,
    },
    Replace {
        new: u64,
    },
    Unregister,
    Reserve(Kind),
    Release(Kind),
    Clear,
    /// Removes the registrants with the key `victim`, and takes the reservation if one of them holds it.
    Preempt {
        victim: u64,
        kind: Kind,
    },
}

impl Action {
    /// Whether it counts in the generation that hosts read.
    pub fn is_counted(self) -> bool {
        !matches!(self, Self::Reserve(_) | Self::Release(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Conflict,
    /// A release names another kind than the one held.
    WrongKind,
    /// Only a reservation of all registrants can be preempted with the key 0.
    ZeroKey,
    Full,
}

/// What another registrant has to be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Notice {
    RegistrationPreempted,
    Released,
    Cleared,
}

pub type Notices = Vec<(String, Notice)>;

impl Reservations {
    pub fn is_empty(&self) -> bool {
        self.registrants.is_empty()
    }

    pub fn key_of(&self, port: &str) -> Option<u64> {
        self.registrants.iter().find(|registrant| registrant.port == port).map(|registrant| registrant.key)
    }

    pub fn is_holder(&self, port: &str) -> bool {
        self.held.as_ref().is_some_and(|held| match &held.holder {
            Some(holder) => holder == port,
            None => self.key_of(port).is_some(),
        })
    }

    pub fn may_write(&self, port: &str) -> bool {
        self.held.as_ref().is_none_or(|held| {
            self.is_holder(port) || held.kind.admits_registrants() && self.key_of(port).is_some()
        })
    }

    pub fn may_read(&self, port: &str) -> bool {
        self.held.as_ref().is_none_or(|held| held.kind.lets_anyone_read()) || self.may_write(port)
    }

    /// `key` is what the port says that its key is, unless it asks for that to be ignored. A refusal changes
    /// nothing.
    pub fn apply(&mut self, port: &str, key: Option<u64>, action: Action) -> Result<Notices, Refusal> {
        let registered = self.key_of(port);
        match action {
            Action::Register { new } if registered.is_none() => return self.register(port, new),
            Action::Register { new } if registered == Some(new) => {}
            _ if registered.is_none() || key.is_some() && key != registered => return Err(Refusal::Conflict),
            Action::Register { .. } if key.is_some() => return Err(Refusal::Conflict),
            Action::Register { new } | Action::Replace { new } => {
                self.registrants.iter_mut().filter(|own| own.port == port).for_each(|own| own.key = new);
            }
            Action::Unregister => return Ok(self.unregister(port)),
            Action::Reserve(kind) => {
                let wanted = Reservation::new(kind, port);
                if *self.held.get_or_insert_with(|| wanted.clone()) != wanted {
                    return Err(Refusal::Conflict);
                }
            }
            Action::Release(_) if !self.is_holder(port) => {}
            Action::Release(kind) if self.kind() == Some(kind) => return Ok(self.release(port)),
            Action::Release(_) => return Err(Refusal::WrongKind),
            Action::Clear => return Ok(std::mem::take(self).tell_others(port, Notice::Cleared)),
            Action::Preempt { victim, kind } => return self.preempt(port, victim, kind),
        }
        Ok(Vec::new())
    }

    pub fn kind(&self) -> Option<Kind> {
        self.held.as_ref().map(|held| held.kind)
    }

    /// `None` unless one registrant holds a reservation alone.
    pub fn holder_key(&self) -> Option<u64> {
        self.key_of(self.held.as_ref()?.holder.as_ref()?)
    }

    fn register(&mut self, port: &str, key: u64) -> Result<Notices, Refusal> {
        if self.registrants.len() >= REGISTRANTS_MAX {
            return Err(Refusal::Full);
        }
        self.registrants.push(Registrant { port: port.into(), key });
        Ok(Vec::new())
    }

    fn unregister(&mut self, port: &str) -> Notices {
        self.registrants.retain(|registrant| registrant.port != port);
        if self.is_empty() || self.is_holder(port) { self.release(port) } else { Vec::new() }
    }

    fn release(&mut self, port: &str) -> Notices {
        let was_shared = self.held.take().is_some_and(|held| held.kind.admits_registrants());
        if was_shared { self.tell_others(port, Notice::Released) } else { Vec::new() }
    }

    fn preempt(&mut self, port: &str, victim: u64, kind: Kind) -> Result<Notices, Refusal> {
        let old_kind = self.kind();
        let takes_from_all = victim == 0 && old_kind.is_some_and(Kind::is_held_by_all);
        let takes_reservation = takes_from_all || self.holder_key() == Some(victim);
        if !takes_reservation && !self.registrants.iter().any(|registrant| registrant.key == victim) {
            return Err(if victim == 0 { Refusal::ZeroKey } else { Refusal::Conflict });
        }
        // The paths of one host share a key, and the path that preempts stays registered.
        let is_victim =
            |other: &mut Registrant| other.port != port && (takes_from_all || other.key == victim);
        let victims = self.registrants.extract_if(.., is_victim);
        let mut notices: Notices =
            victims.map(|victim| (victim.port, Notice::RegistrationPreempted)).collect();
        if takes_reservation {
            self.held = Some(Reservation::new(kind, port));
            if old_kind != Some(kind) {
                notices.extend(self.tell_others(port, Notice::Released));
            }
        }
        Ok(notices)
    }

    fn tell_others(&self, port: &str, notice: Notice) -> Notices {
        let others = self.registrants.iter().filter(|other| other.port != port);
        others.map(|other| (other.port.clone(), notice)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ports a, b and c have the keys 1, 2 and 3, and a has reserved.
    fn reserved(kind: Kind) -> Reservations {
        let mut state = Reservations::default();
        for (new, port) in (1..).zip(["a", "b", "c"]) {
            state.apply(port, None, Action::Register { new }).unwrap();
        }
        state.apply("a", Some(1), Action::Reserve(kind)).unwrap();
        state
    }

    #[test]
    fn preempting_the_holder_takes_the_reservation_and_tells_the_others() {
        let (mut state, kind) = (reserved(Kind::WriteExclusiveRegistrantsOnly), Kind::ExclusiveAccess);
        let notices = state.apply("b", Some(2), Action::Preempt { victim: 1, kind }).unwrap();
        assert_eq!(notices, [("a".into(), Notice::RegistrationPreempted), ("c".into(), Notice::Released)]);
        assert_eq!((state.holder_key(), state.key_of("a"), state.may_read("c")), (Some(2), None, false));
    }

    #[test]
    fn preempting_another_registrant_leaves_the_reservation() {
        let (mut state, kind) = (reserved(Kind::WriteExclusiveRegistrantsOnly), Kind::ExclusiveAccess);
        state.apply("b", Some(2), Action::Preempt { victim: 3, kind }).unwrap();
        assert_eq!((state.holder_key(), state.may_write("b"), state.may_write("c")), (Some(1), true, false));
        assert_eq!(state.apply("b", Some(2), Action::Preempt { victim: 0, kind }), Err(Refusal::ZeroKey));
    }

    #[test]
    fn reservation_of_all_registrants_lasts_until_the_last_leaves() {
        let mut state = reserved(Kind::ExclusiveAccessAllRegistrants);
        for (port, is_left) in [("a", true), ("b", true), ("c", false)] {
            state.apply(port, None, Action::Unregister).unwrap();
            assert_eq!((state.held.is_some(), state.may_read(port)), (is_left, !is_left));
        }
    }

    #[test]
    fn refusal_changes_nothing_and_a_holder_is_always_registered() {
        let (mut rng, mut state) = (fastrand::Rng::with_seed(1), Reservations::default());
        for _ in 0..100_000 {
            let (port, number, kind) =
                (["a", "b", "c"][rng.usize(..3)], rng.u64(..3), Kind::ALL[rng.usize(..6)]);
            let action = match rng.u8(..12) {
                0..4 => Action::Register { new: number },
                4 => Action::Replace { new: number },
                5 => Action::Unregister,
                6..8 => Action::Reserve(kind),
                8 => Action::Release(kind),
                9 => Action::Clear,
                _ => Action::Preempt { victim: number, kind },
            };
            let (before, key) = (state.clone(), rng.bool().then(|| rng.u64(..3)));
            match state.apply(port, key, action) {
                Ok(notices) => assert!(notices.iter().all(|(told, _)| told != port)),
                Err(_) => assert_eq!(state, before),
            }
            let holders = state.registrants.iter().filter(|registrant| state.is_holder(&registrant.port));
            assert_eq!(state.held.is_some(), holders.count() > 0);
        }
    }
}
