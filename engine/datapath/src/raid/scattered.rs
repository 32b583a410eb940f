//! Reading pages that lie near each other on the devices, but not in the order in which they are wanted.

use tierline_format::address::{BLOCK_BYTES, block_bytes};
use tierline_format::placement::{Place, Run, runs};
use tierline_reactor::Buffer;

use super::{CELLS_MAX, Group};

/// Up to this many pages between two that are wanted are read along, which is quicker than a second request.
const GAP_PAGES_MAX: u64 = 32;
/// A read that takes this many more requests than two stripes would is left to the elevators.
const EXTRA_RUNS_MAX: usize = 8;

impl Group {
    /// Whether `count` pages are worth sorting at the cost of a copy: they lie in more runs than a stripe has columns, or on one
    /// device with a small gap, after which a second request may cost a revolution.
    #[inline]
    pub fn is_broken_up(&self, count: usize, pages: impl Iterator<Item = (usize, Place)>) -> bool {
        let mut last: Option<Place> = None;
        let mut runs = runs(pages).enumerate();
        count > 1
            && runs.any(|(index, Run { bytes, place })| {
                let end = Place { page: place.page + (bytes.len() / BLOCK_BYTES) as u64, ..place };
                let is_near = |end: Place| {
                    end.member == place.member && place.page.wrapping_sub(end.page) <= GAP_PAGES_MAX
                };
                index >= self.placement.stripes.columns || last.replace(end).is_some_and(is_near)
            })
    }

    /// As [`Self::read_once`], with one request for each neighbourhood. It reorders `pages`, and says whether those were many.
    pub async fn read_scattered(&self, pages: &mut [(usize, Place)], into: &mut [u8]) -> bool {
        pages.sort_unstable_by_key(|(_, place)| (place.member, place.page));
        let (spans, mut spare) = (&*pages, CELLS_MAX.saturating_sub(pages.len()) as u64);
        // For each page, how many unwanted ones are read before it.
        let gaps = (0..spans.len()).map(move |index| {
            let (place, before) = (spans[index].1, spans[index.saturating_sub(1)].1);
            let gap = place.page.wrapping_sub(before.page + 1);
            let is_near = place.member == before.member && gap <= GAP_PAGES_MAX.min(spare);
            spare -= if is_near { gap } else { 0 };
            if is_near { gap } else { 0 }
        });
        let places = spans.iter().zip(gaps.clone()).flat_map(|((_, place), gap)| {
            (place.page - gap..=place.page).map(|page| Place { page, ..*place })
        });
        let mut data = Buffer::recycled(places.clone().count() * BLOCK_BYTES);
        let most = 2 * self.placement.stripes.data_columns + EXTRA_RUNS_MAX;
        let is_scattered = runs(places.clone().enumerate()).nth(most).is_some();
        self.read_by(
            |port| if is_scattered { port.elevator.clone() } else { port },
            places.enumerate(),
            &mut data,
        )
        .await;
        let mut next = 0;
        for ((position, _), gap) in spans.iter().zip(gaps) {
            next += gap as usize + 1;
            into[block_bytes(*position)].copy_from_slice(&data[block_bytes(next - 1)]);
        }
        is_scattered
    }
}
