//! Who may use an export.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Text that is never to be printed.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Secret")
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Host {
    /// An NQN, or an iSCSI name in lower case.
    pub name: String,
    /// What the host has to prove that it knows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<Secret>,
    /// What we prove that we know, if the host asks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target_secret: Option<Secret>,
    /// An NVMe host's pre-shared key for TLS, as `NVMeTLSkey-1:01:...:`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls_key: Option<Secret>,
}

impl Host {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }
}
