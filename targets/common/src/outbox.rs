//! Bytes waiting to be sent. Headers are packed together, and large data is sent from where it is.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::ops::Range;

use tierline_reactor::Payload;

/// A host that leaves this many bytes of responses unread, apart from their data, is not listened to.
const UNREAD_BYTES_MAX: usize = 256 << 10;

/// What is left to send of a part of a payload.
struct Segment {
    /// It goes before the packed byte at this position.
    position: usize,
    range: Range<usize>,
    is_last: bool,
}

#[derive(Default)]
pub struct Outbox {
    packed: Vec<u8>,
    packed_sent: usize,
    parts: VecDeque<Segment>,
    payloads: VecDeque<Payload>,
    payload_bytes: usize,
}

impl Outbox {
    /// Makes room for the answers to this many commands, so that no later burst allocates.
    pub fn reserve(&mut self, commands: usize) {
        self.packed.reserve(commands * 128);
        self.parts.reserve(commands);
        self.payloads.reserve(commands);
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.packed.extend_from_slice(bytes);
    }

    /// Queues a part of the payload that the next [`Self::keep`] gets.
    pub fn push_part(&mut self, range: Range<usize>) {
        self.parts.push_back(Segment { position: self.packed.len(), range, is_last: false });
    }

    /// Keeps a payload until its parts are sent.
    pub fn keep(&mut self, payload: Payload) {
        if let Some(part) = self.parts.back_mut().filter(|part| !part.is_last) {
            part.is_last = true;
            self.payload_bytes += payload.bytes().len();
            self.payloads.push_back(payload);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.packed_bytes() == 0 && self.parts.is_empty()
    }

    pub fn is_backed_up(&self) -> bool {
        self.packed_bytes() >= UNREAD_BYTES_MAX
    }

    fn packed_bytes(&self) -> usize {
        self.packed.len() - self.packed_sent
    }

    pub fn payload_bytes(&self) -> usize {
        self.payload_bytes
    }

    /// Fills `slices` with what is to be sent next, and returns that part of it.
    pub fn gather<'a, 'b>(&'a self, slices: &'b mut [IoSlice<'a>]) -> &'b [IoSlice<'a>] {
        let (mut from, mut payload) = (self.packed_sent, 0);
        let around_parts = self.parts.iter().flat_map(|part| {
            let data = &self.payloads[payload].bytes()[part.range.clone()];
            payload += usize::from(part.is_last);
            [&self.packed[std::mem::replace(&mut from, part.position)..part.position], data]
        });
        let rest = &self.packed[self.parts.back().map_or(self.packed_sent, |part| part.position)..];
        let pieces = around_parts.chain([rest]).filter(|piece| !piece.is_empty());
        let count = slices.iter_mut().zip(pieces).map(|(slice, piece)| *slice = IoSlice::new(piece)).count();
        &slices[..count]
    }

    /// Notes that the first `sent` bytes of [`Self::gather`] are gone.
    pub fn advance(&mut self, mut sent: usize) {
        while let Some(part) = self.parts.front_mut() {
            let packed = sent.min(part.position - self.packed_sent);
            let data = (sent - packed).min(part.range.len());
            self.packed_sent += packed;
            part.range.start += data;
            sent -= packed + data;
            if self.packed_sent < part.position || !part.range.is_empty() {
                break;
            }
            if part.is_last {
                self.payload_bytes -= self.payloads.pop_front().map_or(0, |payload| payload.bytes().len());
            }
            self.parts.pop_front();
        }
        self.packed_sent += sent;
        if self.packed_sent >= self.packed_bytes() {
            self.packed.drain(..self.packed_sent);
            self.parts.iter_mut().for_each(|part| part.position -= self.packed_sent);
            self.packed_sent = 0;
        }
    }
}
