//! The PDUs of NVMe/TCP (NVMe/TCP 3.6).

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::command::{Command, Completion};

pub const FLAG_HEADER_DIGEST: u8 = 1;
pub const FLAG_DATA_DIGEST: u8 = 2;
pub const FLAG_LAST: u8 = 4;
/// On C2HData: the command succeeded, and no response follows.
pub const FLAG_SUCCESS: u8 = 8;

pub const DIGEST_BYTES: usize = 4;
pub const HEADER_BYTES_MAX: usize = 128;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct CommonHeader {
    pub kind: u8,
    pub flags: u8,
    pub header_len: u8,
    pub data_offset: u8,
    pub pdu_len: U32,
}

/// ICReq and ICResp.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Initialize {
    pub version: U16,
    /// Data sent to this side starts at a multiple of this many dwords, plus one.
    pub alignment: u8,
    pub digests: u8,
    /// From the host, its limit on R2Ts for a command. From the controller, its limit on H2CData.
    pub limit: U32,
    pub reserved: [u8; 112],
}

impl Initialize {
    pub fn new(digests: Digests, limit: u32) -> Self {
        Self {
            digests: u8::from(digests.header) | u8::from(digests.data) << 1,
            limit: limit.into(),
            ..Self::new_zeroed()
        }
    }

    pub fn digests(&self) -> Digests {
        Digests { header: self.digests & 1 != 0, data: self.digests & 2 != 0 }
    }
}

/// H2CTermReq and C2HTermReq.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Terminate {
    pub status: U16,
    pub information: U32,
    pub reserved: [u8; 10],
}

/// H2CData, C2HData and R2T.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Transfer {
    pub command: U16,
    pub tag: U16,
    pub offset: U32,
    pub len: U32,
    pub reserved: [u8; 4],
}

macro_rules! pdus {
    ($($name:ident($header:ty) = $kind:literal,)*) => {
        /// A PDU's header, after the common part.
        #[derive(Clone, Copy, Debug)]
        pub enum Pdu {
            $($name($header),)*
        }

        impl Pdu {
            /// The whole length of the header of a kind of PDU, if there is such a kind.
            pub fn header_len(kind: u8) -> Option<usize> {
                match kind {
                    $($kind => Some(size_of::<CommonHeader>() + size_of::<$header>()),)*
                    _ => None,
                }
            }

            pub fn decode(kind: u8, bytes: &[u8]) -> Option<Self> {
                match kind {
                    $($kind => <$header>::read_from_bytes(bytes).ok().map(Self::$name),)*
                    _ => None,
                }
            }

            pub fn encode(&self) -> (u8, &[u8]) {
                match self {
                    $(Self::$name(header) => ($kind, header.as_bytes()),)*
                }
            }
        }
    };
}

pdus! {
    InitializeRequest(Initialize) = 0,
    InitializeResponse(Initialize) = 1,
    HostTerminate(Terminate) = 2,
    ControllerTerminate(Terminate) = 3,
    Command(Command) = 4,
    Response(Completion) = 5,
    HostData(Transfer) = 6,
    ControllerData(Transfer) = 7,
    ReadyToTransfer(Transfer) = 9,
}

/// Whether a kind of PDU carries the connection's digests. Those that open and end it do not.
pub fn has_digests(kind: u8) -> bool {
    kind > 3
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

/// What ends a connection (NVMe/TCP 3.5.1). A field is named by its offset in the PDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fatal {
    #[error("a PDU has an invalid field at byte {0}")]
    InvalidField(u32),
    #[error("a PDU came out of sequence")]
    Sequence,
    #[error("a header digest is wrong")]
    HeaderDigest(u32),
    #[error("data lies outside what was asked for")]
    OutOfRange,
    #[error("a PDU has more data than is allowed")]
    LimitExceeded,
    #[error("the parameter at byte {0} is not supported")]
    Unsupported(u32),
    #[error("the peer ended the connection with status {0}")]
    Terminated(u16),
    #[error("the host did not connect in time")]
    ConnectTimeout,
    #[error("the host sent no keep-alive in time")]
    KeepAliveTimeout,
    #[error("the controller was reset or removed")]
    ControllerGone,
    #[error("the host was refused")]
    Refused,
}

impl Fatal {
    /// What to tell the peer, if this is its fault.
    pub fn report(self) -> Option<Terminate> {
        let (status, information): (u16, u32) = match self {
            Self::InvalidField(offset) => (1, offset),
            Self::Sequence => (2, 0),
            Self::HeaderDigest(digest) => (3, digest),
            Self::OutOfRange => (4, 0),
            Self::LimitExceeded => (5, 0),
            Self::Unsupported(offset) => (6, offset),
            _ => return None,
        };
        Some(Terminate { status: status.into(), information: information.into(), ..Terminate::default() })
    }
}
