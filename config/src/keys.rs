//! Where the key of an encrypted pool comes from, and what a file of one may look like.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, de};

const FILE_BYTES_MAX: usize = 32 << 10;
const BINARY_BYTES_MIN: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum KeySource {
    File(PathBuf),
    /// The name under which systemd hands it to the service.
    Credential(String),
    /// A program that prints it, and its arguments.
    Command(Vec<String>),
}

/// Its error quotes nothing, since a key may have been written in place of its source.
pub(crate) fn sources<'de, D: Deserializer<'de>>(table: D) -> Result<BTreeMap<String, KeySource>, D::Error> {
    BTreeMap::deserialize(table).map_err(|_| {
        de::Error::custom(r#"under [keys], give each pool a file, a credential or a command, as in tank = { file = "tank.key" }"#)
    })
}

/// Returns the key that a file holds: its text, however an editor has saved that, or else its bytes in Base64.
pub fn read_key(file: impl Read) -> io::Result<String> {
    let (mut bytes, mut decoded) = (Vec::new(), Vec::new());
    let refuse = |reason: &str| Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    if file.take(FILE_BYTES_MAX as u64 + 1).read_to_end(&mut bytes)? > FILE_BYTES_MAX {
        return refuse("it has more than 32 KiB");
    }
    crate::as_utf8(&bytes[..]).read_to_end(&mut decoded)?;
    let is_text = |letter: char| {
        letter != char::REPLACEMENT_CHARACTER && (letter.is_whitespace() || !letter.is_control())
    };
    match String::from_utf8(decoded).ok().filter(|text| text.chars().all(is_text)) {
        Some(text) if text.trim().is_empty() => refuse("it is empty"),
        Some(text) => Ok(text.trim().replace("\r\n", "\n")),
        None if is_unmarked_utf16(&bytes) => {
            refuse("it is UTF-16 without a byte-order mark; save it as UTF-8")
        }
        None if bytes.len() < BINARY_BYTES_MIN => {
            refuse("it is neither UTF-8 text nor at least 16 random bytes")
        }
        None if bytes.iter().all(|byte| *byte == bytes[0]) => refuse("all its bytes are the same"),
        None => Ok(BASE64_STANDARD.encode(bytes)),
    }
}

fn is_unmarked_utf16(bytes: &[u8]) -> bool {
    bytes.len().is_multiple_of(2)
        && [0, 1].iter().any(|half| bytes.chunks(2).all(|pair| pair[*half] == 0 && pair[1 - half] != 0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn key_reads_the_same_however_it_is_saved() {
        let utf16: Vec<_> = "\u{feff}open\r\nsesame\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [b"open\nsesame", &b"\nopen\nsesame \n\n"[..], b"\xef\xbb\xbfopen\r\nsesame\r\n", &utf16]
        {
            assert_eq!(read_key(saved).unwrap(), "open\nsesame");
        }
        for unclear in [b"", &b" \n"[..], &utf16[2..], b"s\xe9same", &[b'a'; 40_000], &[0; 32]] {
            assert!(read_key(unclear).is_err());
        }
    }

    #[test]
    fn key_in_place_of_its_source_is_not_quoted() {
        for line in [r#"tank = "sesame""#, r#"tank = { sesame = "x" }"#, r#"tank = { command = "sesame" }"#] {
            let error = toml::from_str::<crate::Settings>(&format!("[keys]\n{line}")).err().unwrap();
            assert!(error.message().contains("a credential") && !error.message().contains("sesame"));
        }
    }

    #[test]
    fn random_key_keeps_every_byte() {
        for start in [*b"\n\x80", *b"\xff\xfe"] {
            let bytes = [&start[..], &[0xd8; 29], b"\n"].concat();
            assert_eq!(read_key(&bytes[..]).unwrap(), BASE64_STANDARD.encode(&bytes));
        }
    }
}
