//! The keys and arithmetic of DH-HMAC-CHAP.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crc_fast::{CrcAlgorithm, checksum};
use crypto_bigint::modular::{FixedMontyForm, FixedMontyParams};
use crypto_bigint::{Odd, U256, U2048};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256, Sha384, Sha512};
use tierline_policies::access::Secret;
use tierline_reactor::random;

/// RFC 7919, appendix A.1. Its generator is 2.
const FFDHE_2048: Odd<U2048> = Odd::<U2048>::from_be_hex(concat!(
    "FFFFFFFFFFFFFFFFADF85458A2BB4A9AAFDC5620273D3CF1D8B9C583CE2D3695",
    "A9E13641146433FBCC939DCE249B3EF97D2FE363630C75D8F681B202AEC4617A",
    "D3DF1ED5D5FD65612433F51F5F066ED0856365553DED1AF3B557135E7F57C935",
    "984F0C70E0E68B77E2A689DAF3EFE8721DF158A136ADE73530ACCA4F483A797A",
    "BC0AB182B324FB61D108A94BB2C8E3FBB96ADAB760D7F4681D4F42A3DE394DF4",
    "AE56EDE76372BB190B07A7C8EE0A6D709E02FCE1CDF7E2ECC03404CD28342F61",
    "9172FE9CE98583FF8E4F1232EEF28183C3FE3B1B4C6FAD733BB5FCBC2EC22005",
    "C58EF1837D1683B2C6F34A26C1B2EFFA886B423861285C97FFFFFFFFFFFFFFFF",
));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hash {
    Sha256 = 1,
    Sha384 = 2,
    Sha512 = 3,
}

impl Hash {
    /// The strongest first.
    pub const ALL: [Self; 3] = [Self::Sha512, Self::Sha384, Self::Sha256];

    pub fn bytes(self) -> usize {
        16 + 16 * self as usize
    }

    fn digest(self, message: &[u8]) -> Vec<u8> {
        match self {
            Self::Sha256 => Sha256::digest(message).to_vec(),
            Self::Sha384 => Sha384::digest(message).to_vec(),
            Self::Sha512 => Sha512::digest(message).to_vec(),
        }
    }

    pub(crate) fn hmac(self, key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
        fn with<M: Mac + KeyInit>(key: &[u8], message: &[u8]) -> Vec<u8> {
            let mac = M::new_from_slice(key).expect("HMAC takes a key of any length");
            mac.chain_update(message).finalize().into_bytes().to_vec()
        }
        match self {
            Self::Sha256 => with::<Hmac<Sha256>>(key, &parts.concat()),
            Self::Sha384 => with::<Hmac<Sha384>>(key, &parts.concat()),
            Self::Sha512 => with::<Hmac<Sha512>>(key, &parts.concat()),
        }
    }
}

pub struct Key {
    bytes: Vec<u8>,
    /// What binds the key to its owner's NQN, if anything.
    transform: Option<Hash>,
}

/// What one side has to answer.
pub struct Question<'a> {
    pub hash: Hash,
    pub challenge: &'a [u8],
    /// Of the Diffie-Hellman exchange, if there was one.
    pub shared: Option<&'a [u8]>,
    pub sequence: u32,
    pub transaction: u16,
    pub is_for_host: bool,
    pub own_nqn: &'a str,
    pub other_nqn: &'a str,
}

impl Key {
    pub fn parse(secret: &Secret) -> Result<Self, String> {
        let parse = || {
            let (transform, encoded) =
                secret.reveal().strip_prefix("DHHC-1:0")?.strip_suffix(':')?.split_once(':')?;
            let transform = match transform {
                "0" => None,
                code => Some(Hash::ALL.into_iter().find(|hash| code.parse() == Ok(*hash as u8))?),
            };
            let decoded = BASE64_STANDARD.decode(encoded).ok()?;
            let (bytes, crc) = decoded.split_last_chunk()?;
            (crc_of(bytes) == *crc && [32, 48, 64].contains(&bytes.len()))
                .then(|| Self { bytes: bytes.into(), transform })
        };
        parse().ok_or_else(|| "an NVMe secret looks like DHHC-1:00:...:, with a checksum that must match; `nvme gen-dhchap-key` makes one".into())
    }

    pub fn answer(&self, question: &Question<'_>) -> Vec<u8> {
        const NO_SECURE_CHANNEL: u8 = 0;
        let Question { hash, challenge, own_nqn, other_nqn, .. } = *question;
        let transformed =
            self.transform.map(|hash| hash.hmac(&self.bytes, &[own_nqn.as_bytes(), b"NVMe-over-Fabrics"]));
        let augmented = question.shared.map(|shared| hash.hmac(&hash.digest(shared), &[challenge]));
        let parts = [
            augmented.as_deref().unwrap_or(challenge),
            &question.sequence.to_le_bytes(),
            &question.transaction.to_le_bytes(),
            &[NO_SECURE_CHANNEL],
            if question.is_for_host { b"HostHost" } else { b"Controller" },
            own_nqn.as_bytes(),
            &[0],
            other_nqn.as_bytes(),
        ];
        hash.hmac(transformed.as_ref().unwrap_or(&self.bytes), &parts)
    }
}

/// Our side of one Diffie-Hellman exchange.
pub struct Exponent(U256);

impl Exponent {
    pub fn random() -> Self {
        Self(U256::from_be_slice(&random::bytes::<32>()))
    }

    pub fn public(&self) -> Vec<u8> {
        self.raise(U2048::from_u8(2))
    }

    /// `None` for a value that would give the result away (RFC 7919 5.1).
    pub fn shared(&self, theirs: &[u8]) -> Option<Vec<u8>> {
        let theirs =
            U2048::from_be_slice(&[&vec![0; U2048::BYTES.checked_sub(theirs.len())?], theirs].concat());
        (U2048::ONE < theirs && theirs < FFDHE_2048.wrapping_sub(&U2048::ONE)).then(|| self.raise(theirs))
    }

    fn raise(&self, base: U2048) -> Vec<u8> {
        FixedMontyForm::new(&base, &FixedMontyParams::new_vartime(FFDHE_2048))
            .pow(&self.0)
            .retrieve()
            .to_be_bytes()
            .to_vec()
    }
}

/// What follows a key's bytes in the formats that people handle.
pub fn crc_of(bytes: &[u8]) -> [u8; 4] {
    (checksum(CrcAlgorithm::Crc32IsoHdlc, bytes) as u32).to_le_bytes()
}
