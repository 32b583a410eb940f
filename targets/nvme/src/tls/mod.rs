//! The keys of TLS for NVMe/TCP (NVMe/TCP 3.6.1). The handshake and the records are for whoever owns the socket.
//!
//! An administrator gives a *configured* [`Key`]. Binding it to the host's NQN makes the *retained* key, and binding
//! that to the [`Identity`] that the host offers makes the key of the handshake.

mod identity;
mod key;

pub use self::identity::Identity;
pub use self::key::Key;
