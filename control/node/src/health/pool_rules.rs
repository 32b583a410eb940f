//! The problems that an open pool can have, and the state that follows from them.

use std::time::{Duration, Instant};

use bytesize::ByteSize;
use tierline_api_types::HealthState::{Critical, Warning};
use tierline_api_types::{
    DeviceState, DeviceStatus, GroupStatus, HealthProblem, PoolState, PoolStatus, ProblemCode as Code,
};
use tierline_datapath::reports::permanent_errors::PermanentError;
use tierline_pool::jobs::report::JobType;

use super::device_rules::device_problems;
use super::{BUSY_TIME_MAX, PoolFacts, PoolHistory, Sample, count};

/// A message names this many, and the pool's `losses` has them all.
const LOSSES_NAMED_MAX: usize = 3;
const REBUILD_STANDSTILL_MAX: Duration = Duration::from_secs(600);
/// How long after its interval a scrub may finish. One of a large pool takes days.
const SCRUB_GRACE_DAYS: u64 = 15;
const DAY_SECONDS: u64 = 24 * 3600;

/// Returns the pool's problems, and completes its status: its state, its notes and its devices' errors.
/// `wall_clock` is in seconds since 1970.
pub fn assess_pool(
    pool: &mut PoolStatus,
    facts: &PoolFacts,
    sample: &Sample,
    history: &PoolHistory,
    (now, wall_clock): (Instant, u64),
) -> Vec<HealthProblem> {
    for device in pool.devices_mut() {
        let errors = history.errors_of(device.uuid);
        (device.read_errors, device.write_errors, device.checksum_errors) =
            (errors.read, errors.write, errors.checksum);
        device.unresponsive = device.state != DeviceState::Failed
            && sample.devices.get(&device.uuid).is_some_and(|health| health.is_unresponsive);
    }
    let of_pool = (service(facts, sample).into_iter())
        .chain(host_errors(pool, history, now))
        .chain(losses(pool))
        .chain(pool.groups.iter().flat_map(|group| redundancy(pool, group)))
        .chain(lost_cache(pool, history))
        .chain(space(pool, sample, history))
        .chain(jobs(pool, facts, history, now))
        .chain(scrub(pool, wall_clock))
        .chain(held_up(facts))
        .chain(facts.unserved_exports.iter().map(|export| unserved(export)));
    let problems = of_pool.map(|problem| problem.of_pool(&pool.name)).chain(devices(pool));
    let problems: Vec<_> = problems.map(|problem| blame_lack_of_space(problem, pool, sample)).collect();

    pool.state = state(&problems);
    pool.notes.splice(0..0, problems.iter().map(note));
    problems
}

/// A device on a full filesystem needs neither a new cable nor a replacement.
fn blame_lack_of_space(mut problem: HealthProblem, pool: &PoolStatus, sample: &Sample) -> HealthProblem {
    let full = pool.devices().find(|device| {
        problem.device.as_ref().is_none_or(|name| *name == device.name)
            && sample.devices.get(&device.uuid).is_some_and(|health| health.lacks_space)
    });
    let is_of_devices = matches!(
        problem.code,
        Code::PoolStalled | Code::PoolFailed | Code::DeviceUnresponsive | Code::DeviceErrors
    );
    if let Some(DeviceStatus { name, .. }) = full.filter(|_| is_of_devices) {
        problem.next_step = format!(
            "make room on the filesystem or thin device under {name}, and run `tierline health clear {}`",
            pool.name
        );
    }
    problem
}

fn state(problems: &[HealthProblem]) -> PoolState {
    let has = |test: fn(&HealthProblem) -> bool| problems.iter().any(test);
    if has(|problem| matches!(problem.code, Code::PoolFailed | Code::PoolStalled)) {
        PoolState::Failed
    } else if has(|problem| match problem.code {
        Code::PoolDegraded | Code::DataLost | Code::DeviceUnresponsive => true,
        Code::HostErrors => problem.severity == Critical,
        _ => false,
    }) {
        PoolState::Degraded
    } else {
        PoolState::Online
    }
}

/// The first note of a pool that is out of service is the bare reason.
fn note(HealthProblem { code, device, message, next_step, .. }: &HealthProblem) -> String {
    match (code, device) {
        (Code::PoolFailed, _) => message.clone(),
        (Code::PoolDegraded, _) | (_, None) => format!("{message}; {next_step}"),
        (_, Some(device)) => format!("{device}: {message}; {next_step}"),
    }
}

fn service(facts: &PoolFacts, sample: &Sample) -> Option<HealthProblem> {
    let (code, message) = if !facts.removed_devices.is_empty() {
        (Code::PoolFailed, format!("these devices were removed: {}", facts.removed_devices.join(", ")))
    } else if facts.has_failed {
        (Code::PoolFailed, "a device that it needs has failed, and it takes no writes".into())
    } else if let Some(outage) = sample.outage {
        (
            Code::PoolStalled,
            format!(
                "it waits for devices, and has held up or failed its hosts for {} s",
                outage.as_secs().max(1)
            ),
        )
    } else if sample.is_fenced {
        (Code::PoolStalled, "its lease cannot be renewed, and it does no I/O until its devices answer".into())
    } else {
        return None;
    };
    let next_step = "check the cables, power and controller of its devices; it serves again once they answer";
    Some(HealthProblem::new(code, Critical, message, next_step))
}

fn host_errors(pool: &PoolStatus, history: &PoolHistory, now: Instant) -> Option<HealthProblem> {
    let (severity, last) = if history.has_recent_host_errors(now) {
        (Critical, ", the last within a minute")
    } else {
        (Warning, "")
    };
    let message = format!("hosts have been given {}{last}", count(history.host_errors, "I/O error"));
    let next_step = format!(
        "mend the cause, check the hosts' filesystems, and run `tierline health clear {}`",
        pool.name
    );
    (history.host_errors > 0).then(|| HealthProblem::new(Code::HostErrors, severity, message, next_step))
}

fn losses(pool: &PoolStatus) -> Vec<HealthProblem> {
    let problem = |message: String| {
        HealthProblem::new(Code::DataLost, Critical, message, "write it again from a backup, or discard it")
    };
    if pool.losses.is_empty() && pool.stats.blocks_lost > 0 {
        // The map that would name them may be what is unreadable.
        return vec![problem(format!(
            "data is damaged beyond repair: {}",
            count(pool.stats.blocks_lost, "block")
        ))];
    }
    let of_volume = |losses: &[PermanentError]| {
        let range = |PermanentError { volume, offset, bytes }: &PermanentError| {
            format!(
                "{} of {}/{volume} at byte {offset} is damaged beyond repair",
                ByteSize(*bytes),
                pool.name
            )
        };
        let more = losses.len().saturating_sub(LOSSES_NAMED_MAX) as u64;
        let rest =
            (more > 0).then(|| format!("`tierline status --json` lists {}", count(more, "more range")));
        let parts: Vec<_> = losses.iter().take(LOSSES_NAMED_MAX).map(range).chain(rest).collect();
        HealthProblem { volume: Some(losses[0].volume.clone()), ..problem(parts.join("; ")) }
    };
    pool.losses.chunk_by(|one, other| one.volume == other.volume).map(of_volume).collect()
}

/// Whether the group holds the only copy of some data. A cache that only serves reads does not.
fn holds_data(pool: &PoolStatus, group: &GroupStatus) -> bool {
    group.tier.is_some() || pool.write_cache
}

fn successor<'a>(group: &'a GroupStatus, device: &DeviceStatus) -> Option<&'a str> {
    // A replacement is listed right after the device that it replaces.
    let next = group.devices.iter().skip_while(|other| other.uuid != device.uuid).nth(1)?;
    next.replaces.is_some().then_some(&next.name)
}

fn redundancy(pool: &PoolStatus, group: &GroupStatus) -> Vec<HealthProblem> {
    let failed = group.devices.iter().filter(|it| it.state == DeviceState::Failed && it.replaces.is_none());
    let degraded = failed.clone().map(|device| {
        let name = &device.name;
        let next_step = match successor(group, device) {
            Some(successor) if successor == name => "wait until it has been brought up to date".into(),
            Some(successor) => format!("wait until {successor} has taken its place"),
            None => format!("run `tierline device replace {} {name} NEW`, or add a spare", pool.name),
        };
        let cost = match group.tier {
            None if pool.write_cache && group.tolerance > 0 => ", so only the other pairs take writes",
            None => ", so the cache takes no writes",
            Some(_) => "",
        };
        let message = format!("{name} of {} has failed{cost}", group.name);
        HealthProblem {
            device: Some(name.clone()),
            ..HealthProblem::new(Code::PoolDegraded, Warning, message, next_step)
        }
    });
    let is_exposed = failed.count() > 0 && group.tolerance == 0 && holds_data(pool, group);
    let exposed = is_exposed.then(|| {
        let message = format!("{} has no redundancy left, and may not survive another failure", group.name);
        let next_step = "check the backups, and run `tierline device replace` now unless it is rebuilding";
        HealthProblem::new(Code::NoRedundancy, Critical, message, next_step)
    });
    degraded.chain(exposed).map(|problem| problem.in_group(&group.name)).collect()
}

fn lost_cache(pool: &PoolStatus, history: &PoolHistory) -> Option<HealthProblem> {
    let name = &pool.name;
    let (what, new) =
        if pool.cache.is_empty() { ("its read cache", "SSD") } else { ("part of its cache", "SSD...") };
    let next_step =
        format!("run `tierline cache add {name} {new}`, or `tierline health clear {name}` to do without");
    let message = format!("{what} has failed, which cost no data but makes it slower");
    history.has_lost_cache.then(|| HealthProblem::new(Code::CacheLost, Warning, message, next_step))
}

fn space(pool: &PoolStatus, sample: &Sample, history: &PoolHistory) -> Vec<HealthProblem> {
    let fill = sample.fill_percent;
    let leaving = pool.all_jobs.iter().find(|job| job.kind == JobType::GroupRemoval).map(|job| &job.group);
    let next_step = &match leaving {
        Some(_) => {
            format!("delete snapshots or volumes, or run `tierline pool remove-group {} --cancel`", pool.name)
        }
        None => "delete snapshots or volumes, or run `tierline pool grow`".into(),
    };
    let mean = (100 * u128::from(pool.stats.used_bytes)).checked_div(pool.stats.size_bytes.into());
    let is_uneven = mean.is_some_and(|mean| mean + 2 < fill.into());
    let counted = match leaving {
        Some(group) => format!(" with the space of {group}, which is being removed"),
        None if pool.stats.reserved_bytes > 0 => " with its reserved space".into(),
        None if is_uneven => " in its fullest shard".into(),
        None => String::new(),
    };
    let refused = (history.refused_writes > 0).then(|| {
        let message = format!("it has refused {} for lack of space", count(history.refused_writes, "write"));
        HealthProblem::new(Code::WritesRefused, Critical, message, next_step)
    });
    let marks = [
        (tierline_pool::fullness::CRITICAL_PERCENT, Code::PoolAlmostFull, Critical),
        (pool.space_warning_percent, Code::PoolFilling, Warning),
    ];
    let filling = marks.into_iter().find(|(mark, ..)| fill >= *mark).map(|(_, code, severity)| {
        let message = match ByteSize(pool.stats.overdrawn_bytes) {
            ByteSize(0) => {
                format!("it is {fill}% full{counted}, and writes to new space fail at 100%")
            }
            excess => format!(
                "it is too full for its cleaner, and so is slow and takes no new data until more than {excess} is freed"
            ),
        };
        HealthProblem::new(code, severity, message, next_step)
    });
    refused.into_iter().chain(filling).collect()
}

fn jobs(pool: &PoolStatus, facts: &PoolFacts, history: &PoolHistory, now: Instant) -> Vec<HealthProblem> {
    let problem = |code, message: String| {
        let next_step = "mend the cause, which `tierline events` may tell more of; it is tried again";
        HealthProblem::new(code, Warning, message, next_step)
    };
    let stalled = pool.all_jobs.iter().filter_map(|job| {
        let is_rebuild = job.kind == JobType::Rebuild;
        let standstill = history.rebuild_standstill(&job.group, now);
        let reason = job.error.clone().or_else(|| {
            (is_rebuild && standstill >= REBUILD_STANDSTILL_MAX)
                .then(|| format!("it has made no progress for {} minutes", standstill.as_secs() / 60))
        })?;
        let code = if is_rebuild { Code::RebuildStalled } else { Code::JobStalled };
        let message = match job.kind {
            JobType::Freeing => format!("some space of deleted snapshots cannot be freed yet: {reason}"),
            kind => format!("its {} is held up: {reason}", kind.name().replace('-', " ")),
        };
        Some(problem(code, message).in_group(&job.group))
    });
    let upkeep = (facts.upkeep_error.iter())
        .filter(|error| pool.all_jobs.iter().all(|job| job.error.as_ref() != Some(error)))
        .map(|error| problem(Code::JobStalled, format!("its upkeep is held up: {error}")));
    stalled.chain(upkeep).collect()
}

fn held_up(facts: &PoolFacts) -> Option<HealthProblem> {
    let message = format!(
        "a command or a job has taken {} s so far, and the pool's other commands wait for it",
        facts.busy_for.as_secs()
    );
    let next_step = "wait, and look for devices of the pool that are slow or stalled";
    (facts.busy_for >= BUSY_TIME_MAX)
        .then(|| HealthProblem::new(Code::ManagementHeldUp, Warning, message, next_step))
}

fn scrub(pool: &PoolStatus, wall_clock: u64) -> Option<HealthProblem> {
    let interval = u64::from(pool.scrubs.interval_days);
    let days =
        wall_clock.saturating_sub(pool.scrubs.last_finished.or(pool.scrubs.counted_from)?) / DAY_SECONDS;
    (interval > 0 && days >= interval + SCRUB_GRACE_DAYS).then(|| {
        let message = format!("no scrub has finished for {days} days, and one is due every {interval}");
        let next_step = format!("run `tierline pool scrub {} --wait`", pool.name);
        HealthProblem::new(Code::ScrubOverdue, Warning, message, next_step)
    })
}

fn unserved(export: &str) -> HealthProblem {
    let message = format!("{export} is not being served");
    HealthProblem::new(Code::ExportUnserved, Critical, message, "`tierline events` says why")
}

fn devices(pool: &PoolStatus) -> Vec<HealthProblem> {
    let mut problems = Vec::new();
    for group in &pool.groups {
        let unresponsive = group.devices.iter().filter(|it| it.unresponsive && it.replaces.is_none()).count();
        for device in group.devices.iter().filter(|device| device.state != DeviceState::Failed) {
            let others_out = unresponsive.saturating_sub(usize::from(device.unresponsive));
            let is_vital =
                holds_data(pool, group) && device.replaces.is_none() && others_out >= group.tolerance;
            let found = device_problems(&pool.name, device, is_vital, successor(group, device));
            problems.extend(found.into_iter().map(|problem| problem.in_group(&group.name)));
        }
    }
    let spares = pool.spares.iter().chain(&pool.cache_spares);
    problems.extend(spares.flat_map(|spare| device_problems(&pool.name, spare, false, None)));
    problems
}

#[cfg(test)]
mod tests {
    use tierline_datapath::reports::stats::HostFailures;
    use tierline_pool::JobKind;
    use tierline_pool::Phase;

    use super::*;
    use tierline_api_types::{HealthState, Job};

    fn pool() -> PoolStatus {
        PoolStatus { space_warning_percent: 80, ..PoolStatus::default() }
    }

    fn found(
        pool: &mut PoolStatus,
        history: &PoolHistory,
        clocks: (Instant, u64),
    ) -> Vec<(Code, HealthState)> {
        let problems = assess_pool(pool, &PoolFacts::default(), &Sample::default(), history, clocks);
        problems.iter().map(|problem| (problem.code, problem.severity)).collect()
    }

    #[test]
    fn scrub_is_overdue_by_the_pools_own_interval() {
        for (interval_days, last_finished, day, is_overdue) in [
            (30, Some(100), 144, false),
            (30, Some(100), 145, true),
            (90, Some(100), 145, false),
            (0, Some(100), 999, false),
            (30, None, 45, true),
            (30, Some(4000), 145, false),
        ] {
            let mut pool = pool();
            (pool.scrubs.interval_days, pool.scrubs.counted_from) = (interval_days, Some(0));
            pool.scrubs.last_finished = last_finished.map(|day| day * DAY_SECONDS);
            let found = found(&mut pool, &PoolHistory::default(), (Instant::now(), day * DAY_SECONDS));
            assert_eq!(found == [(Code::ScrubOverdue, Warning)], is_overdue, "{interval_days} {day}");
        }
    }

    #[test]
    fn job_is_stalled_when_a_step_fails_or_a_rebuild_stands_still() {
        let (mut pool, mut history, start) = (pool(), PoolHistory::default(), Instant::now());
        let mut after = |minutes: u64, kind, done_bytes, error: Option<&str>| {
            let (group, phase, error) = ("hdd0".into(), Phase::Copying, error.map(String::from));
            pool.jobs =
                vec![Job { kind, group, phase, done_bytes, total_bytes: 9, seconds_left: None, error }];
            pool.all_jobs = pool.jobs.iter().map(Into::into).collect();
            let now = start + Duration::from_secs(60 * minutes);
            history.follow(&pool, now);
            found(&mut pool, &history, (now, 0))
        };
        for (minutes, done_bytes) in [(0, 1), (9, 1), (11, 2), (20, 2)] {
            assert_eq!(after(minutes, JobKind::Rebuild, done_bytes, None), []);
        }
        assert_eq!(after(21, JobKind::Rebuild, 2, None), [(Code::RebuildStalled, Warning)]);
        assert_eq!(after(22, JobKind::Scrub, 3, Some("EIO")), [(Code::JobStalled, Warning)]);
    }

    #[test]
    fn pool_on_a_full_filesystem_is_told_to_make_room() {
        let mut pool = pool();
        let spare = serde_json::json!({
            "name": "/srv/a", "uuid": uuid::Uuid::nil(), "state": "spare", "checksum_errors": 0
        });
        pool.spares.push(serde_json::from_value(spare).unwrap());
        let mut sample = Sample { outage: Some(Duration::from_secs(9)), ..Sample::default() };
        for (lacks_space, advice) in [(false, "check the cables"), (true, "thin device under /srv/a")] {
            sample.devices.entry(pool.spares[0].uuid).or_default().lacks_space = lacks_space;
            let (facts, history) = Default::default();
            let problems = assess_pool(&mut pool, &facts, &sample, &history, (Instant::now(), 0));
            assert!(problems[0].next_step.contains(advice), "{problems:?}");
        }
    }

    #[test]
    fn fullness_names_reserved_space_only_if_there_is_any() {
        let (mut pool, sample) = (pool(), Sample { fill_percent: 85, ..Sample::default() });
        for (reserved_bytes, words) in [(0, "85% full, and"), (1, "85% full with its reserved space")] {
            pool.stats.reserved_bytes = reserved_bytes;
            let problems = space(&pool, &sample, &PoolHistory::default());
            assert!(problems[0].message.contains(words), "{problems:?}");
        }
    }

    #[test]
    fn errors_to_hosts_are_critical_while_they_go_on_and_then_a_warning() {
        let (mut pool, mut history, start) = (pool(), PoolHistory::default(), Instant::now());
        let host_failures = Some(HostFailures { io_errors: 1, no_space: 0 });
        history.record(&Sample { host_failures, ..Sample::default() }, start);
        for (seconds, severity, state) in
            [(59, Critical, PoolState::Degraded), (61, Warning, PoolState::Online)]
        {
            let found = found(&mut pool, &history, (start + Duration::from_secs(seconds), 0));
            assert_eq!((found, pool.state), (vec![(Code::HostErrors, severity)], state));
        }
    }
}
