//! Opening a shared SSD once for all its units, by whichever path it is named.

use super::identity_of;
use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use tierline_config::DeviceSpec;
use tierline_format::{Error, SharedTag, UnitLayout};
use tierline_pool::shared_ssd;
use tierline_reactor::device::Device;
use tierline_system::disks::{self, Footprint, blocking};

use super::DeviceOpener;

impl DeviceOpener {
    /// Opens an SSD and reads its tag. With one, it has the size that it had when it was tagged, so that its units
    /// are where they were written. Without one, it is ready to be formatted.
    pub async fn open_shared(&self, name: &str) -> Result<(Arc<dyn Device>, Option<SharedTag>), Error> {
        let spec = match name.parse().map_err(Error::Invalid)? {
            spec @ (DeviceSpec::Path(_) | DeviceSpec::Spdk(_)) => spec,
            _ => return Err(Error::Invalid(format!("{name} cannot be shared; name a path or spdk:BDEV"))),
        };
        let _turn = self.take_bdev_turn(std::slice::from_ref(&spec)).await;
        match self.open_ssd(&spec).await? {
            (ssd, Some(tag)) => Ok((shared_ssd::as_tagged(&ssd, &self.layout_of(&ssd).await?), Some(tag))),
            (ssd, None) => {
                let opened_as = ssd.name().parse().unwrap_or(spec);
                Ok((self.prepare_to_format(&opened_as, ssd).await?, None))
            }
        }
    }

    pub(super) async fn open_unit(&self, spec: &DeviceSpec, unit: u8) -> Result<Arc<dyn Device>, Error> {
        let (ssd, Some(_)) = self.open_ssd(spec).await? else {
            return Err(Error::Invalid(format!(
                "{spec} is not a shared SSD; see `tierline shared-ssd list`"
            )));
        };
        Ok(shared_ssd::unit_in(&ssd, &self.layout_of(&ssd).await?, unit))
    }

    /// Gives the node's shared SSDs whose tags record no layout the one that they have. This is apart from opening
    /// them, which a dry run or a check does too.
    pub async fn record_shared_layouts(&self, names: BTreeSet<String>) {
        for spec in names.iter().filter_map(|name| name.parse().ok()) {
            let _turn = self.take_bdev_turn(std::slice::from_ref(&spec)).await;
            // It is tried again at the next start, and the units are found without it.
            let _ = self.record_layout(&spec).await;
        }
    }

    pub(super) async fn record_layout(&self, spec: &DeviceSpec) -> Result<(), Error> {
        if let (ssd, Some(_)) = self.open_ssd(spec).await?
            && shared_ssd::read_layout(&self.node, ssd.clone()).await?.is_none()
        {
            let layout = shared_ssd::find_layout(&self.node, ssd.clone()).await?;
            shared_ssd::record_layout(&self.node, ssd, layout).await?;
        }
        Ok(())
    }

    pub(super) async fn layout_of(&self, ssd: &Arc<dyn Device>) -> Result<UnitLayout, Error> {
        match shared_ssd::read_layout(&self.node, ssd.clone()).await? {
            Some(layout) => Ok(layout),
            None => shared_ssd::find_layout(&self.node, ssd.clone()).await,
        }
    }

    /// The tag of an SSD that has been overwritten does not count.
    async fn open_ssd(&self, spec: &DeviceSpec) -> Result<(Arc<dyn Device>, Option<SharedTag>), Error> {
        let (ssd, is_new) = self.handle_of(spec).await?;
        let tag = shared_ssd::read_tag(&self.node, ssd.clone()).await?;
        // Nothing else can write to an SSD while it is claimed, so one look is enough unless it found something.
        if tag.is_some() && (is_new || disks::overwritten(ssd.name()).is_some()) {
            let what = self.overwritten_by(ssd.clone()).await?;
            disks::note_overwritten(ssd.name(), what.as_deref());
            if what.is_some() {
                return Ok((ssd, None));
            }
        }
        Ok((ssd, tag))
    }

    /// Also says whether it was opened just now.
    async fn handle_of(&self, spec: &DeviceSpec) -> Result<(Arc<dyn Device>, bool), Error> {
        let (identity, mut handles) = (identity_of(spec)?.to_string(), self.shared_handles.lock().await);
        handles.retain(|_, handle| handle.strong_count() > 0);
        let (wanted, open) = (identity.clone(), Vec::from_iter(handles.keys().cloned()));
        let key = if handles.contains_key(&identity) {
            Some(wanted)
        } else {
            blocking(move || same_disk_among(&wanted, open)).await?
        };
        if let Some(ssd) = key.and_then(|key| handles.get(&key)?.upgrade()) {
            return Ok((ssd, false));
        }
        let ssd = self.open_base(spec).await?;
        let others: Vec<_> = handles.values().filter_map(Weak::upgrade).collect();
        self.check_not_open(&ssd, others).await?;
        handles.insert(identity, Arc::downgrade(&ssd));
        Ok((ssd, true))
    }

    /// Knows an SSD that has no WWID by the UUID in its tag.
    async fn check_not_open(&self, ssd: &Arc<dyn Device>, open: Vec<Arc<dyn Device>>) -> Result<(), Error> {
        let Ok(Some(layout)) = shared_ssd::read_layout(&self.node, ssd.clone()).await else { return Ok(()) };
        for other in open {
            // One that hangs or fails is not in the way of its own return.
            let read = tokio::time::timeout(
                super::BUSY_PATIENCE,
                shared_ssd::read_layout(&self.node, other.clone()),
            );
            if matches!(read.await, Ok(Ok(Some(other))) if other.ssd == layout.ssd) {
                return Err(Error::Conflict(format!(
                    "{} is the same disk as the shared SSD {1}, or a copy of it; name {1}",
                    ssd.name(),
                    other.name()
                )));
            }
        }
        Ok(())
    }
}

fn same_disk_among(path: &str, open: Vec<String>) -> Option<String> {
    let footprint = Footprint::at(path.as_ref())?;
    let overlap = |other: &str| Footprint::at(other.as_ref())?.overlap(&footprint);
    open.into_iter().find(|other| overlap(other).is_some_and(|overlap| overlap.is_total))
}
