//! The metrics of pools that fail over.

use tierline_api_types::{FailoverRole, FailoverStatus, Status};

use super::families::{Definition, Families};

const FAILOVER: &[Definition<FailoverStatus>] = &[
    ("active", "Whether this node serves the pool.", |it| u64::from(it.role == FailoverRole::Active).into()),
    ("ready", "Whether it stands by, and sees all the devices.", |it| {
        u64::from(it.role == FailoverRole::Standby).into()
    }),
    ("hosts", "Hosts that have a path to this node.", |it| (it.hosts.len() as u64).into()),
    ("unreserved_devices", "Devices that only the lease protects.", |it| (it.unreserved.len() as u64).into()),
];

pub fn add(families: &mut Families, status: &Status) {
    families.add("failover_", FAILOVER, status.failover.iter().map(|it| (vec![("aggr", &*it.pool)], it)));
}
