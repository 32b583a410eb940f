//! Changing which layers a pool has, and keeping the reactors in step with that.

use std::sync::Arc;

use bytesize::ByteSize;

use super::Pool;
use super::plan::Draft;
use crate::address::CHUNK_BYTES;
use crate::engine::{Attachment, Common, Hold};
use crate::format::{Catalog, LayerId, Moving, Tree, VolumeId};
use crate::lane::Ledger;
use crate::{Error, VolumeHandle};

fn lack_of_space(catalog: &Catalog, rows: u64) -> Error {
    Error::Conflict(format!(
        "the pool {} lacks {} for the space that would be reserved; a volume that reserves its space needs all of its \
         size again after each snapshot",
        catalog.name,
        ByteSize(rows * u64::from(catalog.geometry.shards) * CHUNK_BYTES as u64)
    ))
}

impl Pool {
    fn reserves_more(&self, wanted: &[(LayerId, u32)]) -> bool {
        let old = self.catalog.reservations();
        wanted.iter().any(|reservation| !old.contains(reservation))
    }

    /// Refuses a catalog that [`Self::store_layers`] would.
    pub(super) async fn draft_layers(&self, new: &Catalog) -> Result<Draft, Error> {
        let mut new = new.clone();
        new.drop_unread_layers();
        let wanted = new.reservations();
        if self.reserves_more(&wanted) {
            let lacking = self.on_lanes(async move |lane| lane.lacking_space(&wanted)).await?;
            if let Some(rows @ 1..) = lacking.into_iter().max() {
                return Err(lack_of_space(&new, rows));
            }
        }
        self.draft(&new)
    }

    /// Stores a catalog with other volumes, snapshots or layers, if the pool has the space that it reserves.
    pub(super) async fn store_layers(&mut self, mut new: Catalog) -> Result<(), Error> {
        new.drop_unread_layers();
        let (old, wanted) = (self.catalog.reservations(), new.reservations());
        if !self.reserves_more(&wanted) {
            return self.replace_catalog(new, &[]).await;
        }
        let stored = match self.reserve(wanted).await? {
            0 => self.replace_catalog(new, &[]).await,
            rows => Err(lack_of_space(&new, rows)),
        };
        if stored.is_err() {
            self.reserve(old).await?;
        }
        stored
    }

    /// Returns how many rows are lacking.
    async fn reserve(&self, reservations: Vec<(LayerId, u32)>) -> Result<u64, Error> {
        let lacking = self.on_lanes(async move |lane| lane.reserve_space(&reservations)).await?;
        Ok(lacking.into_iter().max().unwrap_or(0))
    }

    /// Stores a catalog under which the data of these volumes is elsewhere. Their I/O is held.
    pub(super) async fn store_decisively(
        &mut self,
        mut new: Catalog,
        volumes: &[VolumeId],
    ) -> Result<(), Error> {
        new.drop_unread_layers();
        self.replace_catalog(new, volumes).await
    }

    /// Returns once no request of the kinds that are held is in flight.
    pub(super) async fn hold(&self, volumes: &[VolumeId], hold: Hold) -> Result<(), Error> {
        let handles = self.handles(volumes);
        self.node.on_all(async move |engine| engine.hold(&handles, hold).await).await.map(drop)
    }

    pub(super) fn handles(&self, volumes: &[VolumeId]) -> Vec<VolumeHandle> {
        volumes.iter().map(|volume| self.handle(*volume)).collect()
    }

    /// Has every volume read and write as the catalog says.
    pub(super) async fn apply_lineages(&self) -> Result<(), Error> {
        let tree = Tree::of(&self.catalog);
        let lineages: Arc<[_]> = self
            .catalog
            .volumes
            .iter()
            .map(|volume| (self.handle(volume.id), tree.lineage(volume.layer)))
            .collect();
        let apply = async move |engine: std::rc::Rc<crate::Engine>| {
            lineages.iter().for_each(|(handle, lineage)| engine.set_lineage(*handle, lineage.clone()));
        };
        self.node.on_all(apply).await.map(drop)
    }

    /// Tells the reactors of the catalog, in which these volumes and snapshots are `new`, and those `gone`.
    pub(super) async fn apply_layers(&mut self, new: &[VolumeId], gone: &[VolumeId]) -> Result<(), Error> {
        let (tag, tree, gone) = (self.tag, Tree::of(&self.catalog), self.handles(gone));
        let attachments: Arc<[_]> = (new.iter().filter_map(|id| self.catalog.unit(*id)))
            .filter(|record| !matches!(record.moving, Some(Moving::GoneTo(_))))
            .map(|record| Attachment {
                lineage: tree.lineage(record.layer),
                is_snapshot: self.catalog.volume(record.id).is_none(),
                common: Arc::new(Common::of(&record)),
                record,
            })
            .collect();
        let ledger = Arc::new(Ledger::of(&self.catalog));
        self.is_merging = !ledger.merges.is_empty();
        self.apply_lineages().await?;
        // Nobody may read a layer once the ledger lets it go.
        let apply = async move |engine: std::rc::Rc<crate::Engine>| {
            gone.into_iter().for_each(|handle| engine.detach(handle, None));
            attachments.iter().for_each(|attachment| engine.attach(tag, attachment.clone()));
            engine.lane(tag).inspect(|lane| lane.follow(ledger));
        };
        self.node.on_all(apply).await.map(drop)
    }

    /// Drops the layers that every lane has emptied into their children.
    pub(super) async fn finish_merges(&mut self) -> Result<(), Error> {
        if !self.is_merging {
            return Ok(());
        }
        let reports = self.on_lanes(async |lane| lane.merged()).await?;
        self.merge_failure = reports.iter().find_map(|(_, failure)| *failure);
        let Some((first, _)) = reports.first().filter(|_| reports.len() == self.catalog.epoch.lanes as usize)
        else {
            return Ok(());
        };
        let merged: Vec<_> =
            first.iter().filter(|layer| reports.iter().all(|(own, _)| own.contains(layer))).collect();
        if !merged.is_empty() {
            self.change(|catalog| merged.into_iter().for_each(|layer| catalog.drop_merged_layer(*layer)))
                .await?;
            self.apply_layers(&[], &[]).await?;
        }
        Ok(())
    }

    /// Whether the layers of deleted snapshots are still being merged.
    pub fn is_merging(&self) -> bool {
        self.is_merging
    }

    /// Why some of a deleted snapshot's space cannot be freed. It is tried again.
    pub fn freeing_failure(&self) -> Option<crate::Failure> {
        self.merge_failure.filter(|_| self.is_merging)
    }
}
