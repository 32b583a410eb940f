//! The `promotion` algorithm: a page is copied to the SSD on its third access in a short time, and the least
//! recently used make way. A block's heat is how often the scanner has passed since its page was used.

use super::{Evictor, Heat, Rule, State, Table};

pub const PAGE_BLOCKS: usize = 16;
pub(super) const JUST_USED: Heat = Heat(0);
const ACCESSES_TO_PROMOTE: u8 = 3;

pub(super) fn aged(heat: Heat) -> Heat {
    Heat(heat.0 + 1).min(Heat::MAX)
}

pub(super) fn rank(heat: Heat) -> f32 {
    -f32::from(heat.0 + 1).ln()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageVisit {
    /// The page is on the SSD.
    Resident,
    /// It is not, and should be copied there now.
    Promoted,
    Absent,
}

/// Counts the accesses to four times as many pages as the cache holds. A newcomer takes the place of whichever
/// page hashes alike. A word is 16 bits of that hash, the count, and the pass of the first access.
pub(super) struct Tracker(Vec<u32>);

impl Tracker {
    pub fn new(slots: u32) -> Self {
        Self(vec![0; (slots as usize / 4).max(1)])
    }

    /// `window` is for how many passes the coldest resident page has not been used.
    fn is_due(&mut self, page: u64, pass: u8, window: f64) -> bool {
        let hash = crate::hash(page);
        let place = crate::place(hash, self.0.len());
        let ([low, high, ..], word) = (hash.to_le_bytes(), self.0[place].to_le_bytes());
        let goes_on = word[..2] == [low, high] && f64::from(pass.wrapping_sub(word[3])) <= window;
        let (count, first) = if goes_on { (word[2] + 1, word[3]) } else { (1, pass) };
        let is_due = count == ACCESSES_TO_PROMOTE;
        self.0[place] = if is_due { 0 } else { u32::from_le_bytes([low, high, count, first]) };
        is_due
    }
}

impl Evictor {
    /// Notes a random access to the page of a block. Other algorithms know no pages, and find each absent.
    pub fn visit_page(&mut self, shard: usize, table: &mut impl Table, key: u64) -> PageVisit {
        let Rule::Promotion(trackers) = &mut self.rule else { return PageVisit::Absent };
        let (page, mut is_resident) = (key / PAGE_BLOCKS as u64, false);
        for key in (page * PAGE_BLOCKS as u64..).take(PAGE_BLOCKS) {
            if let Some((slot, block)) = table.find(key) {
                is_resident |= block.state != State::Leaving;
                table.set_heat(slot, JUST_USED);
            }
        }
        let [hand, ..] = &self.hands[shard];
        if is_resident {
            PageVisit::Resident
        } else if trackers[shard].is_due(page, hand.pass as u8, (-hand.bar).exp()) {
            PageVisit::Promoted
        } else {
            PageVisit::Absent
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn third_access_promotes_unless_the_page_is_colder_than_the_coldest_resident() {
        let due = |passes: [u8; 3]| {
            let mut tracker = Tracker::new(1024);
            passes.map(|pass| tracker.is_due(7, pass, 10.0))
        };
        assert_eq!(due([250, 255, 4]), [false, false, true]);
        assert_eq!(due([0, 6, 12]), [false; 3]);
    }
}
