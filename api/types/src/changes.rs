//! The bodies that change some settings, and leave the rest.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_policies::Algorithm;
use tierline_policies::caching::CachingPolicy;
use tierline_policies::node_cache::{Modes, Priority};
use tierline_policies::remote::{OnDisconnect, RemoteSettings};
use tierline_policies::settings::{CacheSettings, VolumeSettings};
use tierline_policies::shares::Retention;
use tierline_policies::tiering::TieringPolicy;

/// Makes a type with the fields of another, in which what is left out stays as it is.
macro_rules! changes {
    ($($name:ident for $whole:ident { $($field:ident: $type:ty,)* })*) => {$(
        #[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct $name { $(#[serde(skip_serializing_if = "Option::is_none")] pub $field: Option<$type>,)* }

        impl $name {
            pub fn applied_to(self, old: $whole) -> $whole {
                $whole { $($field: self.$field.unwrap_or(old.$field),)* }
            }
        }
    )*};
}

changes! {
    ChangeSettings for VolumeSettings {
        caching_policy: CachingPolicy,
        retention: Retention,
        pinned: bool,
        min_share_percent: u8,
        max_share_percent: u8,
        node_cache: Priority,
        iops_limit: u64,
        bandwidth_limit: u64,
        tiering_policy: TieringPolicy,
        reserve_space: bool,
    }
    ChangeRemote for RemoteSettings {
        on_disconnect: OnDisconnect,
        cache_bytes: u64,
        cache_bytes_max: u64,
    }
    ChangeCache for CacheSettings {
        cache_algorithm: Algorithm,
        dirty_share_percent: u8,
    }
    ChangeNodeCache for Modes {
        enable: bool,
        normal_data_blocks: bool,
        readahead_blocks: bool,
        lopri_blocks: bool,
    }
}
