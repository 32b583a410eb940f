//! Commands and completions.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub mod opcode {
    pub const FABRICS: u8 = 0x7f;

    pub const GET_LOG_PAGE: u8 = 0x02;
    pub const IDENTIFY: u8 = 0x06;
    pub const ABORT: u8 = 0x08;
    pub const SET_FEATURES: u8 = 0x09;
    pub const GET_FEATURES: u8 = 0x0a;
    pub const ASYNC_EVENT_REQUEST: u8 = 0x0c;
    pub const KEEP_ALIVE: u8 = 0x18;

    pub const FLUSH: u8 = 0x00;
    pub const WRITE: u8 = 0x01;
    pub const READ: u8 = 0x02;
    pub const COMPARE: u8 = 0x05;
    pub const WRITE_ZEROES: u8 = 0x08;
    pub const DATASET_MANAGEMENT: u8 = 0x09;
    pub const RESERVATION_REGISTER: u8 = 0x0d;
    pub const RESERVATION_REPORT: u8 = 0x0e;
    pub const RESERVATION_ACQUIRE: u8 = 0x11;
    pub const RESERVATION_RELEASE: u8 = 0x15;
    pub const COPY: u8 = 0x19;
}

/// The types of fabrics command (NVMe-oF 3).
pub mod fabrics {
    pub const PROPERTY_SET: u8 = 0x00;
    pub const CONNECT: u8 = 0x01;
    pub const PROPERTY_GET: u8 = 0x04;
    pub const AUTHENTICATION_SEND: u8 = 0x05;
    pub const AUTHENTICATION_RECEIVE: u8 = 0x06;
}

/// Controller registers (NVMe 3.1).
pub mod property {
    pub const CAPABILITIES: u32 = 0x00;
    pub const VERSION: u32 = 0x08;
    pub const CONFIGURATION: u32 = 0x14;
    pub const STATUS: u32 = 0x1c;
}

pub mod feature {
    pub const VOLATILE_WRITE_CACHE: u8 = 0x06;
    pub const NUMBER_OF_QUEUES: u8 = 0x07;
    pub const ASYNC_EVENT_CONFIGURATION: u8 = 0x0b;
    pub const KEEP_ALIVE_TIMER: u8 = 0x0f;
    pub const HOST_IDENTIFIER: u8 = 0x81;
    pub const RESERVATION_NOTICE_MASK: u8 = 0x82;
    pub const RESERVATION_PERSISTENCE: u8 = 0x83;
}

/// In a command's flags.
pub mod fuse {
    pub const FIRST: u8 = 0b01;
    pub const SECOND: u8 = 0b10;
}

pub const LOG_DISCOVERY: u8 = 0x70;
pub const ALL_NAMESPACES: u32 = u32::MAX;
pub const ANY_CONTROLLER: u16 = 0xffff;
/// In dword 12 of a write.
pub const FORCE_UNIT_ACCESS: u32 = 1 << 30;
/// In dword 11 of Dataset Management.
pub const DEALLOCATE: u32 = 1 << 2;

/// An SGL descriptor (NVMe 4.4).
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Sgl {
    pub offset: U64,
    pub len: U32,
    pub reserved: [u8; 3],
    pub kind: u8,
}

impl Sgl {
    pub const IN_CAPSULE: u8 = 0x01;
    pub const TRANSPORT: u8 = 0x5a;
}

/// A submission queue entry (NVMe 4.2).
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Command {
    pub opcode: u8,
    pub flags: u8,
    pub id: U16,
    /// A fabrics command has its type in the low byte.
    pub namespace: U32,
    pub reserved: [u8; 16],
    pub sgl: Sgl,
    pub dword10: U32,
    pub dword11: U32,
    pub dword12: U32,
    pub dword13: U32,
    pub dword14: U32,
    pub dword15: U32,
}

impl Command {
    pub fn fabrics_type(&self) -> Option<u8> {
        (self.opcode == opcode::FABRICS).then_some(self.namespace.get() as u8)
    }

    pub fn fuse(&self) -> u8 {
        self.flags & (fuse::FIRST | fuse::SECOND)
    }

    /// The place of its namespace among the export's units.
    pub fn unit_number(&self) -> usize {
        (self.namespace.get() as usize).wrapping_sub(1)
    }

    /// Whether the host supplies the command's data. The opcode's lowest bit says so.
    pub fn sends_data(&self) -> bool {
        self.fabrics_type().unwrap_or(self.opcode) & 1 != 0
    }
}

pub fn quad(low: U32, high: U32) -> u64 {
    u64::from(high.get()) << 32 | u64::from(low.get())
}

/// A completion queue entry (NVMe 4.6).
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Completion {
    pub result: U64,
    pub queue_head: U16,
    pub queue: U16,
    pub id: U16,
    pub status: U16,
}

/// The data of a Connect command (NVMe-oF 3.3).
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct ConnectData {
    pub host_id: [u8; 16],
    pub controller: U16,
    pub reserved: [u8; 238],
    pub subsystem_nqn: [u8; 256],
    pub host_nqn: [u8; 256],
    pub reserved_end: [u8; 256],
}

/// A range of Dataset Management (NVMe 6.7).
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct DatasetRange {
    pub attributes: U32,
    pub sectors: U32,
    pub first: U64,
}

/// A source range of Copy, in format 0 (NVM Command Set 1.0, 3.2.2).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct SourceRange {
    pub reserved: [u8; 8],
    pub first: U64,
    pub sectors_less_one: U16,
    pub protection: [u8; 14],
}

/// Text in a fixed field, filled up with `padding`.
pub fn padded<const N: usize>(text: &str, padding: u8) -> [u8; N] {
    std::array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(padding))
}

/// The text of a field that is filled up with NULs or spaces.
pub fn unpadded(field: &[u8]) -> String {
    String::from_utf8_lossy(field.split(|byte| *byte == 0).next().unwrap_or_default())
        .trim_end_matches(' ')
        .into()
}

const _: () =
    assert!(size_of::<Command>() == 64 && size_of::<Completion>() == 16 && size_of::<ConnectData>() == 1024);
