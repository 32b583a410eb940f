//! A snapshot, or what it differs by from another, as a stream of bytes. docs/format.md describes it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES};
use crate::compression::{Codecs, Compression};
use crate::{Error, SECTOR_SIZES, crc32c, volume_size};

const MAGIC: &[u8; 16] = b"tierline-stream\n";
const VERSION: u32 = 1;
const PREAMBLE_BYTES: usize = MAGIC.len() + size_of::<u32>();
const BODY_BYTES_MAX: usize = size_of::<RawExtent>() + CHUNK_BYTES;
const NAME_BYTES_MAX: usize = 255;
/// A record begins with its body's length and its kind, and ends with a checksum.
const RECORD_HEAD_BYTES: usize = 5;
const HEADER: u8 = 1;
const EXTENT: u8 = 2;
const END: u8 = 3;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// As `pool/volume` where it was sent.
    pub volume: String,
    pub snapshot: Identity,
    /// Without one, the blocks that no extent names are zeros.
    pub base: Option<Identity>,
    /// In seconds since 1970.
    pub created: u64,
    pub size_bytes: u64,
    pub sector_bytes: u32,
    /// The volume's setting, which a new volume gets too.
    pub compression: Compression,
}

/// Of a snapshot. All its copies have the same `original`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub name: String,
    pub original: Uuid,
}

impl Header {
    pub fn is_sound(&self) -> bool {
        let names =
            [&self.volume, &self.snapshot.name].into_iter().chain(self.base.iter().map(|it| &it.name));
        names.into_iter().all(|name| name.len() <= NAME_BYTES_MAX && !name.contains(char::is_control))
            && volume_size(self.size_bytes) == Some(self.size_bytes)
            && SECTOR_SIZES.contains(&self.sector_bytes)
    }
}

/// What differs from the base in one chunk.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub chunk: u64,
    /// The blocks that the payload has, in order.
    pub data: BlockSet,
    pub zeros: BlockSet,
    /// They are beyond repair at the sender, and give errors in the copy too.
    pub lost: BlockSet,
    pub codec: Compression,
    #[serde(with = "serde_bytes")]
    pub payload: Vec<u8>,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawExtent {
    chunk: U64,
    sets: [[U64; CHUNK_BLOCKS / 64]; 3],
    codec: u8,
}

impl Extent {
    fn data_bytes(&self) -> usize {
        self.data.count() as usize * BLOCK_BYTES
    }

    /// For one that is not compressed. It stays so unless that saves a sixteenth.
    pub fn compress(&mut self, codecs: &mut Codecs) {
        let most = self.payload.len() / 16 * 15;
        if let Some(packed) = codecs.compress(Compression::Zstd, &self.payload, most).filter(|_| most > 0) {
            (self.payload, self.codec) = (packed.to_vec(), Compression::Zstd);
        }
    }

    /// Returns it uncompressed, if it is possible in a snapshot of that size.
    pub fn expand(mut self, codecs: &mut Codecs, size_bytes: u64) -> Option<Self> {
        let (all, sets) = (self.data.union(self.zeros).union(self.lost), [self.data, self.zeros, self.lost]);
        let end = self.chunk.checked_mul(CHUNK_BLOCKS as u64)?.checked_add(all.iter().last()? as u64 + 1)?;
        (end <= size_bytes / BLOCK_BYTES as u64
            && sets.iter().map(BlockSet::count).sum::<u64>() == all.count())
        .then_some(())?;
        if self.codec != Compression::Off {
            let mut plain = vec![0; self.data_bytes()];
            codecs.decompress(self.codec, &self.payload, &mut plain)?;
            (self.payload, self.codec) = (plain, Compression::Off);
        }
        (self.payload.len() == self.data_bytes()).then_some(self)
    }

    fn decode(body: &[u8]) -> Option<Self> {
        let (raw, payload) = RawExtent::read_from_prefix(body).ok()?;
        let [data, zeros, lost] = raw.sets.map(|words| BlockSet(words.map(U64::get)));
        let codec = *Compression::ALL.get(usize::from(raw.codec))?;
        Some(Self { chunk: raw.chunk.get(), data, zeros, lost, codec, payload: payload.to_vec() })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Header(Header),
    Extent(Extent),
    End,
}

/// Each record's checksum covers that of the one before, so none can be left out, repeated or moved.
fn chained(previous: u32, record: &[u8]) -> u32 {
    crc32c(&[previous.to_le_bytes(), crc32c(record).to_le_bytes()].concat())
}

#[derive(Default)]
pub struct Encoder {
    checksum: u32,
}

impl Encoder {
    /// The header comes first, then extents in the order of their chunks, and then the end.
    pub fn encode(&mut self, record: &Record) -> Vec<u8> {
        let mut bytes = Vec::new();
        let (kind, fields, payload) = match record {
            Record::Header(header) => {
                bytes.extend(MAGIC.iter().chain(&VERSION.to_le_bytes()));
                (HEADER, serde_json::to_vec(header).expect("a header is plain data"), &[][..])
            }
            Record::Extent(Extent { chunk, data, zeros, lost, codec, payload }) => {
                let sets = [data, zeros, lost].map(|set| set.0.map(U64::new));
                let raw = RawExtent { chunk: (*chunk).into(), sets, codec: *codec as u8 };
                (EXTENT, raw.as_bytes().to_vec(), &payload[..])
            }
            Record::End => (END, Vec::new(), &[][..]),
        };
        let (start, len) = (bytes.len(), (fields.len() + payload.len()) as u32);
        bytes.reserve(len as usize + 2 * RECORD_HEAD_BYTES);
        [&len.to_le_bytes()[..], &[kind], &fields, payload]
            .iter()
            .for_each(|part| bytes.extend_from_slice(part));
        self.checksum = chained(self.checksum, &bytes[start..]);
        bytes.extend(self.checksum.to_le_bytes());
        bytes
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Expected {
    #[default]
    Preamble,
    Header,
    Extents,
    Nothing,
}

/// It keeps no more than one record beyond what it was last given.
#[derive(Default)]
pub struct Decoder {
    input: Vec<u8>,
    /// How much of `input` has been decoded, and of the stream before that.
    used: usize,
    offset: u64,
    checksum: u32,
    expected: Expected,
}

impl Decoder {
    pub fn feed(&mut self, bytes: &[u8]) {
        self.offset += self.input.drain(..std::mem::take(&mut self.used)).len() as u64;
        self.input.extend_from_slice(bytes);
    }

    fn damaged(&self) -> Error {
        Error::Invalid(format!(
            "the stream is damaged in the record at byte {}",
            self.offset + self.used as u64
        ))
    }

    /// Returns `None` if it needs more. After an error, the stream is of no use.
    pub fn decode(&mut self) -> Result<Option<Record>, Error> {
        if self.expected == Expected::Preamble && !self.take_preamble()? {
            return Ok(None);
        }
        let rest = &self.input[self.used..];
        if self.expected == Expected::Nothing && !rest.is_empty() {
            return Err(Error::invalid("the stream goes on after its end; receive each stream by itself"));
        }
        let Some(&[a, b, c, d, kind]) = rest.first_chunk::<RECORD_HEAD_BYTES>() else { return Ok(None) };
        let len = Some(u32::from_le_bytes([a, b, c, d]) as usize).filter(|len| *len <= BODY_BYTES_MAX);
        let end = RECORD_HEAD_BYTES + len.ok_or_else(|| self.damaged())?;
        let Some(stored) = rest.get(end..).and_then(|rest| rest.first_chunk()) else { return Ok(None) };
        let (checksum, body) = (chained(self.checksum, &rest[..end]), &rest[RECORD_HEAD_BYTES..end]);
        let record = match (self.expected, kind) {
            _ if checksum != u32::from_le_bytes(*stored) => None,
            (Expected::Header, HEADER) => {
                serde_json::from_slice(body).ok().filter(Header::is_sound).map(Record::Header)
            }
            (Expected::Extents, EXTENT) => Extent::decode(body).map(Record::Extent),
            (Expected::Extents, END) if body.is_empty() => Some(Record::End),
            _ => None,
        };
        let record = record.ok_or_else(|| self.damaged())?;
        self.expected = if record == Record::End { Expected::Nothing } else { Expected::Extents };
        (self.used, self.checksum) = (self.used + end + size_of_val(&checksum), checksum);
        Ok(Some(record))
    }

    fn take_preamble(&mut self) -> Result<bool, Error> {
        if self.input.iter().zip(MAGIC).any(|(found, expected)| found != expected) {
            return Err(Error::invalid(
                "that is not a stream from `tierline snapshot send`; if it was compressed or encrypted, undo that first",
            ));
        }
        let Some(version) = self.input.get(MAGIC.len()..).and_then(|rest| rest.first_chunk()) else {
            return Ok(false);
        };
        match u32::from_le_bytes(*version) {
            VERSION => (self.used, self.expected) = (PREAMBLE_BYTES, Expected::Header),
            other => {
                return Err(Error::Invalid(format!(
                    "the stream is of version {other}, and this release reads {VERSION}"
                )));
            }
        }
        Ok(true)
    }

    /// For when there is no more input, and all of it has been decoded.
    pub fn finish(&self) -> Result<(), Error> {
        match self.offset + self.input.len() as u64 {
            _ if self.expected == Expected::Nothing => Ok(()),
            0 => Err(Error::invalid("the stream is empty")),
            len => Err(Error::Invalid(format!("the stream is cut short, after {len} bytes"))),
        }
    }
}

/// Decodes arbitrary bytes as a stream, and as the body of an extent, whose checksum fuzzing would never guess.
pub fn exercise(input: &[u8]) {
    let (mut decoder, mut codecs) = (Decoder::default(), Codecs::default());
    decoder.feed(input);
    while let Ok(Some(_)) = decoder.decode() {}
    let _ = serde_json::from_slice::<Header>(input).map(|header| header.is_sound());
    if let Some(extent) = Extent::decode(input).and_then(|it| it.expand(&mut codecs, crate::VOLUME_BYTES_MAX))
    {
        assert!(extent.payload.len() == extent.data_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn records() -> Vec<Record> {
        let header = Header {
            volume: "tank/db".into(),
            snapshot: Identity { name: "two".into(), original: Uuid::from_u128(2) },
            base: Some(Identity { name: "one".into(), original: Uuid::from_u128(1) }),
            created: 7,
            size_bytes: 4 << 20,
            sector_bytes: 512,
            compression: Compression::Lz4,
        };
        let zeros = Extent { chunk: 1, zeros: BlockSet::ALL, ..Extent::default() };
        let data = Extent { chunk: 3, data: BlockSet::of(5..6), payload: vec![9; 4096], ..Extent::default() };
        vec![Record::Header(header), Record::Extent(zeros), Record::Extent(data), Record::End]
    }

    fn encoded() -> Vec<Vec<u8>> {
        let mut encoder = Encoder::default();
        records().iter().map(|record| encoder.encode(record)).collect()
    }

    fn decoded(bytes: &[u8], step: usize) -> Result<Vec<Record>, Error> {
        let (mut decoder, mut records) = (Decoder::default(), Vec::new());
        for part in bytes.chunks(step) {
            decoder.feed(part);
            while let Some(record) = decoder.decode()? {
                records.push(record);
            }
        }
        decoder.finish().map(|()| records)
    }

    #[test]
    fn encoding_is_that_of_the_first_version() {
        let bytes = encoded().concat();
        assert_eq!((bytes.len(), bytes.last_chunk()), (4602, Some(&[234, 154, 85, 103])));
        assert!([1, 7, 9999].iter().all(|step| decoded(&bytes, *step).unwrap() == records()));
    }

    #[test]
    fn any_change_to_a_stream_is_noticed() {
        let (parts, bytes) = (encoded(), encoded().concat());
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1 << (at % 8);
            assert!(decoded(&changed, 9999).is_err() && decoded(&bytes[..at], 9999).is_err(), "{at}");
            exercise(&changed[at..]);
        }
        for order in [&[0, 2, 3][..], &[0, 2, 1, 3], &[0, 1, 1, 2, 3], &[0, 1, 2, 3, 3]] {
            assert!(decoded(&Vec::from_iter(order.iter().map(|it| &parts[*it][..])).concat(), 9999).is_err());
        }
    }

    #[test]
    fn extent_must_fit_its_snapshot_and_its_payload() {
        let (Some(Record::Extent(plain)), codecs) = (records().into_iter().nth(2), &mut Codecs::default())
        else {
            panic!("the third is an extent")
        };
        let mut packed = plain.clone();
        packed.compress(codecs);
        assert!(packed.payload.len() < 100 && packed.clone().expand(codecs, 4 << 20) == Some(plain.clone()));
        for impossible in [
            Extent { chunk: 4, ..plain.clone() },
            Extent { chunk: u64::MAX, ..plain.clone() },
            Extent { zeros: plain.data, ..plain.clone() },
            Extent { data: BlockSet::of(0..2), ..plain },
            Extent { data: BlockSet::of(0..2), ..packed },
        ] {
            assert_eq!(impossible.expand(codecs, 4 << 20), None);
        }
    }
}
