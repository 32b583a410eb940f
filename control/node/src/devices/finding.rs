//! Finding a pool's devices by their labels.

use super::{ANSWER_PATIENCE, key_of};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::future::join_all;
use tierline_config::DeviceSpec;
use tierline_format::{Error, Label, Member};
use tierline_pool::read_label;
use tierline_system::disks::{self, Edges, Head, blocking};
use tierline_system::state_dir::Remembered;
use uuid::Uuid;

use super::{DeviceOpener, Devices};
use crate::claims::Claim;

/// How long a search waits for a device that is probably not the pool's at all.
const SEARCH_PATIENCE: Duration = Duration::from_secs(5);
const PEEKS_AT_ONCE: usize = 64;

/// What one search has read, so that it reads each device once for all members.
#[derive(Default)]
struct Seen {
    superblocks: BTreeMap<PathBuf, Option<Head>>,
    bdevs: Option<Vec<(DeviceSpec, Label)>>,
}

impl Seen {
    async fn read_heads(&mut self, paths: &[PathBuf], patience: Duration) {
        let unread: Vec<_> =
            paths.iter().filter(|path| !self.superblocks.contains_key(*path)).cloned().collect();
        for paths in unread.chunks(PEEKS_AT_ONCE) {
            let superblocks =
                join_all(paths.iter().map(|path| disks::peek(path, patience, |disk| disk.head()))).await;
            self.superblocks.extend(paths.iter().cloned().zip(superblocks));
        }
    }
}

impl DeviceOpener {
    /// Opens a pool's devices: each where it last was or, failing that, wherever its label now is. Whether
    /// they are enough is for the catalog to say, as a crash may have kept a change of devices from the list.
    ///
    /// A device that has been overwritten counts as missing, and is not even claimed. It returns `None` while a command
    /// is using one of them.
    pub async fn find_devices(&self, pool: &Remembered, claim: &mut Claim) -> Result<Option<Devices>, Error> {
        let specs = pool.devices.iter().map(|member| member.name.parse().map_err(Error::Invalid));
        let specs = specs.collect::<Result<Vec<DeviceSpec>, _>>()?;
        let _turn = self.take_bdev_turn(&specs).await;
        let (mut seen, mut found, mut missing) = (Seen::default(), Vec::new(), Vec::new());
        seen.read_heads(&Vec::from_iter(specs.iter().filter_map(DeviceSpec::path).cloned()), ANSWER_PATIENCE)
            .await;
        let mut places = Vec::new();
        for (member, spec) in pool.devices.iter().zip(&specs) {
            places.push(self.find(spec, Label { pool: pool.uuid, device: member.uuid }, &mut seen).await?);
        }
        let intact = join_all(places.into_iter().map(|spec| self.unless_overwritten(spec))).await;
        for (member, spec) in pool.devices.iter().zip(intact) {
            match spec {
                Some(spec) => found.push(spec),
                None => missing.push(member.name.clone()),
            }
        }
        if found.is_empty() {
            disks::explain_missing(&mut missing);
            return Err(Error::Incomplete(missing));
        }
        let keys = found.iter().filter_map(|spec| key_of(spec).transpose()).collect::<Result<Vec<_>, _>>()?;
        if !claim.try_extend(&keys) {
            return Ok(None);
        }
        for spec in found.iter().filter(|spec| matches!(spec, DeviceSpec::Unit(..))) {
            // It is tried again at the next start, and the units are found without it.
            let _ = self.record_layout(spec.base()).await;
        }
        self.open_intact(&found).await.map(Some)
    }

    /// Says where each of some members is, and claims none.
    pub async fn locate(
        &self,
        pool: Uuid,
        members: impl Iterator<Item = &Member>,
    ) -> Vec<Option<DeviceSpec>> {
        let members = Vec::from_iter(members.map(|it| (it.name.parse::<DeviceSpec>().ok(), it.uuid)));
        let specs = Vec::from_iter(members.iter().filter_map(|(spec, _)| spec.clone()));
        let (_turn, mut seen, mut places) = (self.take_bdev_turn(&specs).await, Seen::default(), Vec::new());
        seen.read_heads(&Vec::from_iter(specs.iter().filter_map(DeviceSpec::path).cloned()), SEARCH_PATIENCE)
            .await;
        for (spec, device) in members {
            places.push(match spec {
                Some(spec) => self.find(&spec, Label { pool, device }, &mut seen).await.ok().flatten(),
                None => None,
            });
        }
        places
    }

    /// Opens those of a pool's devices that are there, though another node may be using them.
    pub async fn find_to_read(&self, pool: &Remembered) -> Result<Devices, Error> {
        let mut devices = Vec::new();
        for spec in self.locate(pool.uuid, pool.devices.iter()).await.into_iter().flatten() {
            devices.push(self.open_to_read(&spec).await?);
        }
        Ok(devices)
    }

    async fn unless_overwritten(&self, spec: Option<DeviceSpec>) -> Option<DeviceSpec> {
        let spec = spec?;
        self.why_overwritten(&spec).await.is_none().then_some(spec)
    }

    async fn find(
        &self,
        spec: &DeviceSpec,
        label: Label,
        seen: &mut Seen,
    ) -> Result<Option<DeviceSpec>, Error> {
        let unit = if let DeviceSpec::Unit(unit, _) = spec { Some(*unit) } else { None };
        let places = match (spec.base(), unit) {
            (DeviceSpec::Path(last), _) => self.find_paths(last, unit, label, seen).await?,
            (base @ DeviceSpec::Spdk(_), Some(unit)) => {
                return Ok(self.has_unit(base, unit, label).await?.then(|| spec.clone()));
            }
            (DeviceSpec::Spdk(_), None) => self.find_bdevs(label, seen).await?,
            _ => Vec::new(),
        };
        let found = match &places[..] {
            _ if places.contains(spec.base()) => spec.clone(),
            [base] => spec.with_base(base.clone()),
            [first, second, ..] => {
                return Err(Error::Conflict(format!(
                    "{first} and {second} both look like {spec}; name the right one to `tierline pool open`"
                )));
            }
            [] => {
                // A filesystem may have erased both labels.
                if let Some(last) = spec.path() {
                    let what =
                        disks::peek(last, SEARCH_PATIENCE, |disk| Edges::of_path(disk).overwritten_by());
                    disks::note_overwritten(&spec.to_string(), what.await.as_deref());
                }
                return Ok(None);
            }
        };
        Ok(Some(found))
    }

    /// One path for each disk that has the label.
    async fn find_paths(
        &self,
        last: &Path,
        unit: Option<u8>,
        label: Label,
        seen: &mut Seen,
    ) -> Result<Vec<DeviceSpec>, Error> {
        if !disks::is_multipath_member(last) && self.has_label(last, unit, label, seen).await? {
            return Ok(vec![DeviceSpec::Path(last.into())]);
        }
        let (last, mut found) = (last.to_owned(), Vec::new());
        let places = blocking(move || disks::places_near(&last, unit.is_some())).await?;
        seen.read_heads(&places, SEARCH_PATIENCE).await;
        for path in places {
            if self.has_label(&path, unit, label, seen).await.unwrap_or(false) {
                found.push(path);
            }
        }
        Ok(blocking(move || disks::distinct(found)).await?.into_iter().map(DeviceSpec::Path).collect())
    }

    async fn has_label(
        &self,
        path: &Path,
        unit: Option<u8>,
        label: Label,
        seen: &Seen,
    ) -> Result<bool, Error> {
        let spec = DeviceSpec::Path(path.into());
        match (seen.superblocks.get(path).copied().flatten(), unit) {
            (Some(Head::Label(found)), None) => Ok(found == label),
            (Some(Head::SharedTag), Some(unit)) if self.why_overwritten(&spec).await.is_none() => {
                self.has_unit(&spec, unit, label).await
            }
            _ => Ok(false),
        }
    }

    /// Fails only if the SSD is in use elsewhere, since the pool must not go on without it then.
    async fn has_unit(&self, ssd: &DeviceSpec, unit: u8, label: Label) -> Result<bool, Error> {
        match self.open_unit(ssd, unit).await {
            Ok(unit) => Ok(read_label(&self.node, unit).await.is_ok_and(|found| found == Some(label))),
            Err(error @ Error::Conflict(_)) => Err(error),
            Err(_) => Ok(false),
        }
    }

    async fn find_bdevs(&self, label: Label, seen: &mut Seen) -> Result<Vec<DeviceSpec>, Error> {
        if seen.bdevs.is_none() {
            let mut labelled = Vec::new();
            for name in self.runtime.free_bdevs().await? {
                // One that cannot be opened or read is of no use to the pool either.
                if let Ok(device) = self.runtime.open_bdev(&name).await
                    && let Ok(Some(label)) = read_label(&self.node, device).await
                {
                    labelled.push((DeviceSpec::Spdk(name), label));
                }
            }
            seen.bdevs = Some(labelled);
        }
        Ok(seen
            .bdevs
            .iter()
            .flatten()
            .filter(|(_, found)| *found == label)
            .map(|(bdev, _)| bdev.clone())
            .collect())
    }
}
