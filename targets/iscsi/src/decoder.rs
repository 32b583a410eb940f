//! Cuts a byte stream into PDUs and checks their digests. It buffers only headers; data passes through.

use crc_fast::{CrcAlgorithm, Digest, crc32_iscsi};
use tierline_target::fill;
use zerocopy::FromBytes;

use crate::SEGMENT_BYTES_MAX;
use crate::pdu::{DIGEST_BYTES, Digests, Fatal, HEADER_BYTES, Header, padding_for};

/// A PDU is a `Header`, any number of `Data`, and an `End`.
#[derive(Debug)]
pub enum Piece<'a> {
    Header(Header),
    Data(&'a [u8]),
    End,
}

#[derive(Clone, Copy)]
enum Expecting {
    Header,
    Data { left: usize, padding: usize },
    Trailer { padding: usize },
    End,
}

pub struct Decoder {
    pub digests: Digests,
    expecting: Expecting,
    /// The headers and their digest, or the padding and the data's digest.
    buffer: [u8; HEADER_BYTES + 255 * 4 + DIGEST_BYTES],
    filled: usize,
    running: Digest,
}

impl Default for Decoder {
    fn default() -> Self {
        let running = Digest::new(CrcAlgorithm::Crc32Iscsi);
        Self { digests: Digests::default(), expecting: Expecting::Header, buffer: [0; _], filled: 0, running }
    }
}

impl Decoder {
    /// Takes the next piece off `input`. Returns `None` once it has used all of it.
    pub fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Piece<'a>>, Fatal> {
        match self.expecting {
            Expecting::Header => self.header(input).map(|header| header.map(Piece::Header)),
            Expecting::Data { .. } if input.is_empty() => Ok(None),
            Expecting::Data { left, padding } => {
                let data;
                (data, *input) = input.split_at(left.min(input.len()));
                if self.digests.data {
                    self.running.update(data);
                }
                self.expecting = match left - data.len() {
                    0 => Expecting::Trailer { padding },
                    left => Expecting::Data { left, padding },
                };
                Ok(Some(Piece::Data(data)))
            }
            Expecting::Trailer { padding } => {
                let trailer = &mut self.buffer[..padding + usize::from(self.digests.data) * DIGEST_BYTES];
                if !fill(trailer, &mut self.filled, input) {
                    return Ok(None);
                }
                (self.expecting, self.filled) = (Expecting::Header, 0);
                if self.digests.data {
                    self.running.update(&trailer[..padding]);
                    if trailer[padding..] != (self.running.finalize_reset() as u32).to_le_bytes() {
                        return Err(Fatal::DataDigest);
                    }
                }
                Ok(Some(Piece::End))
            }
            Expecting::End => {
                self.expecting = Expecting::Header;
                Ok(Some(Piece::End))
            }
        }
    }

    /// Additional headers are for long CDBs and bidirectional commands, of which we have none.
    fn header(&mut self, input: &mut &[u8]) -> Result<Option<Header>, Fatal> {
        if self.filled < HEADER_BYTES && !fill(&mut self.buffer[..HEADER_BYTES], &mut self.filled, input) {
            return Ok(None);
        }
        let (header, _) = Header::read_from_prefix(&self.buffer).map_err(|_| Fatal::Sequence)?;
        let len = HEADER_BYTES + usize::from(header.additional_len) * 4;
        let whole = &mut self.buffer[..len + usize::from(self.digests.header) * DIGEST_BYTES];
        if !fill(whole, &mut self.filled, input) {
            return Ok(None);
        }
        if self.digests.header && whole[len..] != crc32_iscsi(&whole[..len]).to_le_bytes() {
            return Err(Fatal::HeaderDigest);
        }
        self.filled = 0;
        self.expecting = match header.data_bytes() {
            0 => Expecting::End,
            left @ ..=SEGMENT_BYTES_MAX => Expecting::Data { left, padding: padding_for(left).len() },
            _ => return Err(Fatal::TooLong),
        };
        Ok(Some(header))
    }
}
