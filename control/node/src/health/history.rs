//! What has gone wrong in each pool since an administrator last cleared it. The state directory keeps it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tierline_api_types::PoolStatus;
use tierline_datapath::reports::stats::HostFailures;
use tierline_pool::JobKind;
use uuid::Uuid;

use super::Sample;

/// Hosts count as getting errors for this long after the last one.
const RECENT: Duration = Duration::from_secs(60);
/// Beyond this many, the pools that have left the node are forgotten.
const POOLS_MAX: usize = 256;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct History {
    pools: BTreeMap<Uuid, PoolHistory>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ErrorCounts {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PoolHistory {
    devices: BTreeMap<Uuid, ErrorCounts>,
    pub(super) host_errors: u64,
    /// For lack of space, until there is space again.
    pub(super) refused_writes: u64,
    pub(super) has_lost_cache: bool,
    /// How many SSDs that has left it.
    #[serde(default)]
    ssds_left: usize,
    #[serde(skip)]
    seen: Seen,
}

/// What the samples of this run of the daemon have shown.
#[derive(Clone, Default)]
struct Seen {
    opening: u32,
    devices: BTreeMap<Uuid, ErrorCounts>,
    host_failures: HostFailures,
    last_host_error: Option<Instant>,
    /// With how full the pool was then.
    last_refusal: Option<(Instant, u8)>,
    /// By group: how far its rebuild is, and since when.
    rebuilds: BTreeMap<String, (u64, Instant)>,
}

/// Adds to `total` what a counter has gained since it was `seen`. One that went down has started again.
fn accumulate(total: &mut u64, seen: &mut u64, counter: u64) -> bool {
    let gained = counter.checked_sub(std::mem::replace(seen, counter)).unwrap_or(counter);
    *total = total.saturating_add(gained);
    gained > 0
}

impl History {
    pub fn pool(&mut self, uuid: Uuid) -> &mut PoolHistory {
        self.pools.entry(uuid).or_default()
    }

    pub fn clear(&mut self) {
        self.pools.values_mut().for_each(PoolHistory::clear);
    }

    /// Keeps the history bounded. `pools` are all that the node has.
    pub fn prune(&mut self, pools: &[PoolStatus]) {
        if self.pools.len() > POOLS_MAX {
            self.pools.retain(|uuid, _| pools.iter().any(|pool| pool.uuid == *uuid));
        }
    }

    /// The part that is worth storing.
    pub fn faults(&self) -> Self {
        let pools = self.pools.iter().filter(|(_, pool)| {
            !pool.devices.is_empty() || pool.host_errors > 0 || pool.refused_writes > 0 || pool.has_lost_cache
        });
        Self { pools: pools.map(|(uuid, pool)| (*uuid, pool.clone())).collect() }
    }
}

impl PoolHistory {
    /// Samples of one opening must come in the order in which they were taken.
    pub fn record(&mut self, sample: &Sample, now: Instant) {
        let seen = &mut self.seen;
        if sample.opening < seen.opening {
            return;
        } else if sample.opening > seen.opening {
            (seen.opening, seen.devices, seen.host_failures) =
                (sample.opening, BTreeMap::new(), HostFailures::default());
        }
        for (uuid, device) in &sample.devices {
            let (total, seen) =
                (self.devices.entry(*uuid).or_default(), seen.devices.entry(*uuid).or_default());
            accumulate(&mut total.read, &mut seen.read, device.read_errors);
            accumulate(&mut total.write, &mut seen.write, device.write_errors);
            accumulate(&mut total.checksum, &mut seen.checksum, device.checksum_errors);
        }
        self.devices.retain(|_, counts| *counts != ErrorCounts::default());

        // These are summed over the reactors, so an older sum can arrive late. They never start again.
        let HostFailures { io_errors, no_space } = sample.host_failures.clone().unwrap_or_default();
        let failures = &mut seen.host_failures;
        let (io_errors, no_space) = (io_errors.max(failures.io_errors), no_space.max(failures.no_space));
        if accumulate(&mut self.host_errors, &mut failures.io_errors, io_errors) {
            seen.last_host_error = Some(now);
        }
        if accumulate(&mut self.refused_writes, &mut failures.no_space, no_space) {
            seen.last_refusal = Some((now, sample.fill_percent));
        }
        let is_as_full =
            seen.last_refusal.is_some_and(|(time, fill)| now - time < RECENT && sample.fill_percent >= fill);
        if !is_as_full && sample.fill_percent < tierline_pool::fullness::CRITICAL_PERCENT {
            self.refused_writes = 0;
        }
    }

    /// Follows the pool's devices, cache and rebuilds. `pool` must be current.
    pub fn follow(&mut self, pool: &PoolStatus, now: Instant) {
        let is_member = |uuid: &Uuid| pool.devices().any(|device| device.uuid == *uuid);
        self.devices.retain(|uuid, _| is_member(uuid));
        self.seen.devices.retain(|uuid, _| is_member(uuid));
        self.has_lost_cache &= pool.cache.len() <= self.ssds_left;
        self.ssds_left = self.ssds_left.min(pool.cache.len());
        let rebuilds = pool.jobs.iter().filter(|job| job.kind == JobKind::Rebuild).map(|job| {
            let unchanged = self.seen.rebuilds.get(&job.group).filter(|(done, _)| *done == job.done_bytes);
            (job.group.clone(), unchanged.copied().unwrap_or((job.done_bytes, now)))
        });
        self.seen.rebuilds = rebuilds.collect();
    }

    pub fn note_lost_cache(&mut self) {
        (self.has_lost_cache, self.ssds_left) = (true, usize::MAX);
    }

    pub fn clear(&mut self) {
        *self = Self { seen: Seen { last_host_error: None, ..self.seen.clone() }, ..Self::default() };
    }

    /// For a disk that rejoins, which gets a new UUID.
    pub fn inherit_errors(&mut self, old: Uuid, new: Uuid) {
        self.devices.insert(new, self.errors_of(old));
    }

    pub fn clear_device(&mut self, device: Uuid) {
        self.devices.remove(&device);
    }

    pub(super) fn errors_of(&self, device: Uuid) -> ErrorCounts {
        self.devices.get(&device).copied().unwrap_or_default()
    }

    pub(super) fn has_recent_host_errors(&self, now: Instant) -> bool {
        self.seen.last_host_error.is_some_and(|time| now - time < RECENT)
    }

    /// For how long the rebuild of a group has made no progress.
    pub(super) fn rebuild_standstill(&self, group: &str, now: Instant) -> Duration {
        self.seen.rebuilds.get(group).map_or(Duration::ZERO, |(_, since)| now - *since)
    }
}

#[cfg(test)]
mod tests {
    use tierline_datapath::raid::DeviceHealth;

    use super::*;

    #[test]
    fn errors_are_counted_once_through_reopenings_and_clearing() {
        let (mut history, device, now) = (PoolHistory::default(), Uuid::max(), Instant::now());
        let record = |history: &mut PoolHistory, opening, read_errors| {
            let mut health = DeviceHealth::default();
            health.read_errors = read_errors;
            let devices = [(device, health)].into();
            history.record(&Sample { opening, devices, ..Sample::default() }, now);
            history.errors_of(device).read
        };
        let samples = [(0, 2), (0, 2), (0, 3), (1, 3), (0, 9), (1, 0), (1, 1)];
        assert_eq!(
            samples.map(|(opening, errors)| record(&mut history, opening, errors)),
            [2, 2, 3, 6, 6, 6, 7]
        );
        history.clear();
        assert_eq!([1, 2].map(|errors| record(&mut history, 1, errors)), [0, 1]);
    }

    #[test]
    fn refused_writes_count_until_there_is_space_again() {
        let (mut history, start) = (PoolHistory::default(), Instant::now());
        let mut record = |seconds, no_space, fill_percent| {
            let host_failures = Some(HostFailures { io_errors: 0, no_space });
            let sample = Sample { host_failures, fill_percent, ..Sample::default() };
            history.record(&sample, start + Duration::from_secs(seconds));
            history.refused_writes
        };
        assert_eq!([record(0, 2, 100), record(900, 2, 100), record(901, 2, 80)], [2, 2, 0]);
        assert_eq!([record(902, 3, 80), record(903, 2, 80), record(999, 3, 80)], [1, 1, 0]);
    }
}
