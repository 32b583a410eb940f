//! Keeping the history in the state directory. The daemon goes on if the file cannot be read or written.

use tierline_format::Error;
use tierline_system::state_dir::StateDir;

use super::history::History;

const NAME: &str = "health.json";

pub struct HistoryFile {
    pub pools: History,
    /// What the file holds.
    stored: serde_json::Value,
    failure: Option<String>,
}

fn encode(history: &History) -> serde_json::Value {
    serde_json::to_value(history.faults()).unwrap_or_default()
}

impl HistoryFile {
    pub fn load(state_dir: &StateDir) -> Self {
        let advice = "the error counts start from zero, and it can be deleted";
        let pools = state_dir.load(NAME, advice).unwrap_or_default();
        Self { stored: encode(&pools), pools, failure: None }
    }

    /// Writes the file, if the history has changed.
    pub fn store(&mut self, state_dir: &StateDir) {
        let new = encode(&self.pools);
        let stored = if new == self.stored { Ok(()) } else { self.write(state_dir, new) };
        self.failure = stored.err().map(|error| error.to_string());
    }

    /// Makes a change durably, or not at all.
    pub fn change(&mut self, state_dir: &StateDir, change: impl FnOnce(&mut History)) -> Result<(), Error> {
        let mut pools = self.pools.clone();
        change(&mut pools);
        self.write(state_dir, encode(&pools))?;
        self.pools = pools;
        Ok(())
    }

    fn write(&mut self, state_dir: &StateDir, new: serde_json::Value) -> Result<(), Error> {
        state_dir.change(NAME, &mut self.stored, |stored| {
            *stored = new;
            Ok(())
        })
    }

    /// Why it could not be written the last time.
    pub fn failure(&self) -> Option<String> {
        self.failure.clone()
    }
}
