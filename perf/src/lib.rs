//! `tierline bench`, an NVMe/TCP host that generates load or replays a trace and verifies what it reads, and
//! `tierline simulate`, which runs a trace through models of the cache.
#![forbid(unsafe_code)]

mod bench;
pub mod host;
mod report;
pub mod simulate;
pub mod trace;
mod verify;
mod workload;

pub use bench::{Bench, Options, run};
pub use report::Report;

/// A read or a write, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub write: bool,
    pub offset: u64,
    pub len: u64,
}

impl Request {
    fn end(&self) -> u64 {
        self.offset + self.len
    }
}
