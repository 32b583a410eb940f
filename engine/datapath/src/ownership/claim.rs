//! Finding out whether a node has a pool, and claiming one that none has.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tierline_format::Error;
use tierline_format::lease::{CLAIM_OFFSET, HEARTBEAT_OFFSET, Identity, Mark, Page};
use tierline_reactor::device::{Device, IoError};
use tierline_reactor::random;
use tierline_reactor::time::{self, Instant};

use super::{HEARTBEAT_INTERVAL, Keeper, SILENCE};
use crate::raid::superblocks::{mark_at, overwrite_bad_range, write};

#[derive(Clone, Copy, PartialEq, Eq)]
struct Marks {
    claim: Page,
    heartbeat: Page,
}

/// What some devices said of their holder at one time.
pub struct Survey<'a> {
    devices: &'a [Arc<dyn Device>],
    marks: Vec<Marks>,
    began: Instant,
    /// For how long before that they are known to have been as they are.
    known_silence: Duration,
}

/// The marks that a node which stands by has last seen on each device, by its name, and since when. No mark is ever written
/// twice, so a device that has them again has had no other in between.
#[derive(Clone, Default)]
pub struct Sightings(BTreeMap<String, (Marks, Instant)>);

impl Sightings {
    pub fn add(&mut self, later: Self) {
        for (name, (marks, time)) in later.0 {
            let known = self.0.entry(name).or_insert((marks, time));
            if known.0 != marks {
                *known = (marks, time);
            }
        }
    }
}

impl<'a> Survey<'a> {
    pub async fn take(devices: &'a [Arc<dyn Device>]) -> Result<Self, Error> {
        let began = time::now();
        let marks = devices.iter().map(async |device| {
            let (claim, heartbeat) =
                futures::join!(mark_at(&**device, CLAIM_OFFSET), mark_at(&**device, HEARTBEAT_OFFSET));
            Ok(Marks { claim: claim?, heartbeat: heartbeat? })
        });
        let marks = join_all(marks).await.into_iter().collect::<Result<_, Error>>()?;
        Ok(Self { devices, marks, began, known_silence: Duration::ZERO })
    }

    pub fn heartbeats(&self) -> impl Iterator<Item = Page> {
        self.marks.iter().map(|marks| marks.heartbeat)
    }

    pub fn sightings(&self) -> Sightings {
        let seen = self.devices.iter().zip(&self.marks);
        Sightings(seen.map(|(device, marks)| (device.name().into(), (*marks, time::now()))).collect())
    }

    /// Counts the time for which every device has been seen as it is now.
    #[must_use]
    pub fn recalling(self, sightings: &Sightings) -> Self {
        let silence = |(device, marks): (&Arc<dyn Device>, &Marks)| match sightings.0.get(device.name()) {
            Some((old, since)) if old == marks && old.heartbeat != Page::Damaged => self.began - *since,
            _ => Duration::ZERO,
        };
        Self {
            known_silence: self.devices.iter().zip(&self.marks).map(silence).min().unwrap_or_default(),
            ..self
        }
    }

    /// Another node that has claimed the pool since this one did.
    pub fn successor(&self, own: &Identity) -> Option<&Identity> {
        self.marks.iter().filter_map(|marks| marks.claim.author()).find(|author| author.node != own.node)
    }

    /// The devices whose last holder is not known to be gone.
    pub fn claimed_devices(&self, own: &Identity) -> impl Iterator<Item = &Arc<dyn Device>> {
        let is_vacant = |marks: &Marks| match (marks.claim, marks.heartbeat) {
            (Page::Blank, Page::Blank) => true,
            (Page::Marked(claim), Page::Marked(heartbeat)) => {
                claim.author == heartbeat.author
                    && (heartbeat.released || heartbeat.author.session == own.session)
            }
            _ => false,
        };
        self.devices
            .iter()
            .zip(&self.marks)
            .filter(move |(_, marks)| !is_vacant(marks))
            .map(|(device, _)| device)
    }

    /// Succeeds once any holder has been silent for long enough.
    pub async fn await_vacancy(&self, own: &Identity) -> Result<(), Error> {
        if self.claimed_devices(own).next().is_none() {
            return Ok(());
        }
        let deadline = time::now() + SILENCE.saturating_sub(self.known_silence);
        while time::now() < deadline {
            time::sleep(HEARTBEAT_INTERVAL / 4).await;
            self.check_silent().await?;
        }
        Ok(())
    }

    pub async fn check_silent(&self) -> Result<(), Error> {
        self.check_unchanged(|old, new| {
            is_as_before(old.claim, new.claim) && is_as_before(old.heartbeat, new.heartbeat)
        })
        .await
    }

    /// Takes the pool, which these must be all the sound devices of.
    pub async fn claim(self, own: Identity) -> Result<Keeper, Error> {
        self.claim_after(own, async {}).await
    }

    /// The same, with a step that comes once the holder has been silent for long enough, and before the first write.
    pub async fn claim_after(self, own: Identity, fence: impl Future<Output = ()>) -> Result<Keeper, Error> {
        self.await_vacancy(&own).await?;
        fence.await;
        let mark = Mark { author: own, count: u64::from_le_bytes(random::bytes()), released: false };
        self.write_all(CLAIM_OFFSET, mark).await?;
        self.check_unchanged(|old, new| is_as_before(old.heartbeat, new.heartbeat)).await?;

        // Of several nodes that got this far, at most one finds its own claim on every device.
        let began = time::now();
        self.write_all(HEARTBEAT_OFFSET, mark).await?;
        let now = Survey::take(self.devices).await?;
        let mut forgetful = Vec::new();
        for ((old, new), device) in self.marks.iter().zip(&now.marks).zip(self.devices) {
            match new.claim {
                Page::Marked(claim) if claim == mark => {}
                Page::Marked(claim) if new.claim != old.claim && claim.author != own => {
                    return Err(Error::Held(claim.author.name()));
                }
                _ => forgetful.push(device),
            }
        }
        for device in &forgetful {
            // The next claim may then succeed.
            overwrite_bad_range(&***device, CLAIM_OFFSET).await?;
        }
        match forgetful.first() {
            Some(device) => Err(Error::Device { device: device.name().into(), error: IoError::IO }),
            None => Ok(Keeper::start(mark, began)),
        }
    }

    async fn write_all(&self, offset: u64, mark: Mark) -> Result<(), Error> {
        let page = mark.encode();
        let writes = self.devices.iter().map(async |device| write(&**device, &[(offset, &page)]).await);
        join_all(writes).await.into_iter().collect()
    }

    async fn check_unchanged(&self, is_same: impl Fn(&Marks, &Marks) -> bool) -> Result<(), Error> {
        let now = Survey::take(self.devices).await?;
        match self.marks.iter().zip(&now.marks).find(|(old, new)| !is_same(old, new)) {
            Some((_, new)) => Err(Error::Held(
                new.heartbeat.author().or(new.claim.author()).map(Identity::name).unwrap_or_default(),
            )),
            None => Ok(()),
        }
    }
}

/// No node writes a damaged page, so one that has decayed is no sign of life.
fn is_as_before(old: Page, new: Page) -> bool {
    new == old || new == Page::Damaged
}
