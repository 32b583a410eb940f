//! Creating, opening and closing a pool, and its settings and counters.

use std::collections::BTreeMap;
use std::sync::Arc;

use tierline_datapath::Node;
use tierline_datapath::reports::check_report::CheckReport;
use tierline_datapath::reports::permanent_errors::PermanentError;
use tierline_datapath::reports::stats::{PoolStats, VolumeStats};
use tierline_format::{Error, Volume, VolumeId};
use tierline_policies::settings::CacheSettings;
use tierline_policies::tiering::{Rate, Schedule};
use tierline_reactor::device::Device;

use crate::jobs::relocation;
use crate::volumes::settings;
use crate::{
    Admission, Control, Pool, PoolOptions, TieringStatus, VolumeChange, check, create, fullness, opening,
};

impl Pool {
    /// Opens the pool that `devices` are the members of, in any order, and recovers it. If the node that had it
    /// last did not close it, this takes ten seconds to make sure that the node is gone.
    pub async fn open(
        node: &Node,
        devices: Vec<Arc<dyn Device>>,
        memory_available: Option<u64>,
    ) -> Result<Self, Error> {
        Self::open_with(
            node,
            devices,
            Admission { takes_over: true, allows_absence: false, memory_available },
        )
        .await
    }

    pub async fn create(node: &Node, options: PoolOptions) -> Result<Self, Error> {
        create::plan(node, options).await?.apply().await
    }

    pub async fn open_with(
        node: &Node,
        devices: Vec<Arc<dyn Device>>,
        admission: Admission,
    ) -> Result<Self, Error> {
        opening::open(node, devices, admission, None).await
    }

    /// Finishes the I/O in flight and checkpoints, so that the next open has nothing to replay. Any node may
    /// then open the pool at once.
    pub async fn close(self) -> Result<(), Error> {
        opening::close(self).await
    }

    /// Closes the pool and erases its labels.
    pub async fn destroy(self) -> Result<(), Error> {
        opening::destroy(self).await
    }

    /// Recovers the pool in memory, and looks for space that is leaked, owned twice or unreachable.
    pub async fn check(node: &Node, devices: Vec<Arc<dyn Device>>) -> Result<CheckReport, Error> {
        check::check_pool(node, devices, None).await
    }

    pub async fn set_space_warning(&mut self, percent: u8) -> Result<(), Error> {
        fullness::set_space_warning(self, percent).await
    }

    /// Returns how full the pool is, in percent, if that has just become worth an event.
    pub fn watch_space(&mut self) -> Option<u8> {
        fullness::watch_space(self)
    }

    /// As of the last [`Self::watch_space`].
    pub fn is_filling(&self) -> bool {
        fullness::is_filling(self)
    }

    /// What is cached stays.
    pub async fn configure_cache(&mut self, settings: CacheSettings) -> Result<(), Error> {
        settings::plan_for_pool(self, settings, None).await?.apply().await
    }

    /// Makes all of a change, or none of it.
    pub async fn change_volume(&mut self, name: &str, change: VolumeChange) -> Result<Volume, Error> {
        settings::plan_for_volume(self, name, change, Default::default(), &Default::default())
            .await?
            .apply()
            .await
    }

    pub async fn configure_tiering(&mut self, schedule: Schedule, rate: Rate) -> Result<(), Error> {
        relocation::plan_schedule(self, schedule, rate).await?.apply().await
    }

    /// `now` is in seconds since 1970, here and below.
    pub async fn control_relocation(&mut self, control: Control, now: u64) -> Result<(), Error> {
        relocation::plan_control(self, control, now).await?.apply().await
    }

    pub fn tiering_status(&self, now: u64) -> TieringStatus {
        relocation::status(self, now)
    }

    /// The names of the devices that have been taken away, and that the pool cannot do without.
    pub fn removed_devices(&self) -> Vec<String> {
        self.monitor().removed_devices()
    }

    /// What reads and scrubs have found to be beyond repair.
    pub async fn losses(&self) -> Result<Vec<PermanentError>, Error> {
        self.monitor().losses(&self.catalog).await
    }

    /// Sums the reactors' counters. The future does not borrow the pool.
    pub fn stats(
        &self,
    ) -> impl Future<Output = Result<(PoolStats, BTreeMap<VolumeId, VolumeStats>), Error>> + Send + use<>
    {
        self.monitor().stats()
    }
}
