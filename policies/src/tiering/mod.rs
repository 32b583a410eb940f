//! Where a pool's slices go, and when they move.

mod placement;
mod plan;
mod relocation;
mod schedule;

pub use placement::{Room, first_place};
pub use plan::{Direction, Group, Move, Piece, Scope, plan};
pub use relocation::{Rate, Relocation, State};
pub use schedule::{Day, Schedule, TimeOfDay};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The fastest is the least.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    Flash,
    Performance,
    #[default]
    Capacity,
}

impl Tier {
    pub const ALL: [Self; 3] = [Self::Flash, Self::Performance, Self::Capacity];

    pub fn name(self) -> &'static str {
        ["flash", "performance", "capacity"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum TieringPolicy {
    #[default]
    StartHighThenAuto,
    Auto,
    Highest,
    Lowest,
}

impl TieringPolicy {
    pub const ALL: [Self; 4] = [Self::StartHighThenAuto, Self::Auto, Self::Highest, Self::Lowest];

    pub fn name(self) -> &'static str {
        ["start-high-then-auto", "auto", "highest", "lowest"][self as usize]
    }

    /// For data that volumes with these policies share. It is as high as any of them asks.
    pub fn shared_with(self, other: Self) -> Self {
        if other.precedence() < self.precedence() { other } else { self }
    }

    fn precedence(self) -> u8 {
        match self {
            Self::Highest => 0,
            Self::StartHighThenAuto | Self::Auto => 1,
            Self::Lowest => 2,
        }
    }
}

/// The I/O that reached a slice's devices, in sixteenths. It halves in 12 hours: a new hot spot overtakes the last
/// within a day, and a quiet night does not undo a busy day.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Temperature(pub u32);

impl Temperature {
    const ONE_IO: u32 = 16;
    /// 2^(-1/12), in 65,536ths.
    const KEPT_HOURLY: u64 = 61_858;

    #[must_use]
    pub fn after_io(self) -> Self {
        self.plus(Self(Self::ONE_IO))
    }

    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    #[must_use]
    pub fn after_an_hour(self) -> Self {
        Self(((u64::from(self.0) * Self::KEPT_HOURLY) >> 16) as u32)
    }

    pub fn ios(self) -> f32 {
        self.0 as f32 / Self::ONE_IO as f32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn temperature_halves_in_twelve_hours_and_ends_at_zero() {
        let after = |hours| (0..hours).fold(Temperature(1_600_000), |heat, _| heat.after_an_hour()).ios();
        assert!((after(12) - 50_000.0).abs() < 10.0);
        assert_eq!(after(400), 0.0);
    }
}
