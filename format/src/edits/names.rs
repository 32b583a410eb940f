//! Finding volumes and snapshots by the names that users give.

use crate::{Catalog, Error, Origin, Snapshot, Volume, VolumeId};

impl Catalog {
    pub fn volume_named(&self, name: &str) -> Result<&Volume, Error> {
        let volume = self.volumes.iter().find(|volume| volume.name == name && !self.hides(volume));
        volume.ok_or_else(|| {
            Error::NotFound(format!(
                "the pool {} has no volume {name:?}; see `tierline volume list`",
                self.name
            ))
        })
    }

    /// `name` is `VOLUME@SNAPSHOT`.
    pub fn snapshot_named(&self, name: &str) -> Result<&Snapshot, Error> {
        let Some((volume, own_name)) = name.split_once('@') else {
            return Err(Error::Invalid(format!(
                "{name:?} does not name a snapshot; write it as VOLUME@SNAPSHOT"
            )));
        };
        let found =
            self.snapshots_of(self.volume_named(volume)?.id).find(|snapshot| snapshot.name == own_name);
        found.ok_or_else(|| {
            let pool = &self.name;
            Error::NotFound(format!("the pool {pool} has no snapshot {name:?}; see `tierline snapshot list`"))
        })
    }

    /// Of a volume, or of a snapshot.
    pub fn id_of(&self, name: &str) -> Result<VolumeId, Error> {
        if name.contains('@') { Ok(self.snapshot_named(name)?.id) } else { Ok(self.volume_named(name)?.id) }
    }

    pub fn remote_cache(&self, name: &str) -> Result<(&Volume, &Origin), Error> {
        let volume = self.volume_named(name)?;
        let origin = volume.origin.as_ref();
        Ok((
            volume,
            origin.ok_or_else(|| Error::Invalid(format!("the volume {name} is not a remote cache")))?,
        ))
    }
}
