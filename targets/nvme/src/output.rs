//! Frames PDUs for sending.

use crc_fast::crc32_iscsi;
use tierline_reactor::Payload;
use tierline_target::Outbox;
use zerocopy::IntoBytes;

use crate::pdu::{
    CommonHeader, DIGEST_BYTES, Digests, FLAG_DATA_DIGEST, FLAG_HEADER_DIGEST, Pdu, has_digests,
};

pub struct Output {
    pub digests: Digests,
    /// What the peer wants data aligned to within a PDU.
    pub alignment: usize,
    pub outbox: Outbox,
}

impl Default for Output {
    fn default() -> Self {
        Self { digests: Digests::default(), alignment: 1, outbox: Outbox::default() }
    }
}

impl Output {
    /// Queues a PDU, with a copy of its data.
    pub fn push(&mut self, pdu: &Pdu, flags: u8, data: &[u8]) {
        let digest = self.push_header(pdu, flags, data);
        self.outbox.push(data);
        digest.inspect(|digest| self.outbox.push(digest));
    }

    /// Queues a PDU, and keeps its data until that is sent.
    pub fn push_payload(&mut self, pdu: &Pdu, flags: u8, data: Payload) {
        let digest = self.push_header(pdu, flags, data.bytes());
        self.outbox.push_part(0..data.bytes().len());
        self.outbox.keep(data);
        digest.inspect(|digest| self.outbox.push(digest));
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
        let mut header = [0; 256];
        header[..size_of::<CommonHeader>()].copy_from_slice(common.as_bytes());
        header[size_of::<CommonHeader>()..header_len].copy_from_slice(specific);
        if digests.header {
            let digest = crc32_iscsi(&header[..header_len]);
            header[header_len..header_end].copy_from_slice(&digest.to_le_bytes());
        }
        self.outbox.push(&header[..data_offset]);
        data_digest
    }
}
