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
    INVALID_NAMESPACE = 0x00b,
    SEQUENCE_ERROR = 0x00c,
    SGL_LENGTH_INVALID = 0x00f,
    SGL_TYPE_INVALID = 0x011,
    SGL_OFFSET_INVALID = 0x016,
    TRANSIENT_TRANSPORT_ERROR = 0x022,
    LBA_OUT_OF_RANGE = 0x080,
    CAPACITY_EXCEEDED = 0x081,
    EVENT_LIMIT_EXCEEDED = 0x105,
    INVALID_LOG_PAGE = 0x109,
    FEATURE_NOT_SAVEABLE = 0x10d,
    CONNECT_INCOMPATIBLE_FORMAT = 0x180,
    CONNECT_CONTROLLER_BUSY = 0x181,
    CONNECT_INVALID_PARAMETERS = 0x182,
    CONNECT_INVALID_HOST = 0x184,
    WRITE_FAULT = 0x280,
    UNRECOVERED_READ_ERROR = 0x281,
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
