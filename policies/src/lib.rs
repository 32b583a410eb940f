//! The decisions of the caches and the tiers, and of who may use a volume. Nothing here does I/O or reads a clock.
#![forbid(unsafe_code)]

pub mod access;
pub mod caching;
pub mod cleaning;
pub mod dirty;
pub mod eviction;
pub mod node_cache;
mod recent;
pub mod remote;
pub mod reservation;
pub mod runs;
pub mod settings;
pub mod shares;
pub mod sizing;
pub mod staging;
pub mod stream;
pub mod throttle;
pub mod tiering;
pub mod timetable;

pub use eviction::Algorithm;

const BLOCK_BYTES: u64 = 4096;

/// Describes a type to the API as one of these names.
macro_rules! schema_of_names {
    ($type:ident, $names:expr) => {
        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "type": "string", "enum": Vec::from_iter($names.map(|it| it.to_string())) })
            }
        }
    };
}
use schema_of_names;

/// Spreads a number over all 64 bits. This is SplitMix64's output function.
fn hash(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// A place below `count`, from the upper half of a hash.
fn place(hash: u64, count: usize) -> usize {
    (((hash >> 32) * count as u64) >> 32) as usize
}
