//! NVMe/TCP over TLS. A handshake takes locks and up to milliseconds, so management does it. The records are then
//! encrypted on the connection's reactor.

mod handshake;
mod records;

pub use self::handshake::{Opening, open};
pub use self::records::Encrypted;
