//! Volumes, snapshots and exports.

use std::time::Duration;

use tierline_format::compression::Compression;
use tierline_format::{Error, Export, Snapshot, Volume, VolumeId};
use tierline_policies::reservation::Reservations;
use tierline_policies::settings::VolumeSettings;

use crate::jobs::moves;
use crate::volumes::space::SpaceRules;
use crate::volumes::{self, clones, exports, settings, snapshots};
use crate::{Pool, VolumeChange, VolumeOptions};

impl Pool {
    pub async fn create_volume(&mut self, options: VolumeOptions) -> Result<Volume, Error> {
        volumes::plan_creation(self, options, SpaceRules::default(), &Default::default()).await?.apply().await
    }

    pub fn check_volume_deletion(&self, id: VolumeId) -> Result<(), Error> {
        volumes::check_deletion(self, id)
    }

    /// Its snapshots go with it, and its clones stay as they are. Its space is freed in the background.
    pub async fn delete_volume(&mut self, id: VolumeId) -> Result<(), Error> {
        volumes::plan_deletion(self, id).await?.apply().await
    }

    /// Takes all of them at one moment, or none. Each is named `VOLUME@SNAPSHOT`, and `now` is in seconds since 1970.
    pub async fn create_snapshots(&mut self, names: &[String], now: u64) -> Result<Vec<Snapshot>, Error> {
        snapshots::plan_creation(self, names, &Default::default(), now).await?.apply().await
    }

    /// Limits what is kept for a volume's snapshots alone. 0 is no limit.
    pub async fn limit_snapshots(&mut self, volume: &str, bytes: u64) -> Result<(), Error> {
        self.set_rules(volume, SpaceRules { snapshot_limit: Some(bytes), ..SpaceRules::default() }).await
    }

    /// For the blocks that it stores from now on.
    pub async fn compress(&mut self, volume: &str, codec: Compression) -> Result<(), Error> {
        self.set_rules(volume, SpaceRules { compression: Some(codec), ..SpaceRules::default() }).await
    }

    /// [`Self::tend`] does the work.
    pub async fn deduplicate(&mut self, volume: &str, is_on: bool) -> Result<(), Error> {
        self.set_rules(volume, SpaceRules { dedup: Some(is_on), ..SpaceRules::default() }).await
    }

    async fn set_rules(&mut self, volume: &str, rules: SpaceRules) -> Result<(), Error> {
        settings::plan_for_volume(self, volume, VolumeChange::default(), rules, &Default::default())
            .await?
            .apply()
            .await
            .map(drop)
    }

    pub fn check_snapshot_deletion(&self, name: &str) -> Result<(), Error> {
        snapshots::check_deletion(self, name)
    }

    /// Its clones stay as they are. Its space is freed in the background, which [`Self::tend`] finishes.
    pub async fn delete_snapshot(&mut self, name: &str) -> Result<(), Error> {
        snapshots::plan_deletion(self, &[name.into()]).await?.apply().await
    }

    /// Makes a volume that starts as a snapshot or a volume is, and has an identity of its own. `settings` gets those of
    /// that volume, less what it has set aside.
    pub async fn clone_volume(
        &mut self,
        snapshot: &str,
        name: &str,
        settings: impl FnOnce(VolumeSettings) -> VolumeSettings,
    ) -> Result<Volume, Error> {
        clones::plan(self, snapshot, name, settings, &Default::default()).await?.apply().await
    }

    pub fn check_rollback(&self, snapshot: &str) -> Result<(), Error> {
        snapshots::check_rollback(self, snapshot)
    }

    /// Gives up what was written to a volume since its last snapshot, and makes it as this one is. It keeps its size,
    /// and all its snapshots.
    pub async fn roll_back(&mut self, snapshot: &str) -> Result<(), Error> {
        snapshots::plan_rollback(self, snapshot)?.apply().await
    }

    pub async fn store_reservations(&mut self, id: VolumeId, new: &Reservations) -> Result<(), Error> {
        exports::store_reservations(self, id, new).await
    }

    /// Replaces the export with this serial number, adds it, or with `None` removes it. Its names are the
    /// protocols' to check. A volume that leaves an export loses its reservations, unless other nodes share them.
    pub async fn store_export(&mut self, serial: &str, new: Option<Export>) -> Result<(), Error> {
        exports::plan(self, serial, new).await?.apply().await
    }

    /// Begins a move of volumes with their snapshots, which [`Self::advance_move`] carries out.
    pub async fn move_volumes(&mut self, names: &[String], target: &mut Self) -> Result<(), Error> {
        moves::plan(self, names, target).await?.apply().await
    }

    /// The volumes stay where they are, and the next [`Self::advance_move`] deletes their copies.
    pub async fn cancel_move(&mut self) -> Result<(), Error> {
        moves::plan_cancellation(self).await?.apply().await
    }

    /// Does a short step of a move to `target`, and returns how long hosts should have before the next. After an error
    /// it may be called again.
    pub async fn advance_move(&mut self, target: &mut Self) -> Result<Duration, Error> {
        moves::advance(self, target).await
    }
}
