//! The daemon's log. A thread of its own writes it, so a stalled reader of standard error cannot stall a
//! reactor; lines beyond its backlog are dropped.

use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::prelude::*;

const BACKLOG_LINES: usize = 8192;

/// Events reach the event log at any `level`. What is queued is written when the result is dropped.
pub fn start(level: Level) -> WorkerGuard {
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(BACKLOG_LINES)
        .thread_name("log")
        .finish(std::io::stderr());
    tracing_subscriber::fmt()
        .with_max_level(level.max(Level::INFO))
        .with_target(false)
        .with_ansi(false)
        .with_writer(writer.with_max_level(level))
        .finish()
        .with(tierline_control::events::Recorder)
        .init();
    guard
}
