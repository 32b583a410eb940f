//! The storage engine, for programs outside this workspace.
//!
//! An [`Engine`] runs on each reactor and serves host I/O. A [`Node`] reaches them all from outside, and a [`Pool`] is
//! the management of one pool. This crate has no code of its own: it gives the types of `format/`, `engine/datapath/`,
//! `remote/cache/` and `control/pool/` paths that stay the same from release to release.
#![forbid(unsafe_code)]

pub use tierline_datapath::raid::{DeviceHealth, DeviceTimeouts};
pub use tierline_datapath::reports::check_report::{CheckReport, CheckReport as Findings};
pub use tierline_datapath::reports::permanent_errors::{PermanentError, PermanentError as Loss};
pub use tierline_datapath::reports::stats;
pub use tierline_datapath::{Engine, EngineSeed, Extent, Node, VolumeHandle};
pub use tierline_format::{BLOCK_BYTES, CHUNK_BYTES, Error, Failure, Identity, SECTOR_BYTES};
pub use tierline_pool::{
    Admission, CacheOptions, Control, DEVICE_BYTES_MIN, Job, JobKind, NewDevices, NodeCache, Phase, Pool,
    PoolOptions, Progress, Tap, TieringStatus, VolumeChange, VolumeOptions, check_name, read_label,
    shared_ssd, survey,
};

/// What a pool stores. docs/format.md describes it field by field.
pub mod format {
    pub use tierline_format::{
        CacheChange, Catalog, DEVICE_HEAD_BYTES, Epoch, Export, FamilyId, Geometry, GroupId, GroupRecord,
        Label, Layer, LayerId, Member, Moving, NODE_CACHE_UUID, NodeCacheRecord, Origin, RaidLevel, Scan,
        Scan as Sweep, Scrubs, SharedTag, Snapshot, Spare, Subscriber, SyncMode, Tiering, Tuning, UNITS,
        Volume, VolumeId, unit_range,
    };
}

/// Remote caches, at both ends. docs/remote-cache.md explains the protocol.
pub mod remote {
    pub use tierline_remote::{
        CacheStatus, Link, News, Outbox, Outgoing, Prepopulation, PrepopulationState, SubscriberStatus, wire,
    };
}
