//! The header that every PDU starts with (11.2).

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub mod opcode {
    pub const NOP_OUT: u8 = 0x00;
    pub const COMMAND: u8 = 0x01;
    pub const MANAGE: u8 = 0x02;
    pub const LOGIN: u8 = 0x03;
    pub const TEXT: u8 = 0x04;
    pub const DATA_OUT: u8 = 0x05;
    pub const LOGOUT: u8 = 0x06;

    pub const NOP_IN: u8 = 0x20;
    pub const RESPONSE: u8 = 0x21;
    pub const MANAGE_RESPONSE: u8 = 0x22;
    pub const LOGIN_RESPONSE: u8 = 0x23;
    pub const TEXT_RESPONSE: u8 = 0x24;
    pub const DATA_IN: u8 = 0x25;
    pub const LOGOUT_RESPONSE: u8 = 0x26;
    pub const READY_TO_TRANSFER: u8 = 0x31;
    pub const REJECT: u8 = 0x3f;

    /// Added to a request's: it takes no place in the command window.
    pub const IMMEDIATE: u8 = 0x40;
}

pub mod flag {
    /// In a login: go on to the next stage.
    pub const FINAL: u8 = 0x80;
    /// In a login or text PDU: the text goes on in the next.
    pub const CONTINUE: u8 = 0x40;
    pub const READ: u8 = 0x40;
    pub const WRITE: u8 = 0x20;
    pub const OVERFLOW: u8 = 0x04;
    pub const UNDERFLOW: u8 = 0x02;
    /// In Data-In: no response follows.
    pub const STATUS: u8 = 0x01;
}

pub const NO_TAG: U32 = U32::MAX_VALUE;
pub const HEADER_BYTES: usize = size_of::<Header>();
pub const DIGEST_BYTES: usize = 4;

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Header {
    pub opcode: u8,
    pub flags: u8,
    /// Or the reason of a reject.
    pub response: u8,
    /// Or a login's lowest version.
    pub status: u8,
    /// Of additional headers, in four bytes.
    pub additional_len: u8,
    pub data_len: [u8; 3],
    /// A login has the initiator's and the target's session identifiers here.
    pub lun: U64,
    pub task: U32,
    /// The target transfer tag. A command has its expected length here, and an abort its victim's tag.
    pub transfer: U32,
    /// CmdSN or StatSN.
    pub sequence: U32,
    /// ExpStatSN or ExpCmdSN.
    pub expected: U32,
    /// MaxCmdSN. A command's CDB starts here, and an abort has its victim's CmdSN.
    pub window_end: U32,
    /// DataSN or R2TSN. A login's response has its status in the high half.
    pub data_sequence: U32,
    pub offset: U32,
    /// The residual, or how much an R2T asks for.
    pub count: U32,
}

impl Header {
    /// The start of the answer to a request.
    pub fn answering(request: &Self, opcode: u8) -> Self {
        Self { opcode, flags: flag::FINAL, task: request.task, ..Self::default() }
    }

    pub fn kind(&self) -> u8 {
        self.opcode & 0x3f
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn data_bytes(&self) -> usize {
        let [high, middle, low] = self.data_len;
        u32::from_be_bytes([0, high, middle, low]) as usize
    }

    pub fn cdb(&self) -> [u8; 16] {
        zerocopy::transmute!([self.window_end, self.data_sequence, self.offset, self.count])
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

/// What follows data, up to a multiple of four bytes.
pub fn padding_for(data_len: usize) -> &'static [u8] {
    &[0; 3][..data_len.wrapping_neg() % 4]
}

/// What ends a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fatal {
    #[error("a header digest is wrong")]
    HeaderDigest,
    #[error("a data digest is wrong")]
    DataDigest,
    #[error("a PDU has more data than is allowed")]
    TooLong,
    #[error("it sent a command before it had logged in")]
    NotLoggedIn,
    #[error("a PDU came out of sequence")]
    Sequence,
    #[error("the host did not log in, or finish its discovery, in time")]
    Timeout,
}

const _: () = assert!(HEADER_BYTES == 48);
