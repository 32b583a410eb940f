//! The link between two nodes: TLS with pinned keys, the frames on it, and the token that pairs them.
#![forbid(unsafe_code)]

pub mod connection;
pub mod tls;
pub mod token;

pub use connection::Connection;
pub use tls::{Key, provider};
pub use token::{Token, secret_in_trial};
