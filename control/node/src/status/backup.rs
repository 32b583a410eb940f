//! What the node reports of schedules and replicas.

use std::sync::atomic::Ordering::Relaxed;

use tierline_api_types::{ReplicaStatus, ReplicaVolume, ScheduleStatus};
use tierline_format::Catalog;
use tierline_format::protection::{Pairing, Replica, Schedule};
use tierline_pool::view::View;

use crate::manager::Manager;
use crate::now;

pub fn of_schedules(view: &View) -> impl Iterator<Item = ScheduleStatus> {
    let schedules = view.catalog.protection.schedules.iter().zip(&view.schedule_errors);
    schedules.map(|(schedule, error)| of_schedule(view, schedule, error.clone()))
}

pub fn of_schedule(view: &View, schedule: &Schedule, error: Option<String>) -> ScheduleStatus {
    let (catalog, now, timetable) = (&view.catalog, now(), schedule.timetable);
    let is_due = timetable.is_due(schedule.served, now, &view.time_zone);
    ScheduleStatus {
        pool: catalog.name.clone(),
        name: schedule.name.clone(),
        volumes: schedule.volumes.iter().filter_map(|id| Some(catalog.volume(*id)?.name.clone())).collect(),
        timetable,
        keep: schedule.keep,
        expendable: schedule.is_expendable,
        snapshots: schedule.snapshots.len() as u64,
        last_taken: schedule.snapshots.last().and_then(|id| catalog.snapshot(*id)).map(|last| last.created),
        next_due: if is_due { now } else { timetable.around(now, &view.time_zone).1 },
        error,
    }
}

pub fn of_replica(manager: &Manager, catalog: &Catalog, replica: &Replica) -> ReplicaStatus {
    let Replica { uuid, peer, role, calls, volumes, settings, as_of, .. } = replica.clone();
    let transfers = manager.replication.transfers((catalog.uuid, uuid));
    let [done_bytes, total_bytes, sent_bytes] = (transfers.running.as_ref()).map_or([0; 3], |it| {
        [&it.done_bytes, &it.total_bytes, &it.sent_bytes].map(|count| count.load(Relaxed))
    });
    let volume = |Pairing { name, remote_name, .. }| ReplicaVolume { name, remote: remote_name };
    ReplicaStatus {
        pool: catalog.name.clone(),
        uuid,
        peer,
        role,
        calls,
        volumes: volumes.into_iter().map(volume).collect(),
        settings,
        as_of,
        lag_seconds: as_of.map(|as_of| now().saturating_sub(as_of)),
        updating: transfers.running.is_some() || transfers.is_wished,
        done_bytes,
        total_bytes,
        transferred_bytes: transfers.sent_bytes + sent_bytes,
        error: transfers.error,
    }
}
