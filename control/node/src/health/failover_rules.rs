//! The problems of a node that stands by.

use tierline_api_types::HealthState::{Critical, Warning};
use tierline_api_types::{FailoverStatus, HealthProblem, ProblemCode as Code};

/// A takeover is over by then.
const UNSERVED_SECONDS_MAX: u64 = 20;

pub fn failover_problems(status: &FailoverStatus) -> impl Iterator<Item = HealthProblem> {
    let FailoverStatus { pool, role, reason, unserved_seconds, .. } = status;
    let unready = reason.as_ref().filter(|_| role.stands_by()).map(|reason| {
        let message = format!("this node is not fully ready to take it over: {reason}");
        HealthProblem::new(
            Code::StandbyUnready,
            Warning,
            message,
            "remove that cause; the node looks again by itself",
        )
    });
    let unserved = (*unserved_seconds >= UNSERVED_SECONDS_MAX).then(|| {
        let next_step = format!("see `crm_mon`; without Pacemaker, run `tierline failover promote {pool}`");
        HealthProblem::new(
            Code::PoolUnserved,
            Critical,
            "neither node serves it, and its hosts wait",
            next_step,
        )
    });
    unready.into_iter().chain(unserved).map(|problem| problem.of_pool(pool))
}
