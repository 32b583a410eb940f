//! The `tierline` binary. It only joins the other crates: the command line, the control plane, the API and a runtime.
#![forbid(unsafe_code)]

pub mod cli;
pub mod daemon;
pub mod runtime;

/// The HTTP API.
pub mod api {
    pub use tierline_api::document;
    pub use tierline_api_types as types;
}
