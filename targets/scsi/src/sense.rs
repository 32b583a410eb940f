//! How a command fails (SPC-4 4.5).

use tierline_target::{Attention, Fault};

use crate::wire::Data;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    pub key: u8,
    /// The additional sense code and its qualifier.
    pub code: u16,
    information: Option<u32>,
    /// The byte of the CDB that is at fault.
    pointer: Option<u8>,
}

macro_rules! senses {
    ($($name:ident = $key:literal / $code:literal,)*) => {
        impl Sense {
            $(pub const $name: Self = Self::new($key, $code);)*
        }
    };
}

senses! {
    NONE = 0x0 / 0x0000,
    PORT_IN_STANDBY = 0x2 / 0x040b,
    WRITE_ERROR = 0x3 / 0x0c00,
    UNRECOVERED_READ_ERROR = 0x3 / 0x1100,
    INVALID_FIELD_IN_COMMAND_UNIT = 0x5 / 0x0e03,
    PARAMETER_LIST_LENGTH_ERROR = 0x5 / 0x1a00,
    INVALID_OPCODE = 0x5 / 0x2000,
    LBA_OUT_OF_RANGE = 0x5 / 0x2100,
    UNIT_NOT_SUPPORTED = 0x5 / 0x2500,
    INVALID_PARAMETER = 0x5 / 0x2600,
    INVALID_RELEASE = 0x5 / 0x2604,
    TOO_MANY_TARGETS = 0x5 / 0x2606,
    UNSUPPORTED_TARGET = 0x5 / 0x2607,
    TOO_MANY_SEGMENTS = 0x5 / 0x2608,
    UNSUPPORTED_SEGMENT = 0x5 / 0x2609,
    SAVING_NOT_SUPPORTED = 0x5 / 0x3900,
    TOO_MANY_REGISTRATIONS = 0x5 / 0x5504,
    ACCESS_STATE_CHANGED = 0x6 / 0x2a06,
    UNITS_CHANGED = 0x6 / 0x3f0e,
    WRITE_PROTECTED = 0x7 / 0x2700,
    SPACE_ALLOCATION_FAILED = 0x7 / 0x2707,
    COPY_ABORTED = 0xa / 0x0000,
    COPY_TARGET_UNREACHABLE = 0xa / 0x0804,
    COPY_TARGET_NOT_HERE = 0xa / 0x0d02,
    COMMUNICATION_FAILURE = 0xb / 0x0800,
    DATA_LOST_IN_TRANSIT = 0xb / 0x4705,
}

impl Sense {
    const fn new(key: u8, code: u16) -> Self {
        Self { key, code, information: None, pointer: None }
    }

    pub const fn invalid_field(byte: u8) -> Self {
        Self { pointer: Some(byte), ..Self::new(0x5, 0x2400) }
    }

    pub fn encode(self, as_descriptors: bool) -> Vec<u8> {
        const VALID: u8 = 0x80;
        const IN_CDB: u8 = 0x40;
        let specific = self.pointer.map(|byte| [VALID | IN_CDB, 0, byte]);
        if as_descriptors {
            let information =
                self.information.map(|value| Data::of(&[0, 10, VALID, 0]).number(8, value.into()).0);
            let specific = specific.map(|specific| Data::of(&[2, 6, 0, 0]).bytes(&specific).padded(8, 0).0);
            let descriptors: Vec<_> = information.into_iter().chain(specific).flatten().collect();
            return Data::of(&[0x72, self.key])
                .number(2, self.code.into())
                .padded(7, 0)
                .counted(1, &descriptors)
                .0;
        }
        let start = Data::of(&[0x70 | self.information.map_or(0, |_| VALID), 0, self.key]);
        let rest =
            Data::of(&[0; 4]).number(2, self.code.into()).bytes(&[0]).bytes(&specific.unwrap_or_default());
        start.number(4, self.information.unwrap_or(0).into()).counted(1, &rest.0).0
    }
}

impl From<Attention> for Sense {
    fn from(attention: Attention) -> Self {
        let code = match attention {
            Attention::Arrived => 0x2900,
            Attention::Reset => 0x2903,
            Attention::TasksCleared => 0x2f00,
            Attention::RegistrationPreempted => 0x2a05,
            Attention::ReservationCleared => 0x2a03,
            Attention::ReservationReleased => 0x2a04,
            Attention::Grown => 0x2a09,
            Attention::ModesChanged => 0x2a01,
        };
        Self::new(0x6, code)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Check(Sense),
    Conflict,
    /// By another host.
    Aborted,
    /// See [`Fault::Gone`].
    Gone,
}

impl Failure {
    /// SAM-5 5.3.
    pub fn status(self) -> u8 {
        match self {
            Self::Check(_) => 0x02,
            Self::Conflict => 0x18,
            Self::Aborted | Self::Gone => 0x40,
        }
    }
}

impl From<Sense> for Failure {
    fn from(sense: Sense) -> Self {
        Self::Check(sense)
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Check(match fault {
            Fault::NoSpace => Sense::SPACE_ALLOCATION_FAILED,
            Fault::Unreadable => Sense::UNRECOVERED_READ_ERROR,
            Fault::Unwritable => Sense::WRITE_ERROR,
            Fault::Range => Sense::LBA_OUT_OF_RANGE,
            Fault::Miscompare(offset) => Sense { information: Some(offset), ..Sense::new(0xe, 0x1d00) },
            Fault::ReadOnly => Sense::WRITE_PROTECTED,
            Fault::Disconnected => Sense::COMMUNICATION_FAILURE,
            Fault::Removed => Sense::UNIT_NOT_SUPPORTED,
            Fault::Reserved => return Self::Conflict,
            Fault::Gone => return Self::Gone,
        })
    }
}
