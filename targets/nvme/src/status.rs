use tierline_target::Fault;

/// A completion's status code type and status code (NVMe 4.6.1).
#[derive(Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{} (NVMe status {:#05x})", self.name(), self.0)]
pub struct Status(pub u16);

macro_rules! statuses {
    ($($name:ident = $code:literal,)*) => {
        impl Status {
            $(pub const $name: Self = Self($code);)*

            fn name(self) -> String {
                let name = match self.0 {
                    $($code => stringify!($name),)*
                    _ => "ERROR",
                };
                name.to_ascii_lowercase().replace('_', " ")
            }
        }
    };
}

statuses! {
    SUCCESS = 0x000,
    INVALID_OPCODE = 0x001,
    INVALID_FIELD = 0x002,
    INTERNAL_ERROR = 0x006,
    ABORTED = 0x007,
    FUSED_COMMAND_FAILED = 0x009,
    FUSED_COMMAND_MISSING = 0x00a,
    INVALID_NAMESPACE = 0x00b,
    SEQUENCE_ERROR = 0x00c,
    SGL_LENGTH_INVALID = 0x00f,
    SGL_TYPE_INVALID = 0x011,
    ATOMIC_UNIT_EXCEEDED = 0x014,
    SGL_OFFSET_INVALID = 0x016,
    HOST_ID_INCONSISTENT = 0x018,
    WRITE_PROTECTED = 0x020,
    TRANSIENT_TRANSPORT_ERROR = 0x022,
    LBA_OUT_OF_RANGE = 0x080,
    CAPACITY_EXCEEDED = 0x081,
    NAMESPACE_NOT_READY = 0x082,
    RESERVATION_CONFLICT = 0x083,
    EVENT_LIMIT_EXCEEDED = 0x105,
    INVALID_LOG_PAGE = 0x109,
    FEATURE_NOT_SAVEABLE = 0x10d,
    FEATURE_NOT_CHANGEABLE = 0x10e,
    CONNECT_INCOMPATIBLE_FORMAT = 0x180,
    CONNECT_CONTROLLER_BUSY = 0x181,
    CONNECT_INVALID_PARAMETERS = 0x182,
    COMMAND_SIZE_LIMIT_EXCEEDED = 0x183,
    CONNECT_INVALID_HOST = 0x184,
    AUTHENTICATION_REQUIRED = 0x191,
    WRITE_FAULT = 0x280,
    UNRECOVERED_READ_ERROR = 0x281,
    COMPARE_FAILURE = 0x285,
    PATH_INACCESSIBLE = 0x302,
}

impl From<Fault> for Status {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::NoSpace => Self::CAPACITY_EXCEEDED,
            Fault::Unreadable => Self::UNRECOVERED_READ_ERROR,
            Fault::Unwritable => Self::WRITE_FAULT,
            Fault::Range => Self::LBA_OUT_OF_RANGE,
            Fault::Miscompare(_) => Self::COMPARE_FAILURE,
            Fault::Reserved => Self::RESERVATION_CONFLICT,
            Fault::ReadOnly => Self::WRITE_PROTECTED,
            Fault::Disconnected => Self::NAMESPACE_NOT_READY,
            Fault::Removed => Self::INVALID_NAMESPACE,
            Fault::Gone => Self::ABORTED,
        }
    }
}

impl Status {
    /// The completion's status field, with Do Not Retry set unless trying again could help.
    pub fn field(self) -> u16 {
        let may_retry = [
            Self::SUCCESS,
            Self::INTERNAL_ERROR,
            Self::ABORTED,
            Self::TRANSIENT_TRANSPORT_ERROR,
            Self::CONNECT_CONTROLLER_BUSY,
            Self::PATH_INACCESSIBLE,
        ];
        self.0 << 1 | u16::from(!may_retry.contains(&self)) << 15
    }

    pub fn from_field(field: u16) -> Self {
        Self(field >> 1 & 0x7ff)
    }
}

impl std::fmt::Debug for Status {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, formatter)
    }
}
