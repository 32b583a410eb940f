//! What a pool's reactors share about its streams, since those share its disks.

use tierline_policies::runs::Runs;
use tierline_policies::staging::Turns;
use tierline_policies::stream::Company;

#[derive(Default)]
pub struct Streams {
    pub company: Company,
    pub turns: Turns,
    runs: [Runs; 8],
}

impl Streams {
    /// For the HDD group with this index. Groups beyond the first few share them.
    pub fn runs_in(&self, group: usize) -> &Runs {
        &self.runs[group % self.runs.len()]
    }
}
