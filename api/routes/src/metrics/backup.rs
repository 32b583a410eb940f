//! The metrics of schedules and replicas. Each goes by its first volume.

use tierline_api_types::{ReplicaStatus, ScheduleStatus, Status};

use super::families::{Definition, Families};

const SCHEDULE: &[Definition<ScheduleStatus>] = &[
    ("snapshots", "Snapshots that it keeps now, of all its volumes.", |it| it.snapshots.into()),
    ("last_snapshot_timestamp_seconds", "When it took the newest, or 0.", |it| {
        it.last_taken.unwrap_or(0).into()
    }),
    ("failed", "1 if its last attempt failed.", |it| u64::from(it.error.is_some()).into()),
];

const REPLICA: &[Definition<ReplicaStatus>] = &[
    ("interval_seconds", "How often it is updated.", |it| it.settings.every_seconds.into()),
    ("transferred_bytes_total", "Data that has gone over the link.", |it| it.transferred_bytes.into()),
    ("failed", "1 if its last transfer failed.", |it| u64::from(it.error.is_some()).into()),
];

pub fn add(families: &mut Families, status: &Status) {
    let schedules = status.schedules.iter().filter_map(|it| {
        Some((vec![("aggr", &*it.pool), ("volume", &**it.volumes.first()?), ("schedule", &*it.name)], it))
    });
    families.add("schedule_", SCHEDULE, schedules);
    let replicas = status.replicas.iter().filter_map(|it| {
        Some((vec![("aggr", &*it.pool), ("volume", &*it.volumes.first()?.name), ("peer", &*it.peer)], it))
    });
    families.add("replica_", REPLICA, replicas.clone());
    let lags = replicas.filter_map(|(labels, replica)| Some((labels, replica.lag_seconds?)));
    families.add_numbers("replica_lag_seconds", "The age of what the copy has.", lags);
}
