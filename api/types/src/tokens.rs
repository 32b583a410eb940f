//! The bodies for the API's own tokens. Times are in seconds since 1970.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// It may only GET.
    ReadOnly,
    Admin,
}

/// The volumes to which a token is limited, with their snapshots and exports. Such a token reaches no device, peer or token.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Scope {
    /// Without one, those of any pool.
    pub pool: Option<String>,
    /// What their names begin with.
    pub prefix: Option<String>,
}

impl Scope {
    pub fn has_pool(&self, pool: &str) -> bool {
        self.pool.as_ref().is_none_or(|own| own == pool)
    }

    /// `name` is that of a volume or a snapshot.
    pub fn has(&self, pool: &str, name: &str) -> bool {
        self.has_pool(pool) && self.prefix.as_ref().is_none_or(|prefix| name.starts_with(prefix))
    }

    /// `name` is `pool/volume`.
    pub fn has_path(&self, name: &str) -> bool {
        name.split_once('/').is_some_and(|(pool, name)| self.has(pool, name))
    }

    /// An export that has no volume is in no scope.
    pub fn has_export(&self, export: &crate::ExportStatus) -> bool {
        !export.volumes.is_empty() && export.volumes.iter().all(|it| self.has_path(&it.volume))
    }
}

impl std::fmt::Display for Scope {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}/{}*", self.pool.as_deref().unwrap_or("*"), self.prefix.as_deref().unwrap_or(""))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TokenStatus {
    pub name: String,
    pub role: Role,
    pub created: u64,
    pub expires: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<Scope>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CreateToken {
    pub name: String,
    pub role: Role,
    /// Without one, it lasts until it is deleted.
    pub expires_in_seconds: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<Scope>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct NewToken {
    /// It cannot be shown again.
    pub token: String,
    #[serde(flatten)]
    pub status: TokenStatus,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Caller {
    /// Of its token. There is none on the control socket.
    pub name: Option<String>,
    pub role: Role,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<Scope>,
}
