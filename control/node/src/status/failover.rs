//! What the node reports of the pools that fail over.

use std::time::Duration;

use tierline_api_types::{FailoverRole, FailoverStatus};

use crate::actor::handle::{OpenView, PoolHandle, Shown, Standby};
use crate::manager::Manager;

/// A node that has had no heartbeat for this long has lost its lease.
const HOLDER_SILENCE: Duration = Duration::from_secs(5);

pub async fn of_pools(manager: &Manager) -> Vec<FailoverStatus> {
    let mut all = Vec::new();
    for pool in manager.pools.all() {
        all.extend(of_pool(manager, &pool).await);
    }
    all.sort_by(|one, other| one.pool.cmp(&other.pool));
    all
}

/// `None` unless it fails over.
pub(crate) async fn of_pool(manager: &Manager, pool: &PoolHandle) -> Option<FailoverStatus> {
    let mut status = FailoverStatus::new(&pool.name, FailoverRole::Failed);
    match pool.shown() {
        Shown::Open(view) if view.catalog.failover.is_some() => {
            (status.holder, status.unreserved) =
                (Some(manager.info.host_name.clone()), view.unreserved.clone());
            status.reason = trouble_of(&view).await.map(String::from);
            status.role = if status.reason.is_some() { FailoverRole::Failed } else { FailoverRole::Active };
        }
        Shown::Closed(waiting) if waiting.pool.fails_over => status.reason = Some(waiting.reason),
        Shown::Standby(standby) => describe_standby(&mut status, standby),
        _ => return None,
    }
    status.hosts = manager.publisher.hosts_of(pool.uuid);
    Some(status)
}

async fn trouble_of(view: &OpenView) -> Option<&'static str> {
    match view.monitor.outage() {
        Some(_) => Some("it waits for its devices"),
        None => view.monitor.has_failed().await.then_some("it has stopped taking writes"),
    }
}

fn describe_standby(
    status: &mut FailoverStatus,
    Standby { since, obstacle, unreadable, shortage, last_beat, .. }: Standby,
) {
    (status.role, status.reason) = match obstacle.or(shortage.map(|it| it.explain(&unreadable))) {
        Some(obstacle) => (FailoverRole::Unready, Some(obstacle)),
        None if unreadable.is_empty() => (FailoverRole::Standby, None),
        None => (FailoverRole::Impaired, Some(format!("it cannot read {}", unreadable.join(", ")))),
    };
    let silence = last_beat.as_ref().map_or(since, |(_, time)| *time).elapsed();
    status.holder = last_beat.map(|(holder, _)| holder).filter(|_| silence < HOLDER_SILENCE);
    // One that is unready may not see the heartbeats.
    if status.holder.is_none() && status.role != FailoverRole::Unready {
        status.unserved_seconds = silence.as_secs();
    }
}
