//! What a check of a closed pool has found.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const PROBLEMS_LISTED_MAX: usize = 100;

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Findings")]
pub struct CheckReport {
    pub pool: String,
    /// Devices that have failed or were not given, and that the pool can do without.
    pub missing: Vec<String>,
    pub used_bytes: u64,
    /// Only the cache has it.
    pub dirty_bytes: u64,
    /// Deleted volumes still have it, and the pool frees it once it is opened.
    pub freeing_bytes: u64,
    pub problem_count: u64,
    /// The first hundred.
    pub problems: Vec<String>,
}

impl CheckReport {
    pub fn add(&mut self, problem: impl FnOnce() -> String) {
        self.problem_count += 1;
        if self.problems.len() < PROBLEMS_LISTED_MAX {
            self.problems.push(problem());
        }
    }
}
