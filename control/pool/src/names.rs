//! What pools, volumes and snapshots may be called.

use tierline_format::Error;

/// Names go into NQNs, metric labels and command lines, so they are kept plain.
pub fn check_name(kind: &str, name: &str) -> Result<(), Error> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if name.len() <= 63
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(is_plain)
    {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "{:?} cannot name a {kind}; use up to 63 letters, digits, '-', '_' and '.', starting with a letter or digit",
        name.chars().take(80).collect::<String>()
    )))
}
