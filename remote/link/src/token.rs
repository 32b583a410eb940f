//! An invitation as one word: the origin's key, a secret, the origin's addresses, and a checksum.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use sha2::{Digest, Sha256};

use crate::Key;

const PREFIX: &str = "tierline1-";
/// No volume's name begins so.
const TRIAL_PREFIX: &str = "invitation:";

pub struct Token {
    pub key: Key,
    pub secret: [u8; 32],
    /// None has a space.
    pub addresses: Vec<String>,
}

fn checksum(bytes: &[u8]) -> Vec<u8> {
    Sha256::digest(bytes)[..3].to_vec()
}

/// The other end of [`Token::trial`].
pub fn secret_in_trial(name: &str) -> Option<[u8; 32]> {
    Key::try_from(name.strip_prefix(TRIAL_PREFIX)?.to_string()).ok().map(|key| key.0)
}

impl Token {
    /// The name by which an origin is asked to describe the invitation, which does not use that up. An origin that
    /// does not know such names only refuses, where it would hang up on a new kind of greeting.
    pub fn trial(&self) -> String {
        format!("{TRIAL_PREFIX}{}", String::from(Key(self.secret)))
    }

    pub fn encode(&self) -> String {
        let body = [&self.key.0, &self.secret, self.addresses.join(" ").as_bytes()].concat();
        format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode([checksum(&body), body].concat()))
    }

    /// It may have been wrapped or quoted on its way.
    pub fn decode(text: &str) -> Option<Self> {
        let word: String = text
            .chars()
            .filter(|letter| !letter.is_whitespace() && !"\"'`\u{feff}".contains(*letter))
            .collect();
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(word.strip_prefix(PREFIX)?).ok()?;
        let (_, body) = bytes.split_at_checked(3).filter(|(sum, body)| *sum == checksum(body))?;
        let (key, rest) = body.split_first_chunk()?;
        let (secret, addresses) = rest.split_first_chunk()?;
        let addresses = str::from_utf8(addresses).ok()?.split(' ').map(Into::into).collect();
        Some(Self { key: Key(*key), secret: *secret, addresses })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn token_survives_wrapping_but_not_a_missing_end() {
        let addresses = vec!["home.example:7420".to_string(), "[::1]:7420".into()];
        let text = Token { key: Key([1; 32]), secret: [2; 32], addresses: addresses.clone() }.encode();
        let token = Token::decode(&format!(" \"{}\r\n{}\"\n", &text[..70], &text[70..])).unwrap();
        assert_eq!((token.key.0, token.secret, token.addresses), ([1; 32], [2; 32], addresses));
        assert!((0..text.len()).all(|len| Token::decode(&text[..len]).is_none()));
    }
}
