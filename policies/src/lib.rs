//! The decisions of the cache, and of who may use a volume. Nothing here does I/O or reads a clock.
#![forbid(unsafe_code)]

pub mod access;
pub mod caching;
pub mod dirty;
pub mod reservation;
pub mod stream;
pub mod temperature;

use serde::{Deserialize, Serialize};

/// How a pool's SSD cache chooses what to keep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Algorithm {
    /// See [`temperature`].
    #[default]
    Temperature,
}

impl std::fmt::Display for Algorithm {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(match self {
            Self::Temperature => "temperature",
        })
    }
}

impl std::str::FromStr for Algorithm {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name.trim().to_ascii_lowercase().as_str() {
            "temperature" => Ok(Self::Temperature),
            _ => Err("the only cache algorithm is `temperature`"),
        }
    }
}
