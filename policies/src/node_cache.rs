//! Which blocks the node's read cache admits.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::caching::Arrival;

/// The node's settings, named as ONTAP's `flexscale` options are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Modes {
    /// Without this, the cache neither takes nor serves anything.
    pub enable: bool,
    pub normal_data_blocks: bool,
    pub readahead_blocks: bool,
    pub lopri_blocks: bool,
}

impl Default for Modes {
    fn default() -> Self {
        Self { enable: true, normal_data_blocks: true, readahead_blocks: false, lopri_blocks: false }
    }
}

/// A volume's setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Priority {
    #[default]
    Normal,
    /// Low-priority blocks too.
    Keep,
    /// Metadata only.
    Reuse,
}

impl Modes {
    pub fn admit(self, priority: Priority, arrival: Arrival) -> bool {
        self.enable
            && match arrival {
                Arrival::Metadata | Arrival::Checksums => true,
                _ if priority == Priority::Reuse => false,
                Arrival::RandomRead => self.normal_data_blocks,
                Arrival::ReadAhead => self.readahead_blocks,
                Arrival::SequentialRead | Arrival::RandomWrite | Arrival::SequentialWrite => {
                    self.lopri_blocks || priority == Priority::Keep
                }
            }
    }
}
