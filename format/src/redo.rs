//! What a journal record does to the pages of the heap's tables.

use std::ops::Range;

use zerocopy::little_endian::U32;

use crate::entries::{PlaceEntry, cell_entry_of, place_entry_of};
use crate::journal::{Change, SET_BYTES_MAX};
use crate::table::{self, Checksum, Kind, Page, PageRef};

impl Change {
    /// The pages that it changes.
    pub fn pages(&self) -> [Option<PageRef>; 3] {
        match *self {
            Self::Blank { page, .. } | Self::Set { page, .. } | Self::Zeroed { page, .. } => {
                [Some(page), None, None]
            }
            Self::Dropped { id, .. } => [Some(place_entry_of(id.get()).0), None, None],
            Self::Stored { id, place, is_renamed, .. } => [
                (id != 0).then(|| place_entry_of(id.get()).0),
                Some(cell_entry_of(Kind::Owners, place.get()).0),
                (is_renamed == 0).then(|| cell_entry_of(Kind::Checksums, place.get()).0),
            ],
            _ => [None; 3],
        }
    }

    /// Changes that one of its [`Self::pages`] which is of `kind`. Returns `None` if the record is impossible.
    pub fn redo(&self, kind: Kind, page: &mut Page) -> Option<()> {
        match self {
            Self::Blank { .. } => page.fill(0),
            Self::Set { span, bytes, .. } => {
                let (offset, len) = (usize::from(span.get() >> 5) * 2, usize::from(span.get() & 31));
                page.get_mut(offset..offset + len)?.copy_from_slice(bytes.get(..len)?);
            }
            Self::Zeroed { offset, len, .. } => {
                page.get_mut(offset.get().into()..)?.get_mut(..len.get().into())?.fill(0)
            }
            Self::Dropped { id, count, checksum, .. } => {
                run(page, place_entry_of(id.get()).1, count.get().into())?.fill(PlaceEntry::at(0, *checksum))
            }
            Self::Stored { id, place, count, checksums, .. } => {
                let (id, place, checksums) = (id.get(), place.get(), checksums.get(..usize::from(*count))?);
                let cell = cell_entry_of(kind, place).1;
                match kind {
                    Kind::Places => (run(page, place_entry_of(id).1, checksums.len())?.iter_mut())
                        .zip(checksums.iter().zip(0..))
                        .for_each(|(entry, (sum, n))| *entry = PlaceEntry::at(place.wrapping_add(n), *sum)),
                    Kind::Owners => (run::<U32>(page, cell, checksums.len())?.iter_mut().zip(0..))
                        .for_each(|(owner, n)| owner.set(if id == 0 { 0 } else { id.wrapping_add(n) })),
                    _ => run::<Checksum>(page, cell, checksums.len())?.copy_from_slice(checksums),
                }
            }
            _ => return None,
        }
        Some(())
    }

    /// The records that make `old` into `new`, which are at an even `offset` of a page.
    pub fn differences<'a>(
        page: PageRef,
        offset: usize,
        old: &'a [u8],
        new: &'a [u8],
    ) -> impl Iterator<Item = Self> + 'a {
        assert!(offset.is_multiple_of(2) && old.len() == new.len());
        let mut from = 0;
        std::iter::from_fn(move || {
            let differs = |at: &usize| old[*at] != new[*at];
            let alike = old[from..].as_chunks::<32>().0.iter().zip(new[from..].as_chunks::<32>().0);
            from += 32 * alike.take_while(|(old, new)| old == new).count();
            let start = (from..new.len()).find(differs)? & !1;
            from = (start..new.len().min(start + SET_BYTES_MAX)).rfind(differs)? + 1;
            Some(Self::set(page, offset, start..from, new))
        })
    }

    /// The records that make a page `new`, whatever it was.
    pub fn replacement(page: PageRef, new: &Page) -> impl Iterator<Item = Self> {
        let starts = (0..new.len()).step_by(SET_BYTES_MAX);
        starts.map(move |start| Self::set(page, 0, start..new.len().min(start + SET_BYTES_MAX), new))
    }

    fn set(page: PageRef, offset: usize, part: Range<usize>, new: &[u8]) -> Self {
        let (span, mut bytes) = (((offset + part.start) / 2) << 5 | part.len(), [0; SET_BYTES_MAX]);
        bytes[..part.len()].copy_from_slice(&new[part]);
        Self::Set { page, span: (span as u16).into(), bytes }
    }
}

fn run<T>(page: &mut Page, first: usize, count: usize) -> Option<&mut [T]>
where
    T: zerocopy::FromBytes + zerocopy::IntoBytes + zerocopy::Unaligned,
{
    table::entries_mut(page).get_mut(first..first + count)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::PAYLOAD_BYTES;

    #[test]
    fn differences_make_the_old_page_into_the_new_one_from_any_mix_of_the_two() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut old = [0; PAYLOAD_BYTES];
            rng.fill(&mut old);
            let (mut new, mut torn) = (old, old);
            for _ in 0..rng.usize(..20) {
                let start = rng.usize(..PAYLOAD_BYTES);
                rng.fill(&mut new[start..PAYLOAD_BYTES.min(start + 60)]);
            }
            let landed = rng.usize(..PAYLOAD_BYTES);
            torn[landed..].copy_from_slice(&new[landed..]);
            for change in Change::differences(PageRef::new(Kind::Leaves, 7), 0, &old, &new) {
                change.redo(Kind::Leaves, &mut torn).unwrap();
            }
            assert!(torn == new);
        }
    }
}
