//! CHAP, one-way and mutual (12.1.3).
//!
//! A secret belongs to one initiator name, so the CHAP name that comes with it is not checked.

use md5::{Digest, Md5};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use tierline_policies::access::{Host, Secret};
use tierline_reactor::random;

use crate::text::{Pairs, Text, binary, number};

/// Our CHAP name, for every export.
pub const TARGET_NAME: &str = "tierline";
const CHALLENGE_BYTES: std::ops::RangeInclusive<usize> = 1..=1024;

/// 9.2.1 asks for 96 bits.
pub fn check_secret(secret: &Secret) -> Result<(), String> {
    let text = secret.reveal();
    if (12..=255).contains(&text.len()) && !text.contains(char::is_control) {
        return Ok(());
    }
    Err("a CHAP secret is one line of 12 to 255 bytes; Windows takes at most 16".into())
}

#[derive(Clone, Copy, Debug)]
pub enum Algorithm {
    Md5 = 5,
    Sha256 = 7,
}

impl Algorithm {
    pub fn respond(self, id: u8, secret: &Secret, challenge: &[u8]) -> Vec<u8> {
        let message = [&[id], secret.reveal().as_bytes(), challenge].concat();
        match self {
            Self::Md5 => Md5::digest(message).to_vec(),
            Self::Sha256 => Sha256::digest(message).to_vec(),
        }
    }
}

#[derive(Default)]
pub(crate) enum Exchange {
    #[default]
    Unbegun,
    Agreed,
    Challenged {
        algorithm: Algorithm,
        id: u8,
        challenge: Vec<u8>,
    },
    Done,
}

impl Exchange {
    /// Takes the next step. The host must prove one of the `credentials` if that `is_required`.
    pub fn advance(
        &mut self,
        pairs: &mut Pairs<'_>,
        answers: &mut Text,
        credentials: &[Host],
        is_required: bool,
    ) -> Result<(), &'static str> {
        *self = match std::mem::take(self) {
            Self::Unbegun => {
                let Some(methods) = pairs.take("AuthMethod") else { return Ok(()) };
                let is_usable = |method: &&str| {
                    *method == "CHAP" && !credentials.is_empty() || *method == "None" && !is_required
                };
                let refusal = if is_required {
                    "it skipped authentication"
                } else {
                    "it insists on authentication, and has no secret here"
                };
                let method = methods.split(',').find(is_usable).ok_or(refusal)?;
                answers.add("AuthMethod", method);
                if method == "CHAP" { Self::Agreed } else { Self::Done }
            }
            Self::Agreed => {
                Self::challenge(pairs.take("CHAP_A").ok_or("it skipped authentication")?, answers)?
            }
            Self::Challenged { algorithm, id, challenge } => {
                let response =
                    pairs.take("CHAP_N").and(pairs.take("CHAP_R")).ok_or("it skipped authentication")?;
                let response = binary(response).unwrap_or_default();
                let is_proved =
                    |secret| bool::from(algorithm.respond(id, secret, &challenge).ct_eq(&response));
                let host = credentials.iter().find(|host| host.secret.as_ref().is_some_and(is_proved));
                prove_ourselves(algorithm, &challenge, host.ok_or("its secret is wrong")?, pairs, answers)?;
                Self::Done
            }
            Self::Done => Self::Done,
        };
        Ok(())
    }

    fn challenge(offered: &str, answers: &mut Text) -> Result<Self, &'static str> {
        let known = |code| {
            [Algorithm::Md5, Algorithm::Sha256].into_iter().find(|known| number(code) == Some(*known as u32))
        };
        let algorithm = offered.split(',').find_map(known).ok_or("it offers neither MD5 nor SHA-256")?;
        let [id, challenge @ ..] = random::bytes::<33>();
        let challenge = &challenge[..if matches!(algorithm, Algorithm::Md5) { 16 } else { 32 }];
        answers.add("CHAP_A", algorithm as u8);
        answers.add("CHAP_I", id);
        answers.add_binary("CHAP_C", challenge);
        Ok(Self::Challenged { algorithm, id, challenge: challenge.into() })
    }
}

fn prove_ourselves(
    algorithm: Algorithm,
    ours: &[u8],
    host: &Host,
    pairs: &mut Pairs<'_>,
    answers: &mut Text,
) -> Result<(), &'static str> {
    let (id, challenge) = match (pairs.take("CHAP_I"), pairs.take("CHAP_C")) {
        (None, None) => return Ok(()),
        (id, challenge) => {
            (id.and_then(number).and_then(|id| u8::try_from(id).ok()), challenge.and_then(binary))
        }
    };
    let challenge = challenge.filter(|challenge| CHALLENGE_BYTES.contains(&challenge.len()));
    let (id, challenge) = id.zip(challenge).ok_or("its challenge is malformed")?;
    if challenge == ours {
        return Err("it sent our own challenge back");
    }
    let secret =
        host.target_secret.as_ref().ok_or("it asks for mutual CHAP, and has no target secret here")?;
    answers.add("CHAP_N", TARGET_NAME);
    answers.add_binary("CHAP_R", &algorithm.respond(id, secret, &challenge));
    Ok(())
}
