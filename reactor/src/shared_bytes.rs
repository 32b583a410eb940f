//! Bytes that several owners keep, without a copy or an allocation for each.

use std::cell::RefCell;
use std::ops::{Deref, Range};
use std::rc::Rc;

use crate::Buffer;

thread_local! {
    /// Each has an empty buffer, and no other owner.
    static SPARE: RefCell<Vec<Rc<Buffer>>> = const { RefCell::new(Vec::new()) };
}

/// Part of a buffer that no longer changes, and that is recycled when its last part is dropped.
#[derive(Clone)]
pub struct SharedBytes {
    buffer: Rc<Buffer>,
    range: Range<usize>,
}

impl SharedBytes {
    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut copy = Buffer::recycled(bytes.len());
        copy.copy_from_slice(bytes);
        copy.into()
    }

    /// Keeps `bytes`: as a part of `whole` if they lie in that, and else as a copy.
    pub fn keep(bytes: &[u8], whole: Option<&Self>) -> Self {
        let part = whole.and_then(|Self { buffer, .. }| {
            let start = bytes.as_ptr().addr().checked_sub(buffer.as_ptr().addr())?;
            let range = start..start + bytes.len();
            (range.end <= buffer.len()).then(|| Self { buffer: buffer.clone(), range })
        });
        part.unwrap_or_else(|| Self::copy_of(bytes))
    }
}

impl From<Buffer> for SharedBytes {
    fn from(contents: Buffer) -> Self {
        let (range, mut buffer) = (0..contents.len(), SPARE.with_borrow_mut(Vec::pop).unwrap_or_default());
        *Rc::get_mut(&mut buffer).expect("a spare has one owner") = contents;
        Self { buffer, range }
    }
}

impl Deref for SharedBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

impl Drop for SharedBytes {
    fn drop(&mut self) {
        if let Some(buffer) = Rc::get_mut(&mut self.buffer) {
            *buffer = Buffer::default();
            // During thread exit the spares may be gone already.
            let _ = SPARE.try_with(|spare| spare.borrow_mut().push(self.buffer.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn part_outlives_the_whole_without_a_copy_and_other_bytes_are_copied() {
        let (whole, other) = (SharedBytes::copy_of(&[7; 8192]), [9; 4096]);
        let [part, copy] = [&whole[4096..], &other].map(|bytes| SharedBytes::keep(bytes, Some(&whole)));
        assert_eq!(part.as_ptr(), whole[4096..].as_ptr());
        drop(whole);
        Buffer::recycled(8192).fill(0);
        assert_eq!((&*part, &*copy), (&[7; 4096][..], &other[..]));
    }
}
