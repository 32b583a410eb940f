//! The two pages of a device that say which node has its pool.

use tierline_reactor::Buffer;
use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::address::BLOCK_BYTES;
use crate::label::{get_with_crc, put_with_crc};

/// Written only by a node that is opening the pool.
pub const CLAIM_OFFSET: u64 = BLOCK_BYTES as u64;
/// Written only by a node that has claimed the pool. It follows the claim.
pub const HEARTBEAT_OFFSET: u64 = CLAIM_OFFSET + BLOCK_BYTES as u64;

const MAGIC: [u8; 12] = *b"tierline-own";
const RELEASED: u32 = 1;

/// Tells a node from the others that see its devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The same across restarts and reboots.
    pub node: Uuid,
    /// Shared only by processes of which no two can be alive at once.
    pub session: [u8; 32],
    name: [u8; 64],
}

impl Identity {
    /// `name` is for messages, and is cut to 64 bytes.
    pub fn new(node: Uuid, session: [u8; 32], name: &str) -> Self {
        Self { node, session, name: std::array::from_fn(|at| name.as_bytes().get(at).copied().unwrap_or(0)) }
    }

    pub fn name(&self) -> String {
        String::from_utf8_lossy(&self.name).trim_end_matches('\0').into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub author: Identity,
    /// Makes each mark differ from the last.
    pub count: u64,
    pub released: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Page {
    Blank,
    Damaged,
    Marked(Mark),
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawMark {
    crc: U32,
    magic: [u8; 12],
    node: [u8; 16],
    session: [u8; 32],
    count: U64,
    flags: U32,
    name: [u8; 64],
}

impl Mark {
    pub fn encode_into(&self, page: &mut [u8]) {
        let raw = RawMark {
            crc: 0.into(),
            magic: MAGIC,
            node: self.author.node.into_bytes(),
            session: self.author.session,
            count: self.count.into(),
            flags: (if self.released { RELEASED } else { 0 }).into(),
            name: self.author.name,
        };
        page.fill(0);
        put_with_crc(&raw, page);
    }

    pub fn encode(&self) -> Buffer {
        let mut page = Buffer::recycled(BLOCK_BYTES);
        self.encode_into(&mut page);
        page
    }
}

impl Page {
    pub fn decode(page: &[u8]) -> Self {
        match get_with_crc::<RawMark>(page).filter(|raw| raw.magic == MAGIC) {
            Some(RawMark { node, session, count, flags, name, .. }) => Self::Marked(Mark {
                author: Identity { node: Uuid::from_bytes(node), session, name },
                count: count.get(),
                released: flags.get() & RELEASED != 0,
            }),
            None if page.iter().all(|byte| *byte == 0) => Self::Blank,
            None => Self::Damaged,
        }
    }

    pub fn author(&self) -> Option<&Identity> {
        if let Self::Marked(mark) = self { Some(&mark.author) } else { None }
    }
}
