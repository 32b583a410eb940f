//! Cuts a byte stream into PDUs and checks their digests. It buffers only headers; data passes through.

use std::mem::offset_of;

use crc_fast::{CrcAlgorithm, Digest, crc32_iscsi};
use tierline_target::fill;
use zerocopy::FromBytes;

use crate::pdu::{
    CommonHeader, DIGEST_BYTES, Digests, FLAG_DATA_DIGEST, FLAG_HEADER_DIGEST, Fatal, HEADER_BYTES_MAX, Pdu,
    has_digests,
};

const COMMON_BYTES: usize = size_of::<CommonHeader>();

/// A PDU is a `Header` and, if that announces data, any number of `Data` and an `End`.
#[derive(Debug)]
pub enum Piece<'a> {
    Header { pdu: Pdu, flags: u8, data_len: usize },
    Data(&'a [u8]),
    End { intact: bool },
}

#[derive(Clone, Copy)]
enum Expecting {
    Common,
    /// Everything up to the data: the rest of the header, its digest and any padding.
    Header(Layout),
    Data {
        left: usize,
        digest: bool,
    },
    DataDigest,
    End,
}

#[derive(Clone, Copy)]
struct Layout {
    common: CommonHeader,
    data_offset: usize,
    data_len: usize,
}

pub struct Decoder {
    pub digests: Digests,
    expecting: Expecting,
    header: [u8; 256],
    /// How much of `header`, or of `data_digest`, has arrived.
    filled: usize,
    data_digest: [u8; DIGEST_BYTES],
    running: Digest,
}

impl Default for Decoder {
    fn default() -> Self {
        Self {
            digests: Digests::default(),
            expecting: Expecting::Common,
            header: [0; 256],
            filled: 0,
            data_digest: [0; DIGEST_BYTES],
            running: Digest::new(CrcAlgorithm::Crc32Iscsi),
        }
    }
}

impl Decoder {
    /// Takes the next piece off `input`. Returns `None` once it has used all of it.
    pub fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Piece<'a>>, Fatal> {
        loop {
            match self.expecting {
                Expecting::Common => {
                    if !fill(&mut self.header[..COMMON_BYTES], &mut self.filled, input) {
                        return Ok(None);
                    }
                    self.expecting = Expecting::Header(self.layout()?);
                }
                Expecting::Header(layout) => {
                    let complete = fill(&mut self.header[..layout.data_offset], &mut self.filled, input);
                    return complete.then(|| self.finish_header(layout)).transpose();
                }
                Expecting::Data { .. } if input.is_empty() => return Ok(None),
                Expecting::Data { left, digest } => {
                    let data;
                    (data, *input) = input.split_at(left.min(input.len()));
                    if digest {
                        self.running.update(data);
                    }
                    self.expecting = match left - data.len() {
                        0 if digest => Expecting::DataDigest,
                        0 => Expecting::End,
                        left => Expecting::Data { left, digest },
                    };
                    return Ok(Some(Piece::Data(data)));
                }
                Expecting::DataDigest => {
                    if !fill(&mut self.data_digest, &mut self.filled, input) {
                        return Ok(None);
                    }
                    (self.expecting, self.filled) = (Expecting::Common, 0);
                    let intact = self.running.finalize_reset() as u32 == u32::from_le_bytes(self.data_digest);
                    return Ok(Some(Piece::End { intact }));
                }
                Expecting::End => {
                    self.expecting = Expecting::Common;
                    return Ok(Some(Piece::End { intact: true }));
                }
            }
        }
    }

    /// The latest header, or as much as arrived of it, for an error report.
    pub fn last_header(&self) -> &[u8] {
        let len = if matches!(self.expecting, Expecting::Common) && self.filled > 0 {
            self.filled
        } else {
            self.header[2].into()
        };
        &self.header[..len.min(HEADER_BYTES_MAX)]
    }

    fn digests_for(&self, kind: u8) -> Digests {
        if has_digests(kind) { self.digests } else { Digests::default() }
    }

    fn layout(&self) -> Result<Layout, Fatal> {
        let invalid = |offset: usize| Fatal::InvalidField(offset as u32);
        let (common, _) = CommonHeader::read_from_prefix(&self.header).map_err(|_| invalid(0))?;
        let header_len = Pdu::header_len(common.kind).ok_or(invalid(offset_of!(CommonHeader, kind)))?;
        if usize::from(common.header_len) != header_len {
            return Err(invalid(offset_of!(CommonHeader, header_len)));
        }
        let digests = self.digests_for(common.kind);
        let header_end = header_len + if digests.header { DIGEST_BYTES } else { 0 };
        let pdu_len = common.pdu_len.get() as usize;
        let has_data = pdu_len > header_end;
        let flagged = |flag| common.flags & flag != 0;
        if flagged(FLAG_HEADER_DIGEST) != digests.header
            || (has_data && flagged(FLAG_DATA_DIGEST) != digests.data)
        {
            return Err(invalid(offset_of!(CommonHeader, flags)));
        }
        // A termination request has no data offset.
        let data_offset =
            if has_data && has_digests(common.kind) { common.data_offset.into() } else { header_end };
        if data_offset < header_end {
            return Err(invalid(offset_of!(CommonHeader, data_offset)));
        }
        let data_len =
            pdu_len.checked_sub(data_offset + if has_data && digests.data { DIGEST_BYTES } else { 0 });
        let data_len = data_len
            .filter(|len| has_data == (*len > 0))
            .ok_or(invalid(offset_of!(CommonHeader, pdu_len)))?;
        Ok(Layout { common, data_offset, data_len })
    }

    fn finish_header(&mut self, Layout { common, data_len, .. }: Layout) -> Result<Piece<'static>, Fatal> {
        let (header, rest) = self.header.split_at(common.header_len.into());
        let digests = self.digests_for(common.kind);
        let digest = rest.first_chunk().map_or(0, |digest| u32::from_le_bytes(*digest));
        if digests.header && digest != crc32_iscsi(header) {
            return Err(Fatal::HeaderDigest(digest));
        }
        let pdu = Pdu::decode(common.kind, &header[COMMON_BYTES..]).ok_or(Fatal::InvalidField(0))?;
        self.filled = 0;
        self.expecting = if data_len > 0 {
            Expecting::Data { left: data_len, digest: digests.data }
        } else {
            Expecting::Common
        };
        Ok(Piece::Header { pdu, flags: common.flags, data_len })
    }
}
