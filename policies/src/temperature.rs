//! The `temperature` algorithm: hits warm a block, and a scanner cools it when space is short.

/// A cached block's level. It fits the byte that each cache slot keeps for its algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Temperature(pub u8);

impl Temperature {
    pub const COLD: Self = Self(0);
    /// Where a block enters, and where an overwritten one returns.
    pub const NEUTRAL: Self = Self(1);
    pub const WARM: Self = Self(2);
    pub const HOT: Self = Self(3);

    #[must_use]
    pub fn after_hit(self, dirty: bool) -> Self {
        Self(self.0.saturating_add(1)).min(if dirty { Self::NEUTRAL } else { Self::HOT })
    }

    /// The level after a pass of the scanner, or `None` if the block was cold already and has to go.
    pub fn after_scan(self) -> Option<Self> {
        self.0.checked_sub(1).map(Self)
    }
}

/// The scanner runs while fewer slots than this are free.
pub fn free_slots_wanted(slots: u32) -> u32 {
    (slots / 64).max(64).min(slots / 8)
}

/// How far the scanner may go for each slot taken. Four passes, which turn a hot block out, then fit in
/// the time that the free slots last.
pub const SCAN_STEPS_PER_SLOT: usize = 256;

#[cfg(test)]
mod tests {
    use super::*;

    fn passes_survived(level: Temperature) -> usize {
        std::iter::successors(level.after_scan(), |level| level.after_scan()).count()
    }

    #[test]
    fn each_hit_buys_a_pass_up_to_hot() {
        let levels = std::iter::successors(Some(Temperature::NEUTRAL), |level| Some(level.after_hit(false)));
        assert_eq!(levels.take(5).map(passes_survived).collect::<Vec<_>>(), [1, 2, 3, 3, 3]);
    }

    #[test]
    fn write_cached_block_never_rises_above_neutral() {
        assert_eq!(Temperature::COLD.after_hit(true), Temperature::NEUTRAL);
        assert_eq!(Temperature::NEUTRAL.after_hit(true), Temperature::NEUTRAL);
    }
}
