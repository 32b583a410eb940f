//! The keys of an encrypted pool. docs/encryption.md has the threat model.
//!
//! A random **master key** gives the keys for the devices and for the exports. The catalog has it **wrapped** under the
//! administrator's key, so that one can be changed without touching any data.

use std::sync::Arc;

use argon2::{Algorithm, Argon2, Params, Version};
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Prk};
use serde::{Deserialize, Serialize};
use tierline_policies::access::Secret;
use tierline_reactor::{PageCipher, random};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::{Catalog, Error, Export, GroupRecord, RaidLevel};

const KEY_CHARACTERS: std::ops::RangeInclusive<usize> = 8..=65_536;
const LANES: u32 = 4;
/// A catalog cannot make the daemon spend more.
const EFFORT_MAX: Effort = Effort { memory_kib: 1 << 20, passes: 16 };

type Key = Zeroizing<[u8; 32]>;

/// What Argon2id spends on each guess of the administrator's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Effort {
    pub memory_kib: u32,
    pub passes: u32,
}

impl Effort {
    /// The second choice of RFC 9106, section 4.
    pub const USUAL: Self = Self { memory_kib: 64 << 10, passes: 3 };
    /// Enough for a key that is random.
    pub const LEAST: Self = Self { memory_kib: 8 * LANES, passes: 1 };
}

/// The master key, as the catalog has it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WrappedKey {
    #[serde(flatten)]
    effort: Effort,
    salt: String,
    sealed: String,
}

impl WrappedKey {
    pub(crate) fn is_possible(&self) -> bool {
        let Effort { memory_kib, passes } = self.effort;
        (Effort::LEAST.memory_kib..=EFFORT_MAX.memory_kib).contains(&memory_kib)
            && (Effort::LEAST.passes..=EFFORT_MAX.passes).contains(&passes)
    }

    /// Returns `None` for a wrong key. It takes a fraction of a second, so it is not for a reactor.
    pub fn open_with(&self, key: &Secret) -> Option<PoolKey> {
        self.is_possible().then_some(())?;
        let master = unseal(&stretch(key, self.salt.as_bytes(), self.effort).ok()?, &self.sealed)?;
        Some(PoolKey::of(Zeroizing::new(master[..].try_into().ok()?)))
    }
}

/// The key for a new pool.
#[derive(Clone)]
pub struct NewKey {
    pub key: PoolKey,
    pub wrapped: WrappedKey,
}

impl NewKey {
    /// It takes as long as [`WrappedKey::open_with`].
    pub fn under(key: &Secret, effort: Effort) -> Result<Self, Error> {
        let master = PoolKey::of(Zeroizing::new(random::bytes()));
        Ok(Self { wrapped: master.wrap(key, effort)?, key: master })
    }
}

/// The master key of a pool that is unlocked. Its memory is zeroed when the last copy is dropped.
#[derive(Clone)]
pub struct PoolKey {
    master: Arc<Key>,
    cipher: PageCipher,
}

impl PoolKey {
    fn of(master: Key) -> Self {
        let keys = Zeroizing::new(["data", "tweak"].map(|purpose| *derive(&master, purpose)));
        Self { cipher: PageCipher::new(&keys), master: Arc::new(master) }
    }

    /// It takes as long as [`WrappedKey::open_with`].
    pub fn wrap(&self, key: &Secret, effort: Effort) -> Result<WrappedKey, Error> {
        let (least, most) = KEY_CHARACTERS.into_inner();
        match key.reveal().trim().chars().count() {
            count if count < least => {
                return Err(Error::Invalid(format!("a key has at least {least} characters")));
            }
            count if count > most => {
                return Err(Error::Invalid(format!("a key has at most {most} characters")));
            }
            _ => {}
        }
        let salt = BASE64_STANDARD.encode(random::bytes::<18>());
        let sealed = seal(&stretch(key, salt.as_bytes(), effort)?, self.master.to_vec());
        Ok(WrappedKey { effort, salt, sealed })
    }

    pub fn cipher(&self, place: Holder) -> PageCipher {
        let (kind, number, position) = match place {
            Holder::Hdd { group, position } => (1, group, position),
            Holder::Ssd { part, position } => (2, part, position),
            Holder::NodeCache => (3, 0, 0),
        };
        self.cipher.for_device(kind << 32 | u64::from(number) << 16 | position as u64)
    }

    /// Exports have the hosts' secrets.
    pub fn seal_exports(&self, exports: &[Export]) -> Result<String, Error> {
        let json = serde_json::to_vec(exports).map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(seal(&derive(&self.master, "exports"), json))
    }

    pub fn unseal_exports(&self, sealed: &str) -> Option<Vec<Export>> {
        serde_json::from_slice(&unseal(&derive(&self.master, "exports"), sealed)?).ok()
    }

    pub fn seal_pairings(&self, text: &Secret) -> Secret {
        Secret::new(seal(&derive(&self.master, "pairings"), text.reveal().into()))
    }

    pub fn unseal_pairings(&self, sealed: &Secret) -> Option<Secret> {
        let bytes = unseal(&derive(&self.master, "pairings"), sealed.reveal())?;
        str::from_utf8(&bytes).ok().map(Secret::new)
    }
}

/// What holds a page. It goes by the place in the pool, so a device that returns under a new identity can keep its pages.
#[derive(Clone, Copy)]
pub enum Holder {
    /// The position is that of the member in its group or, in a mirror, of the pair.
    Hdd {
        group: u8,
        position: usize,
    },
    Ssd {
        part: u8,
        position: usize,
    },
    NodeCache,
}

impl Holder {
    /// One for each member.
    pub fn of_hdds(group: &GroupRecord) -> Vec<Self> {
        let number = group.number().unwrap_or(0);
        positions(group).map(|position| Self::Hdd { group: number, position }).collect()
    }

    pub fn of_cache(catalog: &Catalog) -> Vec<Self> {
        let parts = catalog.cache_parts().into_iter();
        parts
            .flat_map(|(it, group)| {
                positions(&group).map(move |position| Self::Ssd { part: it.number, position })
            })
            .collect()
    }
}

/// The members of a mirrored pair hold the same, which is then encrypted only once.
fn positions(group: &GroupRecord) -> impl Iterator<Item = usize> + use<> {
    let alike = if group.raid == RaidLevel::Mirror { 2 } else { 1 };
    (0..group.members.len()).map(move |member| member / alike)
}

/// The most that sealing adds to this many bytes of JSON.
pub fn sealing_overhead(bytes: usize) -> usize {
    bytes / 3 + 128
}

fn stretch(key: &Secret, salt: &[u8], effort: Effort) -> Result<Key, Error> {
    // Keyboards and editors differ in how they spell a letter with an accent.
    let (mut stretched, text) =
        (Key::default(), Zeroizing::new(String::from_iter(key.reveal().trim().nfc())));
    let done = Params::new(effort.memory_kib, effort.passes, LANES, None).and_then(|params| {
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        argon2.hash_password_into(text.as_bytes(), salt, &mut *stretched)
    });
    done.map(|()| stretched).map_err(|error| Error::Invalid(format!("the key cannot be used: {error}")))
}

fn derive(master: &Key, purpose: &str) -> Key {
    let (mut key, info) = (Key::default(), [b"tierline ", purpose.as_bytes()]);
    let expanded = Prk::new_less_safe(HKDF_SHA256, &**master)
        .expand(&info, HKDF_SHA256)
        .and_then(|it| it.fill(&mut *key));
    expanded.map(|()| key).expect("a key is as long as the hash")
}

fn aead(key: &Key) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &**key).expect("the key has 256 bits"))
}

/// A random nonce, the ciphertext and its tag, in Base64.
fn seal(key: &Key, mut bytes: Vec<u8>) -> String {
    let nonce = random::bytes::<NONCE_LEN>();
    let tag =
        aead(key).seal_in_place_separate_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut bytes);
    BASE64_STANDARD.encode([&nonce, &bytes[..], tag.expect("a catalog is short enough").as_ref()].concat())
}

fn unseal(key: &Key, sealed: &str) -> Option<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(BASE64_STANDARD.decode(sealed).ok()?);
    let nonce = Nonce::assume_unique_for_key(*bytes.first_chunk()?);
    let len = aead(key).open_within(nonce, Aad::empty(), &mut bytes, NONCE_LEN..).ok()?.len();
    bytes.truncate(len);
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_page(key: &PoolKey) -> [u8; 4096] {
        let mut page = [0; 4096];
        key.cipher(Holder::NodeCache).encrypt(0, &mut page);
        page
    }

    #[test]
    fn only_the_right_key_gives_the_master_key_back() {
        let NewKey { key, wrapped } = NewKey::under(&Secret::new("open sesame"), Effort::LEAST).unwrap();
        assert!(first_page(&wrapped.open_with(&Secret::new("open sesame\n")).unwrap()) == first_page(&key));
        assert!(["open sesamE", ""].iter().all(|wrong| wrapped.open_with(&Secret::new(*wrong)).is_none()));
        let accented = key.wrap(&Secret::new("open s\u{e9}same"), Effort::LEAST).unwrap();
        assert!(accented.open_with(&Secret::new("open se\u{301}same")).is_some());
        assert!(key.wrap(&Secret::new(" sesame \n"), Effort::LEAST).is_err());
    }

    #[test]
    fn damaged_key_or_exports_are_refused_quickly() {
        let (secret, mut rng) = (Secret::new("open sesame"), fastrand::Rng::with_seed(1));
        let NewKey { key, wrapped } = NewKey::under(&secret, Effort::LEAST).unwrap();
        let exports = key.seal_exports(&[]).unwrap();
        assert_eq!(key.unseal_exports(&exports), Some(Vec::new()));
        let mut damaged = |text: &str| {
            let at = rng.usize(..text.trim_end_matches('=').len() - 1);
            let other = if text[at..].starts_with('A') { "B" } else { "A" };
            [&text[..at], other, if rng.bool() { &text[at + 1..] } else { "" }].concat()
        };
        for _ in 0..300 {
            assert_eq!(key.unseal_exports(&damaged(&exports)), None);
            let (salt, sealed) = (damaged(&wrapped.salt), damaged(&wrapped.sealed));
            assert!(WrappedKey { salt, ..wrapped.clone() }.open_with(&secret).is_none());
            assert!(WrappedKey { sealed, ..wrapped.clone() }.open_with(&secret).is_none());
        }
        let effort = Effort { memory_kib: u32::MAX, passes: u32::MAX };
        assert!(WrappedKey { effort, ..wrapped }.open_with(&secret).is_none());
    }
}
