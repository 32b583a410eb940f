//! Starting the runtime that the settings name.

mod uring;

pub use tierline_control::runtime::{Plan, Runtime, Started, Target};
#[cfg(feature = "spdk")]
pub use tierline_spdk_runtime as spdk;

pub async fn start(plan: Plan<'_>) -> anyhow::Result<Started> {
    match plan.settings.runtime.unwrap_or_default() {
        tierline_config::Runtime::Uring => uring::start(plan),
        #[cfg(feature = "spdk")]
        tierline_config::Runtime::Spdk => spdk::start(plan).await,
        #[cfg(not(feature = "spdk"))]
        tierline_config::Runtime::Spdk => anyhow::bail!(
            "this build has no SPDK runtime; install SPDK v26.05 with shared libraries where pkg-config finds it, \
             and build again with `make build` or `cargo build --features spdk`"
        ),
    }
}
