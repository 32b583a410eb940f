//! The config file.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::de::value::SeqAccessDeserializer;
use serde::de::{IntoDeserializer, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::{Address, Cores, KeySource, LogLevel, NvmeTarget, Runtime, Size, Span, SpdkSettings};

const FILE_BYTES_MAX: u64 = 1 << 20;

/// What the file or the flags set. config/tierline.toml explains each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Settings {
    pub state_dir: Option<PathBuf>,
    pub runtime: Option<Runtime>,
    pub nvme_target: Option<NvmeTarget>,
    pub cores: Option<Cores>,
    pub memory_cache: Option<Size>,
    pub map_cache: Option<Size>,
    #[serde(deserialize_with = "one_or_many")]
    pub nvme: Vec<Address>,
    #[serde(deserialize_with = "one_or_many")]
    pub nvme_rdma: Vec<Address>,
    #[serde(deserialize_with = "one_or_many")]
    pub iscsi: Vec<Address>,
    /// By listener, the address that discovery gives hosts for it.
    pub advertise: BTreeMap<Address, Address>,
    pub http: Option<Address>,
    pub http_certificate: Option<PathBuf>,
    pub http_key: Option<PathBuf>,
    #[serde(deserialize_with = "one_or_many")]
    pub peer: Vec<Address>,
    pub peer_disconnect_after: Option<Span>,
    pub peer_give_up_after: Option<Span>,
    pub failover_node: Option<u8>,
    pub failover_partner: Option<Address>,
    pub device_timeout: Option<Span>,
    pub device_error_timeout: Option<Span>,
    pub outage_timeout: Option<Span>,
    pub log: Option<LogLevel>,
    /// By the name of the pool.
    #[serde(deserialize_with = "crate::keys::sources")]
    pub keys: BTreeMap<String, KeySource>,
    pub spdk: Option<SpdkSettings>,
}

#[derive(Debug, thiserror::Error)]
#[error("{}{}: {cause}", path.display(), line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub struct ConfigError {
    path: PathBuf,
    line: Option<usize>,
    cause: String,
}

impl Settings {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let error = |line, cause: &str| ConfigError { path: path.into(), line, cause: cause.into() };
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path).and_then(|file| {
            let decoded = crate::as_utf8(file);
            decoded.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes)
        });
        if read.map_err(|cause| error(None, &cause.to_string()))? as u64 > FILE_BYTES_MAX {
            return Err(error(None, "a config file has at most 1 MiB"));
        }
        let line_at = |offset: usize| {
            Some(1 + bytes[..offset.min(bytes.len())].iter().filter(|byte| **byte == b'\n').count())
        };
        if bytes.contains(&0) {
            return Err(error(
                None,
                "it has NUL bytes, as UTF-16 without a byte-order mark does; save it as UTF-8",
            ));
        }
        let text = std::str::from_utf8(&bytes)
            .map_err(|cause| error(line_at(cause.valid_up_to()), "it is not UTF-8; save it as UTF-8"))?;
        let text = if text.contains('\n') { text.into() } else { text.replace('\r', "\n") };
        let mut settings: Self = toml::from_str(&text)
            .map_err(|cause| error(cause.span().and_then(|span| line_at(span.start)), cause.message()))?;
        let json_config = settings.spdk.as_mut().and_then(|spdk| spdk.json_config.as_mut());
        let paths = [&mut settings.state_dir, &mut settings.http_certificate, &mut settings.http_key];
        let key_files = settings.keys.values_mut().filter_map(|source| match source {
            KeySource::File(path) => Some(path),
            _ => None,
        });
        for relative in paths.into_iter().flatten().chain(json_config).chain(key_files) {
            *relative = path.parent().unwrap_or(path).join(&relative);
        }
        Ok(settings)
    }

    /// These settings, with `fallback` for whatever they leave unset.
    #[must_use]
    pub fn or(self, fallback: Self) -> Self {
        Self {
            state_dir: self.state_dir.or(fallback.state_dir),
            runtime: self.runtime.or(fallback.runtime),
            nvme_target: self.nvme_target.or(fallback.nvme_target),
            cores: self.cores.or(fallback.cores),
            memory_cache: self.memory_cache.or(fallback.memory_cache),
            map_cache: self.map_cache.or(fallback.map_cache),
            nvme: if self.nvme.is_empty() { fallback.nvme } else { self.nvme },
            nvme_rdma: if self.nvme_rdma.is_empty() { fallback.nvme_rdma } else { self.nvme_rdma },
            iscsi: if self.iscsi.is_empty() { fallback.iscsi } else { self.iscsi },
            keys: fallback.keys.into_iter().chain(self.keys).collect(),
            advertise: fallback.advertise.into_iter().chain(self.advertise).collect(),
            failover_node: self.failover_node.or(fallback.failover_node),
            failover_partner: self.failover_partner.or(fallback.failover_partner),
            spdk: self.spdk.or(fallback.spdk),
            http: self.http.or(fallback.http),
            http_certificate: self.http_certificate.or(fallback.http_certificate),
            http_key: self.http_key.or(fallback.http_key),
            peer: if self.peer.is_empty() { fallback.peer } else { self.peer },
            peer_disconnect_after: self.peer_disconnect_after.or(fallback.peer_disconnect_after),
            peer_give_up_after: self.peer_give_up_after.or(fallback.peer_give_up_after),
            device_timeout: self.device_timeout.or(fallback.device_timeout),
            device_error_timeout: self.device_error_timeout.or(fallback.device_error_timeout),
            outage_timeout: self.outage_timeout.or(fallback.outage_timeout),
            log: self.log.or(fallback.log),
        }
    }
}

fn one_or_many<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Address>, D::Error> {
    struct Addresses;

    impl<'de> Visitor<'de> for Addresses {
        type Value = Vec<Address>;

        fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            formatter.write_str("an address such as \"127.0.0.1:4420\", or a list of them")
        }

        fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Self::Value, E> {
            Address::deserialize(text.into_deserializer()).map(|address| vec![address])
        }

        fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
            Vec::deserialize(SeqAccessDeserializer::new(list))
        }
    }

    deserializer.deserialize_any(Addresses)
}

#[cfg(test)]
mod tests {
    use super::*;

    const EXAMPLE: &str = include_str!("../tierline.toml");

    fn load(bytes: impl AsRef<[u8]>) -> Result<Settings, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Settings::load(file.path())
            .map_err(|error| error.to_string().replace(file.path().to_str().unwrap(), "FILE"))
    }

    #[test]
    fn example_reads_the_same_however_it_is_saved() {
        let clean = load(EXAMPLE).unwrap();
        assert_eq!((clean.memory_cache, clean.nvme[0].0.port()), (Some(Size(256 << 20)), 4420));
        let marked = format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n"));
        let utf16 = |order: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(order).collect::<Vec<_>>();
        for saved in [
            marked.clone().into_bytes(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
            EXAMPLE.replace('\n', "\r").into_bytes(),
        ] {
            assert_eq!(load(saved).unwrap(), clean);
        }
    }

    #[test]
    fn unknown_key_or_bad_value_is_reported_with_its_line() {
        for (text, message) in [
            ("cores = 1\n\nmemory_cach = 0", "FILE, line 3: unknown field `memory_cach`, expected one of"),
            ("# big\nmemory_cache = \"lots\"", "FILE, line 2: \"lots\" is not a size"),
            ("nvme = [\n\"[::1]:1\",\n\"nas\"]", "FILE, line 3: \"nas\" is not an IP address"),
            ("log = \"info\"\ncores = true", "FILE, line 2: invalid type: boolean `true`, expected cores"),
            ("[[spdk.nvme]]\nname = \"a\"\npci = \"01:00\"", "FILE, line 3: \"01:00\" is not a PCI address"),
            ("\n[[spdk.nvme]]\nname = \"a\"\naddress = \"[::1]:1\"", "FILE, line 2: a controller has either"),
            ("http = 127.0.0.1:80", "FILE, line 1: "),
        ] {
            assert!(load(text).unwrap_err().starts_with(message), "{:?}", load(text));
        }
        assert_eq!(load(b"\n# caf\xe9").unwrap_err(), "FILE, line 2: it is not UTF-8; save it as UTF-8");
        assert!(load(format!("nvme = {}", "[".repeat(100_000))).is_err());
    }
}
