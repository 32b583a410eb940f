//! What a client should know of a change that has been made all the same.
//!
//! An error tells a client that nothing has changed. So what goes wrong once a change is decided, such as tidying up
//! after it, is a warning in a header of the answer.

use std::cell::RefCell;
use std::fmt::Display;

use axum::http::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, utf8_percent_encode};

pub const HEADER: HeaderName = HeaderName::from_static("tierline-warning");
/// A proxy may join headers of one name with commas.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b',');

tokio::task_local! {
    static WARNINGS: RefCell<Vec<String>>;
}

/// Logs it, and tells the client whose request this task carries out, if there is one.
pub fn warn(warning: impl Display) {
    tracing::warn!("{warning}");
    let _ = WARNINGS.try_with(|warnings| warnings.borrow_mut().push(warning.to_string()));
}

/// Returns the warnings of `work` too, as values for [`HEADER`].
pub async fn collect<T>(work: impl Future<Output = T>) -> (T, Vec<HeaderValue>) {
    let work = async { (work.await, WARNINGS.with(RefCell::take)) };
    let (result, warnings) = WARNINGS.scope(RefCell::default(), work).await;
    let encode = |warning: &String| utf8_percent_encode(warning, ESCAPED).to_string().try_into().ok();
    (result, warnings.iter().filter_map(encode).collect())
}

pub fn decode(header: &HeaderValue) -> String {
    percent_decode(header.as_bytes()).decode_utf8_lossy().into()
}
