//! Exports, as the catalog describes them.

use serde::{Deserialize, Serialize};
use tierline_policies::access::Host;

use crate::VolumeId;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Export {
    /// Drawn at random, and the export's identity.
    pub serial: String,
    /// An export is served over each protocol for which it has a name.
    pub nqn: Option<String>,
    pub iqn: Option<String>,
    /// The first is namespace 1 and LUN 0. A removed volume leaves a gap, so that the others keep their numbers.
    pub volumes: Vec<Option<VolumeId>>,
    pub hosts: Vec<Host>,
    pub any_host: bool,
    pub read_only: bool,
    /// If so, it admits only NVMe/TCP hosts that have proved their TLS key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub require_tls: bool,
}

impl Export {
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.nqn.iter().chain(&self.iqn)
    }

    /// What messages call it.
    pub fn name(&self) -> &str {
        self.names().next().unwrap_or(&self.serial)
    }
}
