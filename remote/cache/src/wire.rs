//! What nodes say to each other. docs/remote-cache.md describes the format.
//!
//! A frame is its length, in four little-endian bytes, and then one value in postcard's encoding. That goes by the
//! order of variants and fields, so changing either makes a new [`PROTOCOL`]. A greeting may be added at the end.

use std::ops::Range;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use tierline_datapath::io::change::How;
use tierline_format::Failure;
pub use tierline_format::address::BlockSet;
use tierline_policies::reservation::{Notices, REGISTRANTS_MAX, Reservations};
use tierline_reactor::device::IoError;
use uuid::Uuid;

use crate::replication::Note;
use crate::{BLOCK, CHUNK};

/// The name that TLS negotiates.
pub const PROTOCOL: &[u8] = b"tierline-peer/1";
pub const FRAME_BYTES_MAX: usize = CHUNK as usize + 4096;
/// The most [`Request::cost`] that a cache has in flight.
pub const WINDOW: u32 = 64 << 20;
const REQUEST_COST_MIN: u64 = 64 << 10;
/// In one message.
pub const RANGES_MAX: usize = 16_384;
/// No volume has more.
const BLOCKS_MAX: u64 = 1 << 38;
const NAME_BYTES_MAX: usize = 256;

/// What a node that has connected says first.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Greeting {
    Join {
        secret: [u8; 32],
        name: String,
    },
    Describe {
        name: String,
    },
    /// After the answer, the connection carries [`Message`]s.
    Attach {
        volume: Uuid,
        cache: Uuid,
        name: String,
    },
    /// The cache has been deleted.
    Leave {
        volume: Uuid,
        cache: Uuid,
    },
    /// Replace the volume's reservations, if they are as expected.
    Reserve {
        volume: Uuid,
        expected: Reservations,
        new: Reservations,
        notices: Notices,
    },
    /// After the answer, the connection carries [`Note`]s. Release 0.1 hangs up on it.
    Replicate,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Done,
    Refused(String),
    /// The volumes that the node may now cache.
    Joined(Vec<String>),
    Described {
        uuid: Uuid,
        size_bytes: u64,
        sector_bytes: u32,
        is_snapshot: bool,
        read_only: bool,
    },
    /// They were not as expected, but these.
    Reservations(Reservations),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    // From the cache.
    /// The first of a session: it holds no other blocks than these.
    Holdings(Vec<Range<u64>>),
    /// Only the cache knows what its time means.
    Beat(Duration),
    Request(u64, Request),
    /// It has durably dropped what was recalled, or has put the news in force.
    Done(u64),
    /// It has given up its lease.
    Release,

    // From the origin.
    Lease {
        beat: Duration,
        length: Duration,
        is_granted: bool,
    },
    Reply(u64, Result<Reply, Refusal>),
    Recall(u64, Vec<Range<u64>>),
    News(u64, News),
    /// It will not be let in again, and should give up its lease.
    Dismiss,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// It comes with a delegation of the blocks.
    Fetch {
        chunk: u64,
        wanted: BlockSet,
    },
    /// The cache has dropped the blocks. A write's whole blocks are delegated to it again.
    Change {
        how: How,
        offset: u64,
        len: u64,
        is_sequential: bool,
        /// To compare and write, what is expected follows.
        #[serde(with = "serde_bytes")]
        data: Vec<u8>,
    },
    Extent {
        offset: u64,
    },
}

impl Request {
    pub fn cost(&self) -> u32 {
        let bytes = match self {
            Self::Fetch { wanted, .. } => wanted.count() * BLOCK,
            Self::Change { data, .. } => data.len() as u64,
            Self::Extent { .. } => 0,
        };
        bytes.max(REQUEST_COST_MIN) as u32
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    /// The other blocks that were wanted are unallocated.
    Blocks {
        written: BlockSet,
        #[serde(with = "serde_bytes")]
        data: Vec<u8>,
    },
    Changed,
    Extent {
        end: u64,
        is_written: bool,
    },
}

/// Why a request failed at the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Refusal {
    NoSpace,
    Damaged,
    Range,
    ReadOnly,
    Miscompare(u32),
    Unavailable,
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::NoSpace => Self::NoSpace,
            Failure::Device(_) | Failure::Checksum => Self::Damaged,
            Failure::Range => Self::Range,
            Failure::ReadOnly => Self::ReadOnly,
            Failure::Miscompare(offset) => Self::Miscompare(offset),
            Failure::Disconnected | Failure::Interrupted | Failure::Gone => Self::Unavailable,
        }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NoSpace => Self::NoSpace,
            Refusal::Damaged => IoError::IO.into(),
            Refusal::Range => Self::Range,
            Refusal::ReadOnly => Self::ReadOnly,
            Refusal::Miscompare(offset) => Self::Miscompare(offset),
            Refusal::Unavailable => Self::Disconnected,
        }
    }
}

/// What caches have to follow of their origin, besides its data.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct News {
    pub size_bytes: u64,
    pub reservations: Reservations,
    pub notices: Notices,
}

/// A value that a frame can hold.
pub trait Framed: Serialize + DeserializeOwned {
    /// Whether it is within the protocol's limits, on which whoever gets it relies.
    fn is_sound(&self) -> bool;
}

fn are_sound(reservations: &Reservations, notices: &Notices) -> bool {
    let holder = reservations.held.iter().flat_map(|held| &held.holder);
    let ports = reservations.registrants.iter().map(|it| &it.port).chain(notices.iter().map(|it| &it.0));
    reservations.registrants.len().max(notices.len()) <= REGISTRANTS_MAX
        && ports.chain(holder).all(|port| port.len() <= NAME_BYTES_MAX)
}

impl Framed for Greeting {
    fn is_sound(&self) -> bool {
        match self {
            Self::Join { name, .. } | Self::Describe { name } | Self::Attach { name, .. } => {
                name.len() <= NAME_BYTES_MAX && !name.contains(char::is_control)
            }
            Self::Leave { .. } | Self::Replicate => true,
            Self::Reserve { new, notices, .. } => are_sound(new, notices),
        }
    }
}

impl Framed for Answer {
    fn is_sound(&self) -> bool {
        match self {
            Self::Refused(reason) => reason.len() <= 4096 && !reason.contains(char::is_control),
            Self::Joined(names) => {
                names.iter().all(|name| name.len() <= NAME_BYTES_MAX && !name.contains(char::is_control))
            }
            Self::Reservations(reservations) => are_sound(reservations, &Vec::new()),
            Self::Done | Self::Described { .. } => true,
        }
    }
}

impl Framed for Message {
    fn is_sound(&self) -> bool {
        const TIME_MAX: Duration = Duration::from_nanos(u64::MAX / 4);
        match self {
            Self::Holdings(ranges) | Self::Recall(_, ranges) => {
                ranges.len() <= RANGES_MAX
                    && ranges.iter().all(|it| it.start < it.end && it.end <= BLOCKS_MAX)
            }
            Self::Request(_, Request::Fetch { chunk, wanted }) => {
                *chunk < BLOCKS_MAX * BLOCK / CHUNK && !wanted.is_empty()
            }
            Self::Request(_, Request::Change { how, offset, len, data, .. }) => {
                let copies = match how {
                    How::Discard => 0,
                    How::Write | How::SetBits => 1,
                    How::CompareAndWrite => 2,
                };
                *offset.max(len) <= BLOCKS_MAX * BLOCK && *len > 0 && data.len() as u64 == len * copies
            }
            Self::Reply(_, Ok(Reply::Blocks { written, data })) => {
                data.len() as u64 == written.count() * BLOCK
            }
            Self::Lease { beat, length, .. } => *beat.max(length) < TIME_MAX,
            Self::News(_, news) => are_sound(&news.reservations, &news.notices),
            _ => true,
        }
    }
}

/// Appends a frame.
pub fn encode(value: &impl Framed, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend([0; 4]);
    *out = postcard::to_extend(value, std::mem::take(out)).expect("these types encode, and a vector grows");
    let len = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&len.to_le_bytes());
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the peer sent what the protocol does not allow")]
pub struct Malformed;

/// Takes a frame off the front of `input`, if all of it has come.
pub fn decode<T: Framed>(input: &mut &[u8]) -> Result<Option<T>, Malformed> {
    let Some((len, rest)) = input.split_first_chunk() else { return Ok(None) };
    let len =
        Some(u32::from_le_bytes(*len) as usize).filter(|len| *len <= FRAME_BYTES_MAX).ok_or(Malformed)?;
    let Some((frame, rest)) = rest.split_at_checked(len) else { return Ok(None) };
    *input = rest;
    match postcard::take_from_bytes::<T>(frame) {
        Ok((value, [])) if value.is_sound() => Ok(Some(value)),
        _ => Err(Malformed),
    }
}

/// Decodes arbitrary bytes as each kind of frame, for fuzzing.
///
/// # Panics
/// If a value does not come back from its own encoding.
pub fn exercise(input: &[u8]) {
    fn each<T: Framed + PartialEq>(mut input: &[u8]) {
        while let Ok(Some(value)) = decode::<T>(&mut input) {
            let mut again = Vec::new();
            encode(&value, &mut again);
            assert!(decode(&mut &again[..]) == Ok(Some(value)));
        }
    }
    for input in [input, &[&(input.len() as u32).to_le_bytes(), input].concat()] {
        each::<Greeting>(input);
        each::<Answer>(input);
        each::<Message>(input);
        each::<Note>(input);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(message: &Message) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode(message, &mut bytes);
        bytes
    }

    #[test]
    fn encoding_is_that_of_the_first_version() {
        let change =
            Request::Change { how: How::SetBits, offset: 512, len: 1, is_sequential: true, data: vec![9] };
        assert_eq!(encoded(&Message::Request(7, change)), [10, 0, 0, 0, 2, 7, 1, 1, 0x80, 4, 1, 1, 1, 9]);
        assert_eq!(encoded(&Message::Recall(1, vec![2..3, 5..6])), [7, 0, 0, 0, 7, 1, 2, 2, 3, 5, 6]);
        assert_eq!(encoded(&Message::Dismiss), [1, 0, 0, 0, 9]);
    }

    #[test]
    fn frame_beyond_a_limit_is_refused_and_a_partial_one_waits() {
        let change = |offset, len| Request::Change {
            how: How::Write,
            offset,
            len,
            is_sequential: false,
            data: vec![0; 512],
        };
        for unsound in [
            Message::Request(0, change(0, 1024)),
            Message::Request(0, change(u64::MAX, 512)),
            Message::Request(0, Request::Fetch { chunk: u64::MAX, wanted: BlockSet::ALL }),
            Message::Reply(0, Ok(Reply::Blocks { written: BlockSet::ALL, data: Vec::new() })),
            Message::Holdings(vec![0..1; RANGES_MAX + 1]),
            Message::Lease { beat: Duration::ZERO, length: Duration::MAX, is_granted: true },
        ] {
            assert_eq!(decode::<Message>(&mut &encoded(&unsound)[..]), Err(Malformed));
        }
        assert_eq!(decode::<Message>(&mut &[0xff; 4][..]), Err(Malformed));
        let sound = encoded(&Message::Request(0, change(0, 512)));
        assert!((0..sound.len()).all(|len| decode::<Message>(&mut &sound[..len]) == Ok(None)));
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            exercise(&(0..rng.usize(..24)).map(|_| rng.u8(..10)).collect::<Vec<_>>());
        }
    }
}
