//! Volumes: the maps from their blocks to ids, and the lanes that serve them.

pub mod lane;
pub mod ledger;
pub mod map;
pub mod snapshot_space;
pub mod upgrade;
