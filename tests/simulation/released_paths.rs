//! The paths that the last release exports, for the items that have moved or have another name as well.
//! This file fails to compile if one is gone.
#![expect(unused_imports)]

use tierline_engine::format::{
    CacheChange, Catalog, DEVICE_HEAD_BYTES, Epoch, Export, FamilyId, Geometry, GroupId, GroupRecord, Label,
    Layer, LayerId, Member, Moving, NODE_CACHE_UUID, NodeCacheRecord, Origin, RaidLevel, Scrubs, SharedTag,
    Snapshot, Spare, Subscriber, Sweep, SyncMode, Tiering, Tuning, UNITS, Volume, VolumeId, unit_range,
};
use tierline_engine::remote::{
    CacheStatus, Link, News, Outbox, Outgoing, Prepopulation, PrepopulationState, SubscriberStatus, wire,
};
use tierline_engine::{
    Admission, BLOCK_BYTES, CHUNK_BYTES, CacheOptions, Control, DEVICE_BYTES_MIN, Engine, EngineSeed, Error,
    Extent, Failure, Findings, Identity, Job, JobKind, Loss, NewDevices, Node, NodeCache, Phase, Pool,
    PoolOptions, Progress, SECTOR_BYTES, Tap, TieringStatus, VolumeChange, VolumeHandle, VolumeOptions,
    check_name, read_label, remote, shared_ssd, stats, survey,
};
use tierline_policies::remote::Tenure;
use tierline_reactor::device::{Impatient, Part};
use tierline_reactor::post::{Address, Post};
