//! The `key=value` text of logins and text requests (6.1).

use std::fmt::Display;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

/// Of one request, over however many PDUs.
pub const TEXT_BYTES_MAX: usize = 64 << 10;
const PAIRS_MAX: usize = 256;
const KEY_BYTES_MAX: usize = 63;

/// In the order given, with no key twice.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Pairs<'a>(pub Vec<(&'a str, &'a str)>);

impl<'a> Pairs<'a> {
    pub fn parse(text: &'a [u8]) -> Result<Self, &'static str> {
        let (text, mut pairs) = (str::from_utf8(text).map_err(|_| "its text is not UTF-8")?, Self::default());
        for pair in text.split('\0').filter(|pair| !pair.is_empty()) {
            let is_key = |key: &str| {
                (1..=KEY_BYTES_MAX).contains(&key.len()) && key.bytes().all(|byte| byte.is_ascii_graphic())
            };
            let (key, value) =
                pair.split_once('=').filter(|(key, _)| is_key(key)).ok_or("its text is not key=value")?;
            if pairs.0.len() == PAIRS_MAX || pairs.0.iter().any(|(earlier, _)| *earlier == key) {
                return Err("its text repeats a key, or has too many");
            }
            pairs.0.push((key, value));
        }
        Ok(pairs)
    }

    pub fn take(&mut self, key: &str) -> Option<&'a str> {
        self.0.iter().position(|(own, _)| *own == key).map(|place| self.0.remove(place).1)
    }
}

#[derive(Debug, Default)]
pub struct Text(pub Vec<u8>);

impl Text {
    pub fn add(&mut self, key: &str, value: impl Display) {
        self.0.extend(format!("{key}={value}\0").bytes());
    }

    pub fn add_binary(&mut self, key: &str, value: &[u8]) {
        self.add(key, format_args!("0x{}", hex::encode(value)));
    }
}

pub fn number(value: &str) -> Option<u32> {
    match value.split_at_checked(2) {
        Some(("0x" | "0X", digits)) => u32::from_str_radix(digits, 16).ok(),
        _ => value.parse().ok(),
    }
}

pub fn binary(value: &str) -> Option<Vec<u8>> {
    match value.split_at_checked(2)? {
        ("0x" | "0X", digits) => hex::decode(format!("{}{digits}", "0".repeat(digits.len() % 2))).ok(),
        ("0b" | "0B", digits) => BASE64_STANDARD.decode(digits).ok(),
        _ => None,
    }
}
