//! The protocols, over a node in memory.

mod iscsi;
mod login;
mod nvme;
mod properties;
mod reservations;
mod scsi;
mod tls;
