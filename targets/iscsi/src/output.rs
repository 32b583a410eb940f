//! Frames PDUs for sending.

use std::ops::Range;

use crc_fast::{CrcAlgorithm, Digest, crc32_iscsi};
use tierline_reactor::Payload;
use tierline_target::Outbox;
use zerocopy::IntoBytes;

use crate::pdu::{Digests, Header, padding_for};

#[derive(Default)]
pub struct Output {
    pub digests: Digests,
    pub outbox: Outbox,
}

impl Output {
    /// Queues a PDU, with a copy of its data.
    pub fn push(&mut self, header: Header, data: &[u8]) {
        self.push_header(header, data.len());
        self.outbox.push(data);
        self.push_trailer(data);
    }

    /// Queues a PDU with a part of `payload`, which the outbox must then be given to keep.
    pub fn push_part(&mut self, header: Header, payload: &Payload, part: Range<usize>) {
        self.push_header(header, part.len());
        self.outbox.push_part(part.clone());
        self.push_trailer(&payload.bytes()[part]);
    }

    fn push_header(&mut self, mut header: Header, data_len: usize) {
        let [_, len @ ..] = (data_len as u32).to_be_bytes();
        header.data_len = len;
        self.outbox.push(header.as_bytes());
        if self.digests.header {
            self.outbox.push(&crc32_iscsi(header.as_bytes()).to_le_bytes());
        }
    }

    fn push_trailer(&mut self, data: &[u8]) {
        let padding = padding_for(data.len());
        self.outbox.push(padding);
        if self.digests.data && !data.is_empty() {
            let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
            digest.update(data);
            digest.update(padding);
            self.outbox.push(&(digest.finalize() as u32).to_le_bytes());
        }
    }
}
