//! Schedules, streams and replicas.

mod link;
mod replicas;
mod schedules;
mod streams;

use crate::rig::setting;
