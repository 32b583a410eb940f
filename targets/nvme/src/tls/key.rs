//! A configured key, and the interchange format in which people handle it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tierline_policies::access::Secret;
use tierline_reactor::random;

use crate::authentication::{Hash, crc_of};

const PREFIX: &str = "NVMeTLSkey-1:";

pub struct Key {
    pub(super) bytes: Vec<u8>,
    /// What binds the key to the host's NQN, if anything.
    pub(super) transform: Option<Hash>,
}

impl Key {
    /// A random one in the interchange format, for SHA-384 or else SHA-256.
    pub fn generate(is_long: bool) -> Secret {
        let hash = if is_long { Hash::Sha384 } else { Hash::Sha256 };
        let bytes = &random::bytes::<48>()[..hash.bytes()];
        let encoded = BASE64_STANDARD.encode([bytes, &crc_of(bytes)].concat());
        Secret::new(format!("{PREFIX}0{}:{encoded}:", hash as u8))
    }

    /// No error repeats any of the text.
    pub fn parse(secret: &Secret) -> Result<Self, String> {
        Self::decode(secret.reveal())
            .map_err(|problem| format!("the TLS key {problem}; `tierline generate tls-key` makes one"))
    }

    fn decode(text: &str) -> Result<Self, &'static str> {
        if text.starts_with("DHHC-1:") {
            return Err("is a DH-HMAC-CHAP key, which belongs in --secret-file");
        }
        let fields = text.strip_prefix(PREFIX).ok_or("does not begin with NVMeTLSkey-1:")?;
        let (code, encoded) = (fields.strip_suffix(':').and_then(|fields| fields.split_once(':')))
            .ok_or("is cut short: it looks like NVMeTLSkey-1:01:...:, with a colon at the end")?;
        let (transform, lengths): (_, &[usize]) = match code {
            "00" => (None, &[32, 48]),
            "01" => (Some(Hash::Sha256), &[32]),
            "02" => (Some(Hash::Sha384), &[48]),
            _ => return Err("names a hash other than 00 (none), 01 (SHA-256) or 02 (SHA-384)"),
        };
        let decoded = BASE64_STANDARD.decode(encoded).map_err(|_| "is not valid base64")?;
        let (bytes, crc) = (decoded.split_last_chunk().filter(|(bytes, _)| lengths.contains(&bytes.len())))
            .ok_or("has the wrong length: 01 takes 32 bytes, 02 takes 48, and 00 either")?;
        if crc_of(bytes) != *crc {
            return Err("does not match its checksum, so it was not copied exactly");
        }
        Ok(Self { bytes: bytes.into(), transform })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn generated_keys_parse_and_differ() {
        for (is_long, len) in [(false, 32), (true, 48)] {
            let [first, second] = [(); 2].map(|()| Key::parse(&Key::generate(is_long)).unwrap());
            assert!(first.bytes.len() == len && first.bytes != second.bytes);
            assert_eq!(first.transform.map(Hash::bytes), Some(len));
        }
    }

    #[test]
    fn damaged_key_is_refused_with_its_fault_and_without_its_text() {
        let good = "NVMeTLSkey-1:01:VRLbtnN9AQb2WXW3c9+wEf/DRLz0QuLdbYvEhwtdWwNf9LrZ:";
        assert!(Key::parse(&Secret::new(good)).is_ok());
        for (from, to, fault) in [
            ("NVMeTLSkey", "DHHC", "DH-HMAC-CHAP"),
            ("key-1", "key-2", "does not begin"),
            ("LrZ:", "LrZ", "cut short"),
            (":01:", ":03:", "names a hash"),
            (":01:", ":02:", "wrong length"),
            ("9LrZ", "", "wrong length"),
            ("c9+w", "c9 w", "base64"),
            ("c9+w", "c8+w", "checksum"),
        ] {
            let error = Key::parse(&Secret::new(good.replace(from, to))).err().unwrap();
            assert!(error.contains(fault) && !error.contains("VRLb"), "{error}");
        }
    }
}
