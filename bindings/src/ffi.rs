//! SPDK's C interface, generated from its installed headers.
#![allow(
    clippy::all,
    clippy::undocumented_unsafe_blocks,
    nonstandard_style,
    unsafe_op_in_unsafe_fn,
    unnecessary_transmutes
)]

include!(concat!(env!("OUT_DIR"), "/spdk.rs"));

const _: () = assert!(SPDK_VERSION_MAJOR == 26 && SPDK_VERSION_MINOR == 5, "tierline needs SPDK v26.05");
