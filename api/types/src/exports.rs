//! The bodies for exports and their hosts.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_policies::access::Host;
use tierline_target::Protocol;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ExportStatus {
    pub nqn: Option<String>,
    pub iqn: Option<String>,
    pub serial: String,
    pub volumes: Vec<ExportedVolume>,
    pub hosts: Vec<HostStatus>,
    pub any_host: bool,
    pub read_only: bool,
    /// If so, it is served only over NVMe/TCP with TLS, even if it has an IQN.
    #[serde(default)]
    pub require_tls: bool,
    /// One for each NVMe controller and iSCSI session.
    pub connected: Vec<ConnectedHost>,
}

impl ExportStatus {
    /// Its NQN, or else its IQN.
    pub fn name(&self) -> &str {
        self.nqn.as_ref().or(self.iqn.as_ref()).unwrap_or(&self.serial)
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ExportedVolume {
    /// As `pool/volume`.
    pub volume: String,
    pub lun: u32,
    pub namespace: u32,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct HostStatus {
    pub name: String,
    pub authentication: Authentication,
    #[serde(default)]
    pub has_tls_key: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Authentication {
    None,
    OneWay,
    /// The host may ask us to prove ourselves too.
    Mutual,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ConnectedHost {
    pub host: String,
    pub protocol: Protocol,
    /// SPDK's target does not tell it.
    pub address: Option<SocketAddr>,
    #[serde(default)]
    pub tls: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct CreateExport {
    /// As `pool/volume`, all of one pool.
    pub volumes: Vec<String>,
    /// With neither name, the export gets both, made from its first volume's. One that requires TLS gets only an NQN.
    pub nqn: Option<String>,
    pub iqn: Option<String>,
    pub hosts: Vec<Host>,
    pub any_host: bool,
    pub read_only: bool,
    /// Every host then needs a `tls_key`.
    pub require_tls: bool,
    /// It admits no host until one is added.
    #[serde(skip_serializing_if = "crate::is_off")]
    pub no_hosts: bool,
    /// Succeed too if it exists already, and is as this request describes it.
    #[serde(skip_serializing_if = "crate::is_off")]
    pub idempotent: bool,
}

/// It is made whole or not at all.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ChangeExport {
    /// A host that is named already gets the secrets and the TLS key that are given, and keeps the others.
    pub add_hosts: Vec<Host>,
    pub remove_hosts: Vec<String>,
    pub any_host: Option<bool>,
    /// Requiring it cuts off the hosts that are connected without it.
    pub require_tls: Option<bool>,
    pub add_volumes: Vec<String>,
    pub remove_volumes: Vec<String>,
    /// Pass over volumes that it has already, and over hosts and volumes that it lacks already.
    #[serde(skip_serializing_if = "crate::is_off")]
    pub idempotent: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct DeleteExport {
    /// Succeed too if it is gone already.
    #[serde(skip_serializing_if = "crate::is_off")]
    pub idempotent: bool,
}
