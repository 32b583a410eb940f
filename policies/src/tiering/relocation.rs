//! Whether slices are moving, by the schedule and by hand, and how fast.

use std::ops::Range;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Scope;

/// A whole day, on which the clocks go back by as much as they do anywhere.
const WINDOW_SECONDS_MAX: u64 = 26 * 3600;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Rate {
    High,
    #[default]
    Medium,
    Low,
}

impl Rate {
    pub const ALL: [Self; 3] = [Self::High, Self::Medium, Self::Low];

    pub fn name(self) -> &'static str {
        ["high", "medium", "low"][self as usize]
    }

    /// How long each of `workers` rests after a step that `took` this long, while hosts use the pool.
    pub fn rest(self, took: Duration, workers: u32) -> Duration {
        match self {
            Self::High => Duration::ZERO,
            Self::Medium => took * (4 * workers - 1),
            Self::Low => took * (16 * workers - 1),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(rename = "RelocationState")]
pub enum State {
    #[default]
    NotStarted,
    Active,
    Paused,
    Completed,
    StoppedByUser,
    Failed,
}

impl State {
    pub const ALL: [Self; 6] =
        [Self::NotStarted, Self::Active, Self::Paused, Self::Completed, Self::StoppedByUser, Self::Failed];

    pub fn is_under_way(self) -> bool {
        matches!(self, Self::Active | Self::Paused)
    }

    pub fn name(self) -> &'static str {
        ["not-started", "active", "paused", "completed", "stopped-by-user", "failed"][self as usize]
    }
}

/// The current run, or the last. Times are in seconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relocation {
    pub state: State,
    /// Instead of the pool's.
    pub rate: Option<Rate>,
    /// Without this, it goes on until it is done.
    pub until: Option<u64>,
    /// A window began it.
    pub is_scheduled: bool,
    /// It only evens out the tiers.
    pub rebalances: bool,
    /// A run was stopped by hand in a window that lasts until then.
    pub held_until: u64,
}

impl Relocation {
    pub fn by_hand(rate: Option<Rate>, until: Option<u64>) -> Self {
        Self { state: State::Active, rate, until, ..Self::default() }
    }

    pub fn rebalancing() -> Self {
        Self { rebalances: true, ..Self::by_hand(None, None) }
    }

    pub fn scope(&self) -> Scope {
        if self.rebalances && self.state.is_under_way() { Scope::WithinTiers } else { Scope::AllTiers }
    }

    /// What time makes of it. `window` is the one that is open or next, and `has_work` says whether an analysis has
    /// found moves that no run has tried.
    #[must_use]
    pub fn at(self, now: u64, window: Option<Range<u64>>, has_work: bool) -> Self {
        let open_until = window.filter(|window| window.contains(&now)).map(|window| window.end);
        // Only a clock that was wrong can have put the end of an open window further off.
        let is_in_window = |end: u64| now < end && end - now <= WINDOW_SECONDS_MAX;
        let goes_on =
            self.until.is_none_or(|until| if self.is_scheduled { is_in_window(until) } else { now < until });
        match self.state {
            State::Paused => self,
            State::Active if goes_on => self,
            _ if has_work && open_until.is_some() && !is_in_window(self.held_until) => {
                Self { is_scheduled: true, ..Self::by_hand(None, open_until) }
            }
            State::Active => Self { state: State::Completed, ..self },
            _ => self,
        }
    }

    /// It stays so until the next window. Returns `None` if nothing is running.
    pub fn stopped(self, now: u64, window: Option<Range<u64>>) -> Option<Self> {
        let held_until = window.filter(|window| window.contains(&now)).map_or(0, |window| window.end);
        self.state.is_under_way().then_some(Self { state: State::StoppedByUser, held_until, ..self })
    }

    /// It stays so, also through later windows, until it is resumed.
    pub fn paused(self) -> Option<Self> {
        (self.state == State::Active).then_some(Self { state: State::Paused, ..self })
    }

    pub fn resumed(self) -> Option<Self> {
        (self.state == State::Paused).then_some(Self { state: State::Active, ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn window_starts_and_ends_a_run_unless_a_hand_says_otherwise() {
        let (first, second) = (|| Some(100..200), || Some(300..400));
        let idle = Relocation::default();
        assert_eq!((idle.at(99, first(), true), idle.at(100, first(), false)), (idle, idle));
        let active = idle.at(100, first(), true);
        assert_eq!(active.at(199, first(), true).state, State::Active);
        assert_eq!(active.at(200, second(), true).state, State::Completed);

        let stopped = active.stopped(150, first()).unwrap();
        assert_eq!(stopped.at(160, first(), true).state, State::StoppedByUser);
        assert_eq!(stopped.at(300, second(), true).until, Some(400));

        let paused = active.paused().unwrap().at(300, second(), true);
        assert_eq!(paused.state, State::Paused);
        assert_eq!(paused.resumed().unwrap().at(250, second(), true).state, State::Completed);
        assert_eq!(Relocation::by_hand(None, None).at(250, second(), true).state, State::Active);
        assert_eq!((idle.paused(), idle.resumed(), idle.stopped(0, None)), (None, None, None));
    }

    #[test]
    fn schedule_recovers_from_a_clock_that_was_ten_years_ahead() {
        let ahead = 10 * 365 * 24 * 3600;
        let active = Relocation::default().at(ahead + 100, Some(ahead + 100..ahead + 200), true);
        assert_eq!(active.at(50, Some(100..200), true).state, State::Completed);
        assert_eq!(active.at(150, Some(100..200), true).until, Some(200));
        let stopped = active.stopped(ahead + 150, Some(ahead + 100..ahead + 200)).unwrap();
        assert_eq!(stopped.at(150, Some(100..200), true).state, State::Active);
    }
}
