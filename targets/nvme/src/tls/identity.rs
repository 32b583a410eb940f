//! The name by which a host asks for a key, and the key of the handshake that follows from it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::Key;
use crate::DISCOVERY_NQN;
use crate::authentication::Hash;
use crate::name::NQN_BYTES_MAX;

/// `NVMe0R01 HOST SUBSYSTEM`, or `NVMe1R01 HOST SUBSYSTEM DIGEST`, with `02` for SHA-384.
pub struct Identity<'a> {
    text: &'a str,
    /// Of the cipher suite.
    pub hash: Hash,
    pub host: &'a str,
    subsystem: &'a str,
    /// Version 1 has one, of the retained key.
    digest: Option<&'a str>,
}

/// How HKDF-Expand-Label lays out its input.
#[derive(Clone, Copy)]
enum Layout {
    /// RFC 8446, 7.1.
    Standard,
    /// That of libnvme before 1.16, and of nvme-cli's `--compat`: the length is little-endian, and the label and the
    /// context have none.
    Libnvme,
}

impl Layout {
    /// HKDF-Extract without a salt, and HKDF-Expand-Label to the size of the hash. `None` if the context is too long.
    fn derive(self, hash: Hash, key: &[u8], label: &str, context: &str) -> Option<Vec<u8>> {
        const FIRST_BLOCK: [u8; 1] = [1];
        let (len, label) = (hash.bytes() as u16, format!("tls13 {label}"));
        let context_len = u8::try_from(context.len()).ok()?;
        let (label, context) = (label.as_bytes(), context.as_bytes());
        let info = match self {
            Self::Standard => {
                [&len.to_be_bytes()[..], &[label.len() as u8], label, &[context_len], context].concat()
            }
            Self::Libnvme => [&len.to_le_bytes(), label, context].concat(),
        };
        Some(hash.hmac(&hash.hmac(&[], &[key]), &[&info, &FIRST_BLOCK]))
    }
}

impl<'a> Identity<'a> {
    /// `None` for any other text, including the identity of a key that DH-HMAC-CHAP generated.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok()?;
        let mut words = text.split(' ');
        let (version, hash) = words.next()?.split_once('R')?;
        let hash = match hash {
            "01" => Hash::Sha256,
            "02" => Hash::Sha384,
            _ => return None,
        };
        let mut nqn = || words.next().filter(|nqn| nqn.len() <= NQN_BYTES_MAX);
        let (host, subsystem) = (nqn()?, nqn()?);
        let digest = match version {
            "NVMe0" => None,
            "NVMe1" => Some(words.next()?),
            _ => return None,
        };
        words.next().is_none().then_some(Self { text, hash, host, subsystem, digest })
    }

    pub fn as_bytes(&self) -> &'a [u8] {
        self.text.as_bytes()
    }

    /// `None` for discovery.
    pub fn export(&self) -> Option<&'a str> {
        Some(self.subsystem).filter(|nqn| *nqn != DISCOVERY_NQN)
    }

    /// What a host with `key` may use in its handshake. A digest usually tells the layouts apart, but version 0 cannot.
    pub fn handshake_keys(&self, key: &Key) -> Vec<Vec<u8>> {
        [Layout::Standard, Layout::Libnvme]
            .into_iter()
            .filter_map(|layout| self.derive(key, layout))
            .collect()
    }

    fn derive(&self, key: &Key, layout: Layout) -> Option<Vec<u8>> {
        let retained = match key.transform {
            Some(hash) => layout.derive(hash, &key.bytes, "HostNQN", self.host)?,
            None => key.bytes.clone(),
        };
        let context = match self.digest {
            None => self.text.into(),
            Some(digest) if digest == self.digest_of(&retained) => format!("0{} {digest}", self.hash as u8),
            Some(_) => return None,
        };
        layout.derive(self.hash, &retained, "nvme-tls-psk", &context)
    }

    fn digest_of(&self, retained: &[u8]) -> String {
        let names = format!("{} {} NVMe-over-Fabrics", self.host, self.subsystem);
        BASE64_STANDARD.encode(self.hash.hmac(retained, &[names.as_bytes()]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What libnvme's code derives for `nqn.host` and `nqn.export` from the bytes 0, 1, 2 and so on, in each layout: the
    /// configured key's hash, the identity without its NQNs, and the start of the handshake's key.
    const DERIVED: &str = "\
00 NVMe0R01 42465367534bf1ae3ea824f9c70fecc3
00 NVMe0R01 f12ebcb336162b26c109fca87e8d90fe
00 NVMe1R01 uzKb7s2214Zwye2oaVFUV4TjPZk+QWLaFPkgOyTV3RQ= 34134fcde71f50f7ceaebc4181ec44f1
00 NVMe1R01 uzKb7s2214Zwye2oaVFUV4TjPZk+QWLaFPkgOyTV3RQ= 01d51e026284f98040b72809d921a303
01 NVMe0R01 37b8e04352e52df18765a09d27663e4e
01 NVMe0R01 722abdee88a4fce7e19db94742945515
01 NVMe1R01 GbyKmFPHWE7lCkbss5/9Jb7Q6a9RrdhWgyr1NOWFeYs= fe05c7fe80afc7639f37ea24de84642c
01 NVMe1R01 xQ/swCymftTq5+Ryz8ryCSJ0ZZx9dExxDKv5k9yGX0E= 237eba85b2636cbf62c470d0ebeb0b9f
02 NVMe0R02 edb92de6ac51947b06421f745ddeaca1
02 NVMe0R02 7d0d0c9435a35ece15cf5b3edcd1ae88
02 NVMe1R02 5wQW8xSEXgwUCNr/FRyZHhlTTXfcFv7vjbakpiU8tYdK6w6HzZCJr88KZv+c33sz 6f5fdb0b74372aa3c5dfb7ea38a7b972
02 NVMe1R02 xN4Ya3/Iu6QsE4dlvJNmZNc+swfN39Y0vD5iyRvoK1yqza5L0QBDZC54RMMiNfo/ 0278ec1c9d3594a7fccbed54b5a32e36";

    #[test]
    fn keys_are_those_that_linux_derives() {
        for line in DERIVED.lines() {
            let mut words: Vec<_> = line.split(' ').collect();
            let (expected, code) = (words.pop().unwrap(), words.remove(0));
            words.splice(1..1, ["nqn.host", "nqn.export"]);
            let transform = Hash::ALL.into_iter().find(|hash| code.parse() == Ok(*hash as u8));
            let key = Key { bytes: (0..transform.map_or(32, Hash::bytes) as u8).collect(), transform };
            let keys = Identity::parse(words.join(" ").as_bytes()).unwrap().handshake_keys(&key);
            let hex = |key: &Vec<u8>| String::from_iter(key.iter().map(|byte| format!("{byte:02x}")));
            assert!(keys.iter().any(|key| hex(key).starts_with(expected)), "{line}");
        }
    }

    #[test]
    fn malformed_identity_or_one_too_long_for_hkdf_has_no_key() {
        for text in [
            "",
            "NVMe0R01 a",
            "NVMe0R01 a b c",
            "NVMe1R01 a b",
            "NVMe2R01 a b",
            "NVMe0G01 a b",
            "NVMe0R03 a b",
        ] {
            assert!(Identity::parse(text.as_bytes()).is_none(), "{text}");
        }
        let (text, key) =
            (format!("NVMe0R01 {0} {0}", "n".repeat(200)), Key::parse(&Key::generate(false)).unwrap());
        assert!(Identity::parse(text.as_bytes()).unwrap().handshake_keys(&key).is_empty());
    }
}
