//! The `temperature` algorithm: hits warm a block, and the scanner cools it when space is short.

use super::Heat;
use crate::shares::Retention;

/// Where a block enters, and where an overwritten one returns. Cold is below it, and warm above.
pub const NEUTRAL: Heat = Heat(1);
const HOT: Heat = Heat(3);

pub fn after_hit(heat: Heat, dirty: bool) -> Heat {
    Heat(heat.0 + 1).min(if dirty { NEUTRAL } else { HOT })
}

/// The level after the scanner's `pass`, or `None` if the block was cold already and has to go.
pub fn after_scan(heat: Heat, retention: Retention, pass: u32) -> Option<Heat> {
    let levels = match retention {
        Retention::Low => 2,
        Retention::Normal => 1,
        Retention::High => pass as u16 % 2,
    };
    heat.min(HOT).0.checked_sub(levels).map(Heat)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes_survived(mut heat: Heat, retention: Retention) -> usize {
        (0..).map_while(|pass| after_scan(heat, retention, pass).inspect(|cooled| heat = *cooled)).count()
    }

    #[test]
    fn each_hit_buys_a_pass_up_to_hot() {
        let levels = std::iter::successors(Some(NEUTRAL), |heat| Some(after_hit(*heat, false)));
        let survived: Vec<_> = levels.take(5).map(|heat| passes_survived(heat, Retention::Normal)).collect();
        assert_eq!(survived, [1, 2, 3, 3, 3]);
        assert_eq!(
            [Retention::Low, Retention::High].map(|retention| passes_survived(HOT, retention)),
            [1, 7]
        );
    }

    #[test]
    fn write_cached_block_never_rises_above_neutral() {
        assert_eq!([Heat(0), NEUTRAL, HOT].map(|heat| after_hit(heat, true)), [NEUTRAL; 3]);
    }
}
