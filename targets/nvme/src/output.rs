//! PDUs waiting to be sent. Headers are packed together, and large data is sent from where it is.

use std::collections::VecDeque;
use std::io::IoSlice;

use crc_fast::crc32_iscsi;
use tierline_reactor::Payload;
use zerocopy::IntoBytes;

use crate::pdu::{
    CommonHeader, DIGEST_BYTES, Digests, FLAG_DATA_DIGEST, FLAG_HEADER_DIGEST, Pdu, has_digests,
};

pub struct Output {
    pub digests: Digests,
    /// What the peer wants data aligned to within a PDU.
    pub alignment: usize,
    bytes: Vec<u8>,
    bytes_sent: usize,
    /// Each goes before the byte of `bytes` at its position.
    payloads: VecDeque<(usize, Payload)>,
    /// Of the first payload.
    payload_sent: usize,
    payload_bytes: usize,
}

impl Default for Output {
    fn default() -> Self {
        Self {
            digests: Digests::default(),
            alignment: 1,
            bytes: Vec::new(),
            bytes_sent: 0,
            payloads: VecDeque::new(),
            payload_sent: 0,
            payload_bytes: 0,
        }
    }
}

impl Output {
    /// Makes room for a queue's worth of PDUs, so that no later burst allocates.
    pub fn reserve(&mut self, commands: usize) {
        self.bytes.reserve(commands * 128);
        self.payloads.reserve(commands);
    }

    /// Queues a PDU, with a copy of its data.
    pub fn push(&mut self, pdu: &Pdu, flags: u8, data: &[u8]) {
        let digest = self.push_header(pdu, flags, data);
        self.bytes.extend_from_slice(data);
        self.bytes.extend(digest.into_iter().flatten());
    }

    /// Queues a PDU, and keeps its data until that is sent.
    pub fn push_payload(&mut self, pdu: &Pdu, flags: u8, data: Payload) {
        let digest = self.push_header(pdu, flags, data.bytes());
        self.payload_bytes += data.bytes().len();
        self.payloads.push_back((self.bytes.len(), data));
        self.bytes.extend(digest.into_iter().flatten());
    }

    /// Returns the digest that has to follow the data.
    fn push_header(&mut self, pdu: &Pdu, flags: u8, data: &[u8]) -> Option<[u8; DIGEST_BYTES]> {
        let (kind, specific) = pdu.encode();
        let digests = if has_digests(kind) { self.digests } else { Digests::default() };
        let data_digest = (digests.data && !data.is_empty()).then(|| crc32_iscsi(data).to_le_bytes());
        let header_len = size_of::<CommonHeader>() + specific.len();
        let header_end = header_len + if digests.header { DIGEST_BYTES } else { 0 };
        let has_offset = !data.is_empty() && has_digests(kind);
        let data_offset = if has_offset { header_end.next_multiple_of(self.alignment) } else { header_end };
        let common = CommonHeader {
            kind,
            flags: flags
                | if digests.header { FLAG_HEADER_DIGEST } else { 0 }
                | data_digest.map_or(0, |_| FLAG_DATA_DIGEST),
            header_len: header_len as u8,
            data_offset: if has_offset { data_offset as u8 } else { 0 },
            pdu_len: ((data_offset + data.len() + data_digest.map_or(0, |digest| digest.len())) as u32)
                .into(),
        };
        let start = self.bytes.len();
        self.bytes.extend_from_slice(common.as_bytes());
        self.bytes.extend_from_slice(specific);
        if digests.header {
            self.bytes.extend(crc32_iscsi(&self.bytes[start..]).to_le_bytes());
        }
        self.bytes.resize(start + data_offset, 0);
        data_digest
    }

    pub fn is_empty(&self) -> bool {
        self.packed_bytes() == 0 && self.payloads.is_empty()
    }

    /// How much is waiting apart from payloads.
    pub fn packed_bytes(&self) -> usize {
        self.bytes.len() - self.bytes_sent
    }

    pub fn payload_bytes(&self) -> usize {
        self.payload_bytes
    }

    /// Fills `slices` with what is to be sent next, and returns that part of it.
    pub fn gather<'a, 'b>(&'a self, slices: &'b mut [IoSlice<'a>]) -> &'b [IoSlice<'a>] {
        let (mut from, mut skip) = (self.bytes_sent, self.payload_sent);
        let around_payloads = self.payloads.iter().flat_map(|(position, payload)| {
            [
                &self.bytes[std::mem::replace(&mut from, *position)..*position],
                &payload.bytes()[std::mem::take(&mut skip)..],
            ]
        });
        let rest = &self.bytes[self.payloads.back().map_or(self.bytes_sent, |(position, _)| *position)..];
        let parts = around_payloads.chain([rest]).filter(|part| !part.is_empty());
        let count = slices.iter_mut().zip(parts).map(|(slice, part)| *slice = IoSlice::new(part)).count();
        &slices[..count]
    }

    /// Notes that the first `sent` bytes of [`Self::gather`] are gone.
    pub fn advance(&mut self, mut sent: usize) {
        while let Some((position, payload)) = self.payloads.front() {
            let packed = sent.min(position - self.bytes_sent);
            let data = (sent - packed).min(payload.bytes().len() - self.payload_sent);
            self.bytes_sent += packed;
            self.payload_sent += data;
            sent -= packed + data;
            if self.payload_sent < payload.bytes().len() {
                break;
            }
            self.payload_bytes -= std::mem::take(&mut self.payload_sent);
            self.payloads.pop_front();
        }
        self.bytes_sent += sent;
        if self.bytes_sent >= self.packed_bytes() {
            self.bytes.drain(..self.bytes_sent);
            self.payloads.iter_mut().for_each(|(position, _)| *position -= self.bytes_sent);
            self.bytes_sent = 0;
        }
    }
}
