//! What the manager does unasked.

use std::sync::Arc;
use std::time::Duration;

use tierline_engine::Pool;

use super::{Manager, Pools};

const RETRY_INTERVAL: Duration = Duration::from_secs(2);
const WATCH_INTERVAL: Duration = Duration::from_millis(250);

impl Manager {
    /// Opens pools as their devices appear, and takes back the devices that return to open ones.
    pub async fn open_late_pools(self: Arc<Self>) {
        let is_due = |pools: &Pools| {
            pools.waiting.iter().chain(&pools.waiting_node_cache).any(|waiting| waiting.retry)
        };
        let step = |manager: Arc<Self>| async move {
            manager.open_remembered().await;
            RETRY_INTERVAL
        };
        futures::join!(self.clone().repeat(RETRY_INTERVAL, is_due, step), self.watch_returns());
    }

    pub async fn watch_leases(self: Arc<Self>) {
        let step = |manager: Arc<Self>| async move {
            manager.give_up_lost_pools().await;
            WATCH_INTERVAL
        };
        self.repeat(WATCH_INTERVAL, |pools| pools.open.iter().any(Pool::is_lost), step).await;
    }

    pub async fn run_jobs(self: Arc<Self>) {
        let is_due = |pools: &Pools| pools.open.iter().any(super::jobs::has_work);
        self.repeat(WATCH_INTERVAL, is_due, |manager| async move { manager.advance_jobs().await }).await;
    }

    pub async fn run_moves(self: Arc<Self>) {
        let is_due = |pools: &Pools| pools.next_moves().next().is_some();
        self.repeat(WATCH_INTERVAL, is_due, |manager| async move { manager.advance_moves().await }).await;
    }

    pub async fn watch_space(self: Arc<Self>) {
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            self.pools.lock().await.open.iter_mut().for_each(|pool| _ = pool.watch_space());
        }
    }

    /// `step` returns how long to wait before the next.
    async fn repeat<F: Future<Output = Duration> + Send + 'static>(
        self: Arc<Self>,
        interval: Duration,
        is_due: fn(&Pools) -> bool,
        step: fn(Arc<Self>) -> F,
    ) {
        let mut pause = interval;
        loop {
            tokio::time::sleep(pause).await;
            let is_due = is_due(&*self.pools.lock().await);
            // As a task of its own, a step is finished even if this one is stopped.
            pause =
                if is_due { tokio::spawn(step(self.clone())).await.unwrap_or(interval) } else { interval };
        }
    }
}
