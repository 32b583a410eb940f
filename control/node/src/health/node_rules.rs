//! The problems that are not an open pool's.

use std::collections::BTreeSet;
use std::time::Duration;

use bytesize::ByteSize;
use tierline_api_types::HealthState::{Critical, Warning};
use tierline_api_types::{HealthProblem, Links, PoolState, ProblemCode as Code, Status, VolumeStatus};
use tierline_policies::remote::LinkState;

use super::backup_rules::backup_problems;
use super::device_rules::disk_problems;
use super::failover_rules::failover_problems;
use super::{BUSY_TIME_MAX, count};

/// From this share of its snapshot limit on, a volume is near it.
const SNAPSHOT_LIMIT_NEAR_PERCENT: u128 = 80;

/// What the rules need to know of the node, besides its status.
pub struct NodeFacts {
    /// If no current status could be had, how old this one is.
    pub staleness: Option<Duration>,
    pub do_reactors_answer: bool,
    /// Shows the commands that no open pool's actor does, such as creating, opening and releasing a pool.
    pub oldest_claim: Option<(String, Duration)>,
    /// Each says what is wrong and, after a semicolon, what to do.
    pub damaged_files: Vec<String>,
    /// Why files of the state directory cannot be written.
    pub unsaved_files: Vec<String>,
    /// Since they were last cleared.
    pub node_cache_errors: u64,
    pub namesakes: BTreeSet<[String; 2]>,
}

pub fn node_problems(status: &Status, facts: &NodeFacts) -> Vec<HealthProblem> {
    let not_ready = (!status.ready).then(|| {
        HealthProblem::new(
            Code::NotReady,
            Warning,
            "the daemon is opening or closing its pools",
            "wait for it",
        )
    });
    let closed = status.pools.iter().filter(|pool| pool.state == PoolState::Unavailable).map(|pool| {
        if pool.locked {
            let next_step = format!("run `tierline pool unlock {} --key-file FILE`, or correct [keys] in the settings", pool.name);
            return HealthProblem::new(Code::PoolLocked, Critical, pool.notes.join("; "), next_step).of_pool(&pool.name);
        }
        let message = format!("it is not open: {}", pool.notes.join("; "));
        let next_step = if status.ready {
            "attach any missing devices, or run `tierline pool open`, with --degraded if some are gone"
        } else {
            "wait for the daemon; if that takes long, look for devices of the pool that are stalled or missing"
        };
        HealthProblem::new(Code::PoolUnavailable, Critical, message, next_step).of_pool(&pool.name)
    });
    (not_ready.into_iter())
        .chain(held_up(facts).or_else(|| long_command(facts)))
        .chain(closed)
        .chain(status.volumes.iter().filter_map(snapshot_limit))
        .chain(backup_problems(status))
        .chain(status.failover.iter().flat_map(failover_problems))
        .chain(facts.namesakes.iter().map(namesakes))
        .chain(state_files(facts))
        .chain(node_cache(status, facts))
        .chain(links(&status.links))
        .collect()
}

fn namesakes([one, other]: &[String; 2]) -> HealthProblem {
    let message = format!(
        "{one:?} and {other:?} have one host identifier, so a reservation cannot fence one from the other"
    );
    HealthProblem::new(
        Code::HostIdShared,
        Warning,
        message,
        "give one of them a new /etc/nvme/hostid, and connect it again",
    )
}

fn held_up(facts: &NodeFacts) -> Option<HealthProblem> {
    let age = facts.staleness?.as_secs();
    let (severity, cause, next_step) = if facts.do_reactors_answer {
        (
            Warning,
            "the reactors are slow to answer",
            "wait, and look for other programs that take their cores",
        )
    } else {
        (Critical, "a reactor does not answer", "look for a hung device in the kernel's log")
    };
    let message = format!("{cause}, so commands wait and the status is {age} s old");
    Some(HealthProblem::new(Code::ManagementHeldUp, severity, message, next_step))
}

fn long_command(facts: &NodeFacts) -> Option<HealthProblem> {
    let (subject, time) = facts.oldest_claim.as_ref().filter(|(_, time)| *time >= BUSY_TIME_MAX)?;
    let message =
        format!("work on {subject} has taken {} s so far, and commands that need it wait", time.as_secs());
    let next_step = "wait, and look for devices that are slow or stalled";
    Some(HealthProblem::new(Code::ManagementHeldUp, Warning, message, next_step))
}

fn snapshot_limit(volume: &VolumeStatus) -> Option<HealthProblem> {
    let (used, limit) = (volume.stats.snapshot_space_bytes, volume.snapshot_limit_bytes);
    let is_near = 100 * u128::from(used) >= SNAPSHOT_LIMIT_NEAR_PERCENT * u128::from(limit);
    // The original of a copy has the problem.
    if limit == 0 || !is_near || volume.moving_from.is_some() {
        return None;
    }
    let (code, severity, outlook) = if used >= limit {
        (Code::SnapshotLimitReached, Critical, "so new snapshots and writes over what they share are refused")
    } else {
        (Code::SnapshotLimitNear, Warning, "and writes over what they share fail at the limit")
    };
    let name = format!("{}/{}", volume.pool, volume.name);
    let message =
        format!("its snapshots hold {} and may hold {}, {outlook}", ByteSize(used), ByteSize(limit));
    let next_step = format!("delete some of them, or run `tierline volume set {name} --snapshot-limit SIZE`");
    let problem = HealthProblem::new(code, severity, message, next_step).of_pool(&volume.pool);
    Some(HealthProblem { subject: format!("volume {name}"), volume: Some(volume.name.clone()), ..problem })
}

fn state_files(facts: &NodeFacts) -> impl Iterator<Item = HealthProblem> {
    let damaged = facts.damaged_files.iter().map(|sentence| {
        let (message, next_step) = sentence.rsplit_once("; ").unwrap_or((sentence, "see `tierline events`"));
        HealthProblem::new(Code::StateDamaged, Warning, message, next_step)
    });
    let unsaved = facts.unsaved_files.iter().map(|file| {
        let next_step = "make room on the state directory's filesystem; it is tried again";
        HealthProblem::new(Code::StateUnsaved, Warning, file, next_step)
    });
    damaged.chain(unsaved)
}

fn node_cache(status: &Status, facts: &NodeFacts) -> Vec<HealthProblem> {
    let Some(cache) = &status.node_cache else { return Vec::new() };
    let replace = "run `tierline node-cache remove`, and add another";
    let closed = (cache.state == PoolState::Unavailable).then(|| {
        let message = format!("it is not open, so its pools are slower: {}", cache.notes.join("; "));
        HealthProblem::new(
            Code::NodeCacheUnavailable,
            Warning,
            message,
            format!("attach its devices, or {replace}"),
        )
    });
    let errors = (facts.node_cache_errors > 0).then(|| {
        let message =
            format!("it has failed {}, which costs only speed", count(facts.node_cache_errors, "request"));
        let next_step = format!("if the count grows, {replace}; `tierline health clear` resets it");
        HealthProblem::new(Code::NodeCacheErrors, Warning, message, next_step)
    });
    let disks =
        status.node_cache_devices.iter().flat_map(|it| disk_problems(&it.name, &it.disk, false, replace));
    (closed.into_iter().chain(errors))
        .map(|problem| HealthProblem { subject: "node cache".into(), ..problem })
        .chain(disks)
        .collect()
}

fn links(links: &Links) -> impl Iterator<Item = HealthProblem> {
    let of_link = |problem: HealthProblem, pool: &str, volume: &str, peer: &str| HealthProblem {
        subject: format!("volume {pool}/{volume}"),
        volume: Some(volume.into()),
        peer: Some(peer.into()),
        ..problem.of_pool(pool)
    };
    let check = |peer: &str| format!("check that {peer} is running, and the network to it");
    let origins = links.remote_caches.iter().filter_map(move |cache| {
        let (code, severity, what) = match cache.status.state {
            LinkState::Connected => return None,
            LinkState::Connecting => (Code::OriginConnecting, Warning, "waits for"),
            LinkState::Disconnected => (Code::OriginDisconnected, Critical, "has lost"),
        };
        let reason = cache.error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
        let message = format!("it {what} its origin on {}{reason}", cache.peer);
        let problem = HealthProblem::new(code, severity, message, check(&cache.peer));
        Some(of_link(problem, &cache.pool, &cache.volume, &cache.peer))
    });
    let caches = links.cached_elsewhere.iter().filter_map(move |cache| {
        let writes = match cache.status.state {
            LinkState::Connected => return None,
            LinkState::Connecting => "may wait for",
            LinkState::Disconnected => "go on without",
        };
        let message = format!("its cache on {} is not connected, and writes {writes} it", cache.peer);
        let next_step = format!("{}, or run `tierline peer remove` if it is gone", check(&cache.peer));
        let problem = HealthProblem::new(Code::RemoteCacheDisconnected, Warning, message, next_step);
        Some(of_link(problem, &cache.pool, &cache.volume, &cache.peer))
    });
    origins.chain(caches)
}
