//! Pages that are kept in several copies. A read compares them all, so a copy that missed a write is found out.

use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, block_bytes};
use tierline_format::placement::{Place, Zone};
use tierline_reactor::Buffer;
use tierline_reactor::device::IoError;

use super::{BAD_SECTOR, Group, Reach};

/// The most that one read takes.
pub const COPIED_PAGES_MAX: usize = CHUNK_BLOCKS;
const COPIES_MAX: usize = 3;

/// What a read of all copies has found.
#[derive(Default)]
pub struct Compared {
    /// How many copies differed, or could not be read, and were written again.
    pub repaired: u64,
    /// The positions of the pages of which every copy is in bad sectors. They read as zeros, which nothing intact is.
    pub unreadable: BlockSet,
}

impl Group {
    /// Each is a position in `data`, and a page of the zone.
    pub async fn write_copies(
        &self,
        zone: Zone,
        pages: impl Iterator<Item = (usize, u64)> + Clone,
        data: &[u8],
        reach: Reach,
    ) -> Result<(), IoError> {
        let copy = move |copy| pages.clone().map(move |(position, page)| (position, zone.place(page, copy)));
        self.write((0..zone.copies).flat_map(copy), data, reach).await
    }

    /// Reads `pages` to the start of `into`, taking each `grain` of bytes from the copy that `grade` ranks highest,
    /// and rewrites the copies that differ. `grade` gets a page's position, the grain's number in it and the grain,
    /// and returns `None` if that is not intact.
    pub async fn read_copies<G: Ord>(
        &self,
        zone: Zone,
        pages: impl Iterator<Item = u64> + Clone,
        into: &mut [u8],
        grain: usize,
        grade: impl Fn(usize, usize, &[u8]) -> Option<G>,
    ) -> Result<Compared, IoError> {
        let count = pages.clone().count();
        let places = (0..zone.copies)
            .flat_map(|copy| pages.clone().map(move |page| zone.place(page, copy)))
            .enumerate();
        let mut copies = Buffer::recycled(zone.copies * count * BLOCK_BYTES);
        let (mut unread, mut passing) = ([BlockSet::default(); COPIES_MAX], None);
        let (mut bad, mut unreadable) = <(BlockSet, BlockSet)>::default();
        self.read(places.clone(), &mut copies, |position, failure| {
            unread[position / count].insert(position % count);
            match failure {
                BAD_SECTOR => bad.insert(position % count),
                IoError::NODEV => {}
                _ => passing = Some(failure),
            }
        })
        .await;
        // A copy that may yet be read may be the only one that has the last write.
        passing.map_or(Ok(()), Err)?;

        let mut outdated = unread;
        for (position, page) in pages.clone().enumerate() {
            let versions = (0..zone.copies)
                .filter(|copy| !unread[*copy].contains(position))
                .map(|copy| (copy, &copies[block_bytes(copy * count + position)]));
            let best = &mut into[block_bytes(position)];
            match versions.clone().next() {
                Some((_, version)) => best.copy_from_slice(version),
                None if bad.contains(position) => {
                    best.fill(0);
                    unreadable.insert(position);
                    outdated.iter_mut().for_each(|outdated| outdated.remove(position));
                }
                None => return Err(IoError::IO),
            }
            if versions.clone().skip(1).all(|(_, version)| version == best) {
                continue;
            }
            for (index, best) in best.chunks_mut(grain).enumerate() {
                let grains =
                    versions.clone().map(|(copy, version)| (copy, &version[index * grain..][..grain]));
                let graded = grains.map(|(copy, bytes)| (grade(position, index, bytes), copy, bytes));
                let Some((top, _, bytes)) = graded.clone().max() else { continue };
                best.copy_from_slice(bytes);
                graded
                    .filter(|(grade, ..)| *grade < top)
                    .for_each(|(_, copy, _)| outdated[copy].insert(position));
            }
            let damaged =
                versions.filter(|(copy, _)| outdated[*copy].contains(position) && self.is_recovered.get());
            damaged.for_each(|(copy, _)| self.note_damage(zone.place(page, copy).member));
        }

        let is_due = |(position, place): &(usize, Place)| {
            outdated[position / count].contains(position % count) && self.is_readable(place.member)
        };
        let repairs = places.filter(is_due).map(|(position, place)| (position % count, place));
        let repaired = repairs.clone().count() as u64;
        if repaired > 0 && !self.lease().is_lost() {
            self.write(repairs, into, Reach::Both).await?;
            self.membership.note_repairs(if self.is_recovered.get() { repaired } else { 0 });
        }
        Ok(Compared { repaired, unreadable })
    }
}
