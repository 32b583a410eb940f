//! How compressed blocks are stored.
//!
//! Up to eight blocks of a row are compressed together, as a **frame**. Frames follow each other without gaps through the **cells**
//! of a **pack**. A cell is stored like any other block, under an id of a **pack row**, which belongs to the row of the blocks.
//! Those are its **members**.

use std::ops::Range;

use crate::address::{BLOCK_BYTES, CHUNK_BLOCKS, ID_ROWS_MAX, ShardBlock};
use crate::compression::{Codecs, Compression};
use crate::entries::{PlaceEntry, RowEntry};
use crate::table::Checksum;

pub const FRAME_BLOCKS: usize = 8;
pub const FRAME_BYTES: usize = FRAME_BLOCKS * BLOCK_BYTES;
/// No more begin in one cell.
const FRAMES_PER_CELL: u8 = 4;
const CELLS_PER_FRAME: usize = 7;
/// A cell begins with the offset of the first frame that begins in it.
const CELL_HEAD_BYTES: usize = 2;
const CELL_BYTES: usize = BLOCK_BYTES - CELL_HEAD_BYTES;
/// A frame begins with its length, its codec and its number of blocks.
const FRAME_HEAD_BYTES: usize = 3;

/// Where a compressed block is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packed {
    /// The cell in which its frame begins.
    cell: u32,
    /// From the highest bit: how many cells the frame touches in 3, how many frames begin before it in the first in 2, and
    /// the block's number in the frame in 3.
    form: u8,
}

impl Packed {
    pub fn of(entry: PlaceEntry) -> Option<Self> {
        (entry.form != 0).then_some(Self { cell: entry.place.get(), form: entry.form })
    }

    /// The checksum is that of the block as the host wrote it.
    pub fn entry(self, checksum: Checksum) -> PlaceEntry {
        PlaceEntry { place: self.cell.into(), checksum, form: self.form }
    }

    /// For one that was counted from the start of its pack, once that has its ids.
    pub fn after(self, first: ShardBlock) -> Self {
        Self { cell: self.cell + first.0 as u32, ..self }
    }

    pub fn row(self) -> u32 {
        ShardBlock(self.cell.into()).row()
    }

    /// Those of its frame, by their numbers in their row.
    pub fn cells(self) -> Range<usize> {
        let first = ShardBlock(self.cell.into()).within_chunk();
        first..CHUNK_BLOCKS.min(first + usize::from(self.form >> 5))
    }

    /// It is the same for all blocks of a frame.
    pub fn frame(self) -> Self {
        Self { form: self.form & !7, ..self }
    }

    pub fn index(self) -> usize {
        (self.form & 7).into()
    }

    /// The `index`th block of its frame.
    pub fn nth(self, index: usize) -> Self {
        Self { form: self.form & !7 | index as u8, ..self }
    }

    /// Decompresses its frame, given the cells of that, and returns the blocks. Returns `None` if they make no sense.
    pub fn unpack<'a>(self, codecs: &mut Codecs, cells: &[u8], into: &'a mut [u8]) -> Option<&'a [u8]> {
        let bodies: Vec<_> =
            cells.as_chunks::<BLOCK_BYTES>().0.iter().map(|it| &it[CELL_HEAD_BYTES..]).collect();
        let (joined, start) = (bodies.concat(), u16::from_le_bytes(*cells.first_chunk()?));
        let (mut rest, mut frame) = (joined.get(start.into()..)?, (0, &[][..]));
        for _ in 0..=self.form >> 3 & 3 {
            let (&[low, high, kind], after) = rest.split_first_chunk()?;
            (frame.1, rest) = after.split_at_checked(u16::from_le_bytes([low, high]).into())?;
            frame.0 = usize::from(kind);
        }
        let plain = into.get_mut(..(frame.0 & 15) * BLOCK_BYTES)?;
        codecs.decompress(*Compression::ALL.get(frame.0 >> 4)?, frame.1, plain)?;
        Some(plain)
    }
}

/// Cells that are being filled.
#[derive(Default)]
pub struct Pack {
    bytes: Vec<u8>,
    /// How many begin in the last cell.
    frames: u8,
}

impl Pack {
    /// Adds up to [`FRAME_BLOCKS`] as a frame, if that saves an eighth. Returns where the first is, counted from the first cell.
    pub fn add(&mut self, codecs: &mut Codecs, codec: Compression, plain: &[u8]) -> Option<Packed> {
        let most = (plain.len() / 8 * 7).min(CELLS_PER_FRAME * CELL_BYTES) - FRAME_HEAD_BYTES;
        let packed = codecs.compress(codec, plain, most)?;
        let left = self.cells() * BLOCK_BYTES - self.bytes.len();
        if left == 0
            || self.frames == FRAMES_PER_CELL
            || FRAME_HEAD_BYTES + packed.len() > left + (CELLS_PER_FRAME - 1) * CELL_BYTES
        {
            self.begin_cell();
        }
        let (first, before) = (self.cells() - 1, self.frames);
        if before == 0 {
            let start = (self.bytes.len() - first * BLOCK_BYTES - CELL_HEAD_BYTES) as u16;
            self.bytes[first * BLOCK_BYTES..][..CELL_HEAD_BYTES].copy_from_slice(&start.to_le_bytes());
        }
        self.frames += 1;
        self.push(&(packed.len() as u16).to_le_bytes());
        self.push(&[(codec as u8) << 4 | (plain.len() / BLOCK_BYTES) as u8]);
        self.push(packed);
        Some(Packed { cell: first as u32, form: ((self.cells() - first) as u8) << 5 | before << 3 })
    }

    fn begin_cell(&mut self) {
        self.bytes.resize(self.cells() * BLOCK_BYTES + CELL_HEAD_BYTES, 0);
        self.frames = 0;
    }

    fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if self.bytes.len().is_multiple_of(BLOCK_BYTES) {
                self.begin_cell();
            }
            let fitting;
            (fitting, bytes) = bytes.split_at(bytes.len().min(self.cells() * BLOCK_BYTES - self.bytes.len()));
            self.bytes.extend_from_slice(fitting);
        }
    }

    pub fn cells(&self) -> usize {
        self.bytes.len().div_ceil(BLOCK_BYTES)
    }

    pub fn into_cells(mut self) -> Vec<u8> {
        self.bytes.resize(self.cells() * BLOCK_BYTES, 0);
        self.bytes
    }
}

/// The entry of a pack row. It gives out its ids in order, and each only once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PackRow {
    /// The row of its members.
    pub owner: u32,
    /// How many of its ids are held.
    pub cells: u16,
    pub members: u16,
    /// How many ids it has given out.
    pub next: u16,
    /// Whether it may hold cells that no member needs.
    pub is_pending: bool,
}

impl PackRow {
    pub fn of(RowEntry { layer, blocks, flags, temperature, .. }: RowEntry) -> Option<Self> {
        (flags & RowEntry::PACK != 0 && layer != 0).then_some(Self {
            owner: !layer.get() % ID_ROWS_MAX,
            cells: blocks.get(),
            members: temperature.get() as u16,
            next: (temperature.get() >> 16) as u16,
            is_pending: flags & RowEntry::PENDING != 0,
        })
    }

    pub fn entry(self) -> RowEntry {
        RowEntry {
            layer: (!self.owner).into(),
            blocks: self.cells.into(),
            group: 0,
            flags: RowEntry::PACK | if self.is_pending { RowEntry::PENDING } else { 0 },
            temperature: (u32::from(self.next) << 16 | u32::from(self.members)).into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// Its cells, and the frames that it took. They compress anywhere from wholly to not at all.
    fn any_pack(rng: &mut Rng, codecs: &mut Codecs) -> (Vec<u8>, Vec<(Packed, Vec<u8>)>) {
        let (mut pack, mut frames) = (Pack::default(), Vec::new());
        for _ in 0..32 {
            let mut plain = vec![rng.u8(..); rng.usize(1..=3 * FRAME_BLOCKS).min(FRAME_BLOCKS) * BLOCK_BYTES];
            let noise = [rng.usize(..200), rng.usize(..plain.len()), plain.len() / 8 * 7 - rng.usize(..300)];
            rng.fill(&mut plain[..noise[rng.clone().usize(..3)]]);
            frames.extend(pack.add(codecs, Compression::ALL[rng.usize(1..3)], &plain).map(|at| (at, plain)));
        }
        (pack.into_cells(), frames)
    }

    fn cells_of(at: Packed, cells: &[u8]) -> &[u8] {
        cells.get(at.cells().start * BLOCK_BYTES..at.cells().end * BLOCK_BYTES).unwrap_or_default()
    }

    #[test]
    fn every_frame_comes_back_from_its_own_cells() {
        let (mut rng, mut codecs, mut into) = (Rng::with_seed(1), Codecs::default(), vec![0; FRAME_BYTES]);
        for _ in 0..200 {
            let (cells, frames) = any_pack(&mut rng, &mut codecs);
            assert!(frames.len() > 16);
            for (at, plain) in frames {
                assert!(at.unpack(&mut codecs, cells_of(at, &cells), &mut into) == Some(&plain[..]));
            }
        }
    }

    #[test]
    fn damaged_cells_or_entries_never_panic() {
        let (mut rng, mut codecs, mut into) = (Rng::with_seed(2), Codecs::default(), vec![0; FRAME_BYTES]);
        let mut outcomes = [0; 2];
        for _ in 0..40 {
            let (mut cells, frames) = any_pack(&mut rng, &mut codecs);
            for (at, _) in frames.iter().cycle().take(400) {
                let near = at.cells().start * BLOCK_BYTES + rng.usize(..BLOCK_BYTES >> rng.clone().u8(..10));
                let old = std::mem::replace(&mut cells[near], rng.u8(..));
                let at = if rng.u8(..8) == 0 { Packed { form: rng.u8(..), ..*at } } else { *at };
                outcomes[usize::from(at.unpack(&mut codecs, cells_of(at, &cells), &mut into).is_some())] += 1;
                cells[near] = old;
            }
        }
        assert!(outcomes.iter().all(|count| *count > 1000), "{outcomes:?}");
    }
}
