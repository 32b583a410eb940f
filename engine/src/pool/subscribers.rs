//! The remote caches that other nodes have of the pool's volumes.

use tierline_policies::reservation::Notices;

use super::volumes::being_moved;
use super::{Pool, VolumeOptions};
use crate::engine::Hold;
use crate::format::{Subscriber, Volume, VolumeId};
use crate::remote::{End, Hub, Link, NOTES_BYTES, News, Outgoing, SubscriberStatus};
use crate::{Error, Failure};

const SUBSCRIBERS_PER_VOLUME_MAX: usize = 128;

impl Pool {
    pub(super) fn check_no_subscribers(&self, id: VolumeId, done: &str) -> Result<(), Error> {
        let Some(((_, cache), volume)) = self.catalog.subscribers(id).next().zip(self.catalog.volume(id))
        else {
            return Ok(());
        };
        Err(Error::Conflict(format!(
            "{} cannot be {done} while it has remote caches; delete {} on {peer}, or run `tierline peer remove {peer} \
             --volume {}/{0}`",
            volume.name,
            cache.name,
            self.catalog.name,
            peer = cache.peer,
        )))
    }

    fn news(&self, id: VolumeId, notices: Notices) -> Result<News, Failure> {
        let Volume { size_bytes, reservations, .. } = self.catalog.unit(id).ok_or(Failure::Gone)?;
        Ok(News { size_bytes, reservations, notices })
    }

    /// Begins a session with a cache, and ends any other with it. The pool remembers the caches of a volume, but need
    /// not know those of a snapshot. The promise in `subscriber` is ignored.
    pub async fn link_to_cache(
        &mut self,
        subscriber: Subscriber,
        read_only: bool,
    ) -> Result<(Link, Outgoing), Error> {
        let id = subscriber.volume;
        self.check_not_a_cache(id, "cache")?;
        let notes =
            if self.catalog.snapshot(id).is_some() { None } else { Some(self.subscribe(subscriber).await?) };
        let ((outbox, outgoing), patience, news) =
            (Outgoing::new(), self.node.patience, self.news(id, Vec::new())?);
        let own = outbox.clone();
        let open = self.at_home(id, async move |engine, handle| {
            Hub::start(engine, handle, patience, news)?.open(notes, own, read_only)
        });
        let (holder, session) = open.await?;
        Ok((Link::new(&self.node, self.handle(id), End::Origin(holder, session), outbox), outgoing))
    }

    /// Returns the volume of its notes.
    async fn subscribe(&mut self, subscriber: Subscriber) -> Result<VolumeId, Error> {
        let volume = self.catalog.volume(subscriber.volume).ok_or(Failure::Gone)?;
        let mut new =
            Subscriber { promise_millis: self.node.patience.give_up_after.as_millis() as u64, ..subscriber };
        let known =
            self.catalog.subscribers(volume.id).find(|(_, old)| (old.uuid, &old.key) == (new.uuid, &new.key));
        if let Some((notes, old)) = known {
            new.promise_millis = new.promise_millis.max(old.promise_millis);
            if new != *old {
                self.change(|catalog| {
                    catalog.edit_volumes(&[notes], |notes| notes.subscriber = Some(new.clone()))
                })
                .await?;
            }
            return Ok(notes);
        } else if volume.moving.is_some() {
            return Err(being_moved(&volume.name));
        } else if self.catalog.subscribers(volume.id).count() >= SUBSCRIBERS_PER_VOLUME_MAX {
            return Err(Error::Conflict(format!(
                "a volume has at most {SUBSCRIBERS_PER_VOLUME_MAX} remote caches"
            )));
        }
        let mut catalog = self.catalog.clone();
        let name = super::create::new_uuid().to_string();
        let planned = self.new_volume(&mut catalog, VolumeOptions::new(&name, NOTES_BYTES))?;
        let notes = Volume { subscriber: Some(new), ..planned };
        let notes = self.plan_addition(catalog, notes).await?.apply().await?;
        self.start_subscriber(&notes).await.map(|()| notes.id)
    }

    /// Has every change from now on heed the cache whose notes these are. It does nothing for another kind of volume.
    pub(super) async fn start_subscriber(&self, notes: &Volume) -> Result<(), Error> {
        let Some(subscriber) = notes.subscriber.clone() else { return Ok(()) };
        let (id, notes, pool, patience) =
            (subscriber.volume, self.handle(notes.id), self.catalog.name.clone(), self.node.patience);
        let (news, handle) = (self.news(id, Vec::new())?, self.handle(id));
        let add = self.at_home(id, async move |engine, handle| {
            Hub::start(engine, handle, patience, news)?.add(notes, pool, subscriber).await
        });
        let shared = async {
            self.hold(&[id], Hold::Changes).await?;
            self.node.on_all(async move |engine| engine.share(handle, true)).await.map(drop)
        };
        let (_, shared) = (add.await?, shared.await);
        shared.and(self.hold(&[id], Hold::Nothing).await)?;
        self.at_home(id, async move |engine, handle| engine.hub(handle)?.welcome(notes.id())).await
    }

    /// Forgets a cache by the volume of its notes, unless it may still have a lease. Says whether it did.
    pub async fn unsubscribe(&mut self, notes: VolumeId) -> Result<bool, Error> {
        let Some(id) = self.catalog.volume(notes).and_then(|notes| Some(notes.subscriber.as_ref()?.volume))
        else {
            return Ok(true);
        };
        if !self.at_home(id, async move |engine, handle| Ok(engine.hub(handle)?.has_lapsed(notes))).await? {
            return Ok(false);
        }
        // Until the catalog has forgotten the cache, what it misses has to be noted.
        let mut catalog = self.catalog.clone();
        catalog.volumes.retain(|volume| volume.id != notes);
        self.store_layers(catalog).await?;
        self.at_home(id, async move |engine, handle| engine.hub(handle)?.remove(notes).await).await?;
        let (handle, is_shared) = (self.handle(id), self.catalog.subscribers(id).next().is_some());
        self.node.on_all(async move |engine| engine.share(handle, is_shared)).await?;
        self.apply_layers(&[], &[notes]).await.map(|()| true)
    }

    /// Tells a volume's caches of its size and reservations. The future, which does not borrow the pool and need not
    /// be awaited, ends when each has them in force or serves nothing.
    pub fn announce(
        &self,
        id: VolumeId,
        notices: Notices,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<> {
        let news = self.news(id, notices);
        self.at_home(id, async move |engine, handle| match engine.hub(handle) {
            Ok(hub) => hub.announce(news?).await,
            Err(_) => Ok(()),
        })
    }

    pub async fn subscriber_status(&self, id: VolumeId, notes: VolumeId) -> Result<SubscriberStatus, Error> {
        self.at_home(id, async move |engine, handle| engine.hub(handle)?.status(notes)).await
    }
}
