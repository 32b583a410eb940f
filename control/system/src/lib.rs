//! The machine that the daemon runs on: its memory, its disks and the state directory. The command line uses this too.
#![forbid(unsafe_code)]

pub mod choices;
pub mod disks;
pub mod keys;
pub mod machine;
pub mod smart;
pub mod state_dir;
