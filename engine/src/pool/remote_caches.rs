//! The pool's volumes that are caches of another node's.

use std::ops::Range;
use std::rc::Rc;

use super::plan::{Draft, Plan};
use super::{Pool, VolumeChange, VolumeOptions};
use crate::format::{Origin, SyncMode, Volume, VolumeId};
use crate::remote::{Cache, CacheStatus, End, Link, News, Outgoing};
use crate::{Engine, Error, Failure};

impl Pool {
    /// Runs `job` on the reactor that deals with other nodes for a volume. It starts at once.
    pub(super) fn at_home<T, J>(
        &self,
        id: VolumeId,
        job: J,
    ) -> impl Future<Output = Result<T, Error>> + Send + use<T, J>
    where
        T: Send + 'static,
        J: AsyncFnOnce(Rc<Engine>, crate::VolumeHandle) -> Result<T, Failure> + Send + 'static,
    {
        let handle = self.handle(id);
        let result =
            self.node.on(handle.home(self.node.reactors()), async move |engine| job(engine, handle).await);
        async { Ok(result.await??) }
    }

    pub(super) async fn with_cache<T: Send + 'static>(
        &self,
        id: VolumeId,
        job: impl FnOnce(Rc<Cache>) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.at_home(id, async move |engine, handle| engine.remote_cache(handle).map(job)).await
    }

    pub fn remote_cache(&self, name: &str) -> Result<(&Volume, &Origin), Error> {
        let volume = self.volume(name)?;
        let origin = volume.origin.as_ref();
        Ok((
            volume,
            origin.ok_or_else(|| Error::Invalid(format!("the volume {name} is not a remote cache")))?,
        ))
    }

    pub(super) fn check_not_a_cache(&self, id: VolumeId, verb: &str) -> Result<(), Error> {
        let Some(cache) = self.catalog.volume(id).filter(|volume| volume.origin.is_some()) else {
            return Ok(());
        };
        Err(Error::Conflict(format!(
            "cannot {verb} {}, as it is a remote cache; do that at its origin",
            cache.name
        )))
    }

    /// `options` has the origin's size and sectors.
    pub async fn create_remote_cache(
        &mut self,
        options: VolumeOptions,
        origin: Origin,
    ) -> Result<Volume, Error> {
        self.plan_remote_cache(options, origin).await?.apply().await
    }

    pub async fn plan_remote_cache(
        &mut self,
        options: VolumeOptions,
        origin: Origin,
    ) -> Result<Plan<'_, Volume>, Error> {
        origin.settings.check().map_err(Error::invalid)?;
        let mut catalog = self.catalog.clone();
        let planned = self.new_volume(&mut catalog, options)?;
        let volume = Volume { origin: Some(origin), sync: SyncMode::Always, ..planned };
        self.plan_addition(catalog, volume).await
    }

    /// It does nothing for another kind of volume.
    pub(super) async fn start_cache(&self, volume: &Volume) -> Result<(), Error> {
        if volume.origin.is_none() {
            return Ok(());
        }
        let (record, pool, patience) = (volume.clone(), self.catalog.name.clone(), self.node.patience);
        let chunks = self.on_lanes(async move |lane| lane.mapped_chunks(&record).await).await?.concat();
        self.at_home(volume.id, async move |engine, handle| {
            Cache::start(engine, handle, pool, patience, chunks)
        })
        .await
    }

    /// Begins a session on a connection that the origin has accepted, and ends any other.
    pub async fn link_to_origin(&self, id: VolumeId) -> Result<(Link, Outgoing), Error> {
        let (outbox, outgoing) = Outgoing::new();
        let own = outbox.clone();
        let session = self.with_cache(id, move |cache| cache.open(own)).await?;
        Ok((Link::new(&self.node, self.handle(id), End::Cache(session), outbox), outgoing))
    }

    /// Stores what the origin says of itself.
    pub async fn follow_origin(&mut self, id: VolumeId, news: &News) -> Result<(), Error> {
        let old =
            self.catalog.volume(id).filter(|volume| volume.follows_origin()).ok_or(Failure::Gone)?.clone();
        if news.size_bytes > old.size_bytes {
            self.store_volume(&old.name, VolumeChange::size(news.size_bytes)).await?;
        }
        if news.reservations != old.reservations {
            self.store_reservations(id, &news.reservations).await?;
        }
        Ok(())
    }

    /// Begins to fetch these bytes, in place of any others. With `None` it only stops.
    pub async fn prepopulate(&self, name: &str, bytes: Option<Range<u64>>) -> Result<(), Error> {
        self.plan_prepopulation(name, bytes)?.apply().await
    }

    pub fn plan_prepopulation(&self, name: &str, bytes: Option<Range<u64>>) -> Result<Plan<'_>, Error> {
        let volume = self.remote_cache(name)?.0;
        if bytes.as_ref().is_some_and(|bytes| bytes.is_empty() || bytes.end > volume.size_bytes) {
            return Err(Error::Invalid(format!(
                "that is no range inside {name}, which has {} bytes",
                volume.size_bytes
            )));
        }
        let work = self.with_cache(volume.id, move |cache| cache.prepopulate(bytes));
        Ok(Draft::new(self.catalog.clone()).then(work))
    }

    pub async fn remote_cache_status(&self, id: VolumeId) -> Result<CacheStatus, Error> {
        self.with_cache(id, |cache| cache.status()).await
    }

    /// Ends every session with another node for good, and fails the I/O that waits for one. Caches give up their
    /// leases, so that their origins need not wait.
    pub async fn hang_up(&self) -> Result<(), Error> {
        let tag = self.tag;
        self.node.on_all(async move |engine| engine.hang_up(tag)).await.map(drop)
    }
}
