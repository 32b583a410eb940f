//! A host's data on its way to or from a volume.

use std::ops::Range;

use crate::{ALIGNMENT, Buffer};

/// A byte range of a volume, placed in its buffer so that the volume's pages line up with the buffer's.
/// Devices then read and write whole pages in place, however misaligned the range is.
#[derive(Debug, Default)]
pub struct Payload {
    offset: u64,
    len: usize,
    /// Every page that the range touches.
    pub pages: Buffer,
}

impl Payload {
    /// Room for `len` bytes at `offset`, holding stale data as [`Buffer::recycled`] does.
    pub fn recycled(offset: u64, len: usize) -> Self {
        let lead = (offset % ALIGNMENT as u64) as usize;
        Self { offset, len, pages: Buffer::recycled((lead + len).next_multiple_of(ALIGNMENT)) }
    }

    /// Whole pages, for an `offset` that starts one.
    pub fn of_pages(offset: u64, pages: Buffer) -> Self {
        assert!((offset | pages.len() as u64).is_multiple_of(ALIGNMENT as u64));
        Self { offset, len: pages.len(), pages }
    }

    pub fn copy_of(offset: u64, bytes: &[u8]) -> Self {
        let mut payload = Self::recycled(offset, bytes.len());
        payload.bytes_mut().copy_from_slice(bytes);
        payload
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn bytes(&self) -> &[u8] {
        &self.pages[self.range()]
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        let range = self.range();
        &mut self.pages[range]
    }

    fn range(&self) -> Range<usize> {
        let lead = (self.offset % ALIGNMENT as u64) as usize;
        lead..lead + self.len
    }
}
