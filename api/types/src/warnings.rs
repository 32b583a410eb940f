//! The header that tells a client what went wrong after its change was decided.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode, utf8_percent_encode};

pub const HEADER: &str = "tierline-warning";
/// A proxy may join headers of one name with commas.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b',');

pub fn encode(warning: &str) -> String {
    utf8_percent_encode(warning, ESCAPED).to_string()
}

pub fn decode(header: &[u8]) -> String {
    percent_decode(header).decode_utf8_lossy().into()
}
