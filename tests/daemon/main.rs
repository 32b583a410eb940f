//! The real binary, driven through its command line and by an NVMe/TCP host.

mod cli;
mod harness;
mod hosts;
mod restarts;
