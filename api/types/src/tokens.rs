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

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TokenStatus {
    pub name: String,
    pub role: Role,
    pub created: u64,
    pub expires: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CreateToken {
    pub name: String,
    pub role: Role,
    /// Without one, it lasts until it is deleted.
    pub expires_in_seconds: Option<u64>,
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
}
