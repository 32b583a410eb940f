//! Whose request the running code carries out, and what that client is to be told besides the answer.
//!
//! An error tells a client that nothing has changed. So what goes wrong once a change is decided, such as tidying up
//! after it, is a warning.

use std::fmt::Display;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use tracing::{Instrument, Span};

use crate::lock;

tokio::task_local! {
    static CURRENT: Arc<Request>;
}

#[derive(Default)]
pub struct Request {
    /// The name of its token.
    by: Option<String>,
    has_event: AtomicBool,
    warnings: Mutex<Vec<String>>,
}

impl Request {
    pub fn new(by: Option<String>) -> Arc<Self> {
        Arc::new(Self { by, ..Self::default() })
    }

    pub(crate) fn current() -> Option<Arc<Self>> {
        CURRENT.try_with(Arc::clone).ok()
    }

    /// Makes the events and the warnings of `work` this request's, on whichever thread it runs.
    pub fn scope<F: Future>(self: &Arc<Self>, work: F) -> impl Future<Output = F::Output> + use<F> {
        let span = self.by.as_ref().map_or_else(Span::none, |token| tracing::info_span!("api", token));
        CURRENT.scope(self.clone(), work.instrument(span))
    }

    /// Returns whom the event names.
    pub(crate) fn note_event(&self) -> Option<String> {
        self.has_event.store(true, Relaxed);
        self.by.clone()
    }

    pub fn has_event(&self) -> bool {
        self.has_event.load(Relaxed)
    }

    pub fn warnings(&self) -> Vec<String> {
        lock(&self.warnings).clone()
    }
}

/// For a request that has found its work done, and so is not logged as a change.
pub(crate) fn note_no_change() {
    if let Some(request) = Request::current() {
        request.note_event();
    }
}

/// Logs it, and tells the client of the current request, if there is one.
pub(crate) fn warn(warning: impl Display) {
    tracing::warn!("{warning}");
    tell(warning);
}

/// For a warning that is logged as an event.
pub(crate) fn tell(warning: impl Display) {
    if let Some(request) = Request::current() {
        lock(&request.warnings).push(warning.to_string());
    }
}
