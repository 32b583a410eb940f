//! The command line, joined to the daemon.

use std::process::ExitCode;

use anyhow::Result;
use tierline_cli::Daemon;
use tierline_config::{LogLevel, Settings};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

pub fn main() -> ExitCode {
    tierline_cli::main(&Daemon { serve, openapi: tierline_api::document, has_spdk: cfg!(feature = "spdk") })
}

/// Runs the daemon as the whole process, until a signal stops it.
fn serve(settings: Settings, demo: bool) -> Result<()> {
    let level = match settings.log.unwrap_or_default() {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let _flush = crate::daemon::log::start(level);

    // One thread that has broken an invariant must not leave the others writing.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    crate::daemon::serve(settings, demo, async {
        match (signal(SignalKind::terminate()), signal(SignalKind::interrupt())) {
            (Ok(mut terminate), Ok(mut interrupt)) => {
                _ = futures::future::select(Box::pin(terminate.recv()), Box::pin(interrupt.recv())).await
            }
            (Err(error), _) | (_, Err(error)) => tracing::error!("cannot wait for signals: {error}"),
        }
    })
}
