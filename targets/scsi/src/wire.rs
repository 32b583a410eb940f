//! Big-endian fields of any width, which is how SCSI lays everything out.

use std::ops::Range;

/// Bytes beyond the end read as zeros.
pub fn field(bytes: &[u8], place: Range<usize>) -> u64 {
    place.fold(0, |value, index| value << 8 | u64::from(bytes.get(index).copied().unwrap_or(0)))
}

/// Parameter data being built, field by field.
#[derive(Default)]
pub struct Data(pub Vec<u8>);

impl Data {
    pub fn of(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// A value too large for its field becomes all ones.
    pub fn number(self, width: usize, value: u64) -> Self {
        self.bytes(&value.min(u64::MAX >> (64 - 8 * width)).to_be_bytes()[8 - width..])
    }

    /// The length of `body` in a field of `width` bytes, and then `body`.
    pub fn counted(self, width: usize, body: &[u8]) -> Self {
        self.number(width, body.len() as u64).bytes(body)
    }

    pub fn padded(mut self, len: usize, padding: u8) -> Self {
        self.0.resize(len, padding);
        self
    }

    /// A name that ends with NULs, up to a multiple of four bytes.
    pub fn name(name: &str) -> Self {
        Self::of(name.as_bytes()).padded((name.len() + 1).next_multiple_of(4), 0)
    }
}
