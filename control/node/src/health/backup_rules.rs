//! The problems of schedules and replicas.

use tierline_api_types::HealthState::Warning;
use tierline_api_types::{HealthProblem, ProblemCode as Code, ReplicaStatus, ScheduleStatus, Status};
use tierline_format::protection::Role;

/// A replica is behind once it lags by two intervals, and this much.
const LAG_SLACK_SECONDS: u64 = 60;

pub fn backup_problems(status: &Status) -> impl Iterator<Item = HealthProblem> {
    status.schedules.iter().filter_map(schedule).chain(status.replicas.iter().filter_map(replica))
}

fn of_volume(problem: HealthProblem, pool: &str, volume: &str) -> HealthProblem {
    HealthProblem {
        subject: format!("volume {pool}/{volume}"),
        volume: Some(volume.into()),
        ..problem.of_pool(pool)
    }
}

fn schedule(schedule: &ScheduleStatus) -> Option<HealthProblem> {
    let message = format!("its schedule {} takes no snapshots: {}", schedule.name, schedule.error.as_ref()?);
    let problem = HealthProblem::new(
        Code::ScheduleFailed,
        Warning,
        message,
        "remove the cause; it is tried again every 30 s",
    );
    Some(of_volume(problem, &schedule.pool, schedule.volumes.first()?))
}

fn replica(replica: &ReplicaStatus) -> Option<HealthProblem> {
    let ReplicaStatus { peer, lag_seconds, error, .. } = replica;
    let lag_max = 2 * replica.settings.every_seconds + LAG_SLACK_SECONDS;
    if replica.role == Role::Promoted || (error.is_none() && lag_seconds.is_none_or(|lag| lag <= lag_max)) {
        return None;
    }
    let lag = match lag_seconds {
        None => "has yet to finish a transfer".into(),
        Some(lag @ ..120) => format!("is {lag} s behind"),
        Some(lag) => format!("is {} min behind", lag / 60),
    };
    let copy = if replica.role == Role::Copy {
        format!("this replica of {peer}")
    } else {
        format!("its replica on {peer}")
    };
    let (cause, next_step) = match error {
        Some(error) => (format!(": {error}"), format!("remove that cause, here or on {peer}; it is tried again")),
        None => (String::new(), "see `tierline replica list` at both ends; raise the interval or the rate limit if it cannot keep up".into()),
    };
    let problem = HealthProblem::new(Code::ReplicaBehind, Warning, format!("{copy} {lag}{cause}"), next_step);
    Some(HealthProblem {
        peer: Some(peer.clone()),
        ..of_volume(problem, &replica.pool, &replica.volumes.first()?.name)
    })
}
