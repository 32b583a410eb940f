//! The reactors of a node, as management sees them: it sends them jobs and awaits the results.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures::channel::oneshot;
use jiff::tz::TimeZone;
use tierline_format::{BLOCK_BYTES, Error, Identity};
use tierline_policies::remote::Patience;
use tierline_reactor::channels::Address;
use tierline_reactor::mailbox::Mailbox;
use tierline_reactor::{Doorbell, spawn};

use super::pools::PAGES_PER_LEAF_WANTED;
use super::router::{CALLS_IN_FLIGHT_MAX, Message, SHARED_CALLS_IN_FLIGHT_MAX};
use crate::ownership::Sightings;
use crate::raid::DeviceTimeouts;
use crate::{Engine, VolumeHandle};

const JOBS_QUEUED_MAX: usize = 4096;
/// Volume maps get an eighth as much memory as the DRAM cache, and at least this many leaves for each lane,
/// which map 192 GiB.
const LEAVES_MIN: usize = 4096;

/// `None` stops the engine.
type Job = Option<Box<dyn FnOnce(Rc<Engine>) + Send>>;

#[derive(Clone)]
pub struct Node {
    pub identity: Identity,
    /// 1 or 2 in a failover pair, and otherwise 0.
    pub failover_number: u8,
    /// Of the pools' relocation windows.
    pub time_zone: TimeZone,
    pub patience: Patience,
    /// Of the pools that are opened from now on.
    pub device_timeouts: DeviceTimeouts,
    pub is_stopping: Arc<AtomicBool>,
    sightings: Arc<Mutex<Sightings>>,
    jobs: Arc<[Mailbox<Job>]>,
    next_tag: Arc<AtomicU32>,
}

/// Becomes an [`Engine`] on its reactor.
pub struct EngineSeed {
    reactor: usize,
    addresses: Arc<[Address<Message>]>,
    jobs: Mailbox<Job>,
    memory_bytes: u64,
    /// How many leaves of the volume maps each lane keeps in memory.
    pub leaves_wanted: usize,
}

impl EngineSeed {
    /// Has each pool keep this many bytes of its maps in memory, on all reactors together.
    pub fn set_map_cache(&mut self, bytes: u64) {
        let pages = bytes as usize / self.addresses.len() / BLOCK_BYTES;
        self.leaves_wanted = pages.div_ceil(PAGES_PER_LEAF_WANTED);
    }

    /// Serves until [`Node::stop`].
    pub async fn run(self) {
        let engine = Engine::new(self.reactor, self.addresses, self.memory_bytes, self.leaves_wanted);
        spawn(engine.clone().receive_continually());
        spawn(engine.clone().send_continually());
        while let Some(job) = self.jobs.receive().await {
            job(engine.clone());
        }
    }
}

impl Node {
    /// A node with a reactor behind each doorbell, which share `memory_cache_bytes` evenly.
    pub fn new(
        identity: Identity,
        doorbells: &[Doorbell],
        memory_cache_bytes: u64,
    ) -> (Self, Vec<EngineSeed>) {
        // For every reactor's calls to lanes and to coordinators, its own standing for the replies to them.
        let capacity = (2 * CALLS_IN_FLIGHT_MAX + SHARED_CALLS_IN_FLIGHT_MAX) as usize * doorbells.len();
        let addresses: Arc<[_]> = doorbells.iter().map(|doorbell| Address::new(doorbell, capacity)).collect();
        let jobs: Arc<[_]> =
            doorbells.iter().map(|doorbell| Mailbox::new(doorbell, JOBS_QUEUED_MAX)).collect();
        let memory_bytes = memory_cache_bytes / doorbells.len() as u64;
        let leaves_wanted = (memory_bytes as usize / 8 / BLOCK_BYTES).max(LEAVES_MIN);
        let seeds = (jobs.iter().cloned().enumerate())
            .map(|(reactor, jobs)| EngineSeed {
                reactor,
                addresses: addresses.clone(),
                jobs,
                memory_bytes,
                leaves_wanted,
            })
            .collect();
        (
            Self {
                identity,
                failover_number: 0,
                time_zone: TimeZone::UTC,
                patience: Patience::default(),
                device_timeouts: DeviceTimeouts::default(),
                is_stopping: Arc::default(),
                sightings: Arc::default(),
                jobs,
                next_tag: Arc::default(),
            },
            seeds,
        )
    }

    /// It is not for a reactor.
    pub fn sightings(&self) -> MutexGuard<'_, Sightings> {
        self.sightings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn reactors(&self) -> usize {
        self.jobs.len()
    }

    /// Starts `job` on a reactor at once. It runs to its end even if the result is not awaited.
    pub fn on<T, J>(
        &self,
        reactor: usize,
        job: J,
    ) -> impl Future<Output = Result<T, Error>> + Send + use<T, J>
    where
        T: Send + 'static,
        J: AsyncFnOnce(Rc<Engine>) -> T + Send + 'static,
    {
        let (reply, result) = oneshot::channel();
        // A job that finds no room is dropped, and its `reply` with it.
        let _ = self.jobs[reactor]
            .send(Some(Box::new(|engine| spawn(async { _ = reply.send(job(engine).await) }))));
        async { result.await.map_err(|_| Error::Unreachable) }
    }

    /// Runs `job` on every reactor, and waits for them all.
    #[doc(hidden)]
    pub fn on_all<T, J>(&self, job: J) -> impl Future<Output = Result<Vec<T>, Error>> + Send + use<T, J>
    where
        T: Send + 'static,
        J: AsyncFnOnce(Rc<Engine>) -> T + Clone + Send + 'static,
    {
        let results =
            futures::future::join_all((0..self.reactors()).map(|reactor| self.on(reactor, job.clone())));
        async { results.await.into_iter().collect() }
    }

    /// Waits until every change of these volumes that a reactor has begun has ended. Together with refusing
    /// a host's new writes first, that fences the host.
    pub async fn settle(&self, volumes: Vec<VolumeHandle>) -> Result<(), Error> {
        self.on_all(async move |engine| engine.settle(&volumes).await).await.map(drop)
    }

    /// How long each reactor has had work.
    pub async fn busy_times(&self) -> Result<Vec<std::time::Duration>, Error> {
        self.on_all(async |_| tierline_reactor::time::busy()).await
    }

    #[doc(hidden)]
    pub fn next_tag(&self) -> u32 {
        self.next_tag.fetch_add(1, Relaxed)
    }

    /// Has every pool fail the I/O that waits for its devices, now and later, so that the node can stop.
    pub fn stop_waiting(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    /// Ends every [`EngineSeed::run`]. Close the pools first.
    pub fn stop(&self) {
        for jobs in self.jobs.iter() {
            while jobs.send(None).is_err() {
                std::thread::yield_now();
            }
        }
    }
}
