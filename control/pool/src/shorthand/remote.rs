//! Remote caches, at both ends.

use tierline_format::{Error, Origin, Subscriber, Volume, VolumeId};
use tierline_policies::reservation::Notices;
use tierline_remote::{CacheStatus, Link, News, Outgoing, SubscriberStatus};

use crate::remote::{caches, subscribers};
use crate::{Pool, VolumeOptions};

impl Pool {
    /// `options` has the origin's size and sectors.
    pub async fn create_remote_cache(
        &mut self,
        options: VolumeOptions,
        origin: Origin,
    ) -> Result<Volume, Error> {
        caches::plan_creation(self, options, origin).await?.apply().await
    }

    /// Begins a session on a connection that the origin has accepted, and ends any other.
    pub async fn link_to_origin(&self, id: VolumeId) -> Result<(Link, Outgoing), Error> {
        caches::link_to_origin(self, id).await
    }

    /// Stores what the origin says of itself.
    pub async fn follow_origin(&mut self, id: VolumeId, news: &News) -> Result<(), Error> {
        caches::follow_origin(self, id, news).await
    }

    /// Ends every session with another node for good, and fails the I/O that waits for one. Caches give up their
    /// leases, so that their origins need not wait.
    pub async fn hang_up(&self) -> Result<(), Error> {
        caches::hang_up(self).await
    }

    /// Begins a session with a cache, and ends any other with it. The pool remembers the caches of a volume, but need
    /// not know those of a snapshot. The promise in `subscriber` is ignored.
    pub async fn link_to_cache(
        &mut self,
        subscriber: Subscriber,
        read_only: bool,
    ) -> Result<(Link, Outgoing), Error> {
        subscribers::link_to_cache(self, subscriber, read_only).await
    }

    /// Forgets a cache by the volume of its notes, unless it may still have a lease. Says whether it did.
    pub async fn unsubscribe(&mut self, notes: VolumeId) -> Result<bool, Error> {
        subscribers::unsubscribe(self, notes).await
    }

    /// Tells a volume's caches of its size and reservations. The future, which does not borrow the pool and need not
    /// be awaited, ends when each has them in force or serves nothing.
    pub fn announce(
        &self,
        id: VolumeId,
        notices: Notices,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<> {
        subscribers::announce(self, id, notices)
    }

    pub async fn remote_cache_status(&self, id: VolumeId) -> Result<CacheStatus, Error> {
        self.monitor().remote_cache_status(id).await
    }

    pub async fn subscriber_status(&self, id: VolumeId, notes: VolumeId) -> Result<SubscriberStatus, Error> {
        self.monitor().subscriber_status(id, notes).await
    }
}
