//! Opening devices, and finding them by their labels. Whatever blocks runs on a helper thread.

use std::fs::File;
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tierline_config::DeviceSpec;
use tierline_engine::format::{Label, SharedTag, unit_range};
use tierline_engine::{Error, Pool, read_label, shared_ssd};
use tierline_reactor::device::{Device, FileDevice, HddModel, MallocDevice};

use super::Manager;
use crate::state_dir::Remembered;

/// The kernel keeps a killed daemon's devices until their last I/O has ended.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);
/// How many entries of a folder are searched for a device that has moved.
const SEARCH_ENTRIES_MAX: usize = 4096;

type Devices = Vec<Arc<dyn Device>>;

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Error::Unreachable)?
}

impl Manager {
    pub(super) async fn open_devices(&self, names: &[String]) -> Result<Devices, Error> {
        let specs = names
            .iter()
            .map(|name| name.parse().map_err(Error::Invalid))
            .collect::<Result<Vec<DeviceSpec>, _>>()?;
        let (mut seen, mut devices) = (Vec::new(), Vec::new());
        for spec in specs {
            let identity = (identity_of(&spec)?, if let DeviceSpec::Unit(unit, _) = spec { unit } else { 0 });
            if seen.contains(&identity) && !matches!(identity.0, DeviceSpec::Malloc(_)) {
                return Err(Error::Invalid(format!("{spec} is named twice")));
            }
            seen.push(identity);
            devices.push(match &spec {
                DeviceSpec::Unit(unit, ssd) => match self.open_shared(&ssd.to_string()).await? {
                    (ssd, Some(_)) => shared_ssd::unit(&ssd, *unit),
                    _ => {
                        return Err(Error::Invalid(format!(
                            "{ssd} is not a shared SSD; see `tierline shared-ssd list`"
                        )));
                    }
                },
                DeviceSpec::HddModel(base) => Arc::new(HddModel::new(self.open_base(base).await?)),
                base => self.open_base(base).await?,
            });
        }
        Ok(devices)
    }

    /// Opens devices, unless they are of a pool that is open here. The lease cannot tell a node from itself,
    /// and a second path to a disk is not locked.
    pub(super) async fn open_foreign_devices(&self, names: &[String]) -> Result<Vec<Arc<dyn Device>>, Error> {
        let devices = self.open_devices(names).await?;
        self.check_foreign(&devices).await.map(|()| devices)
    }

    pub(super) async fn check_foreign(&self, devices: &[Arc<dyn Device>]) -> Result<(), Error> {
        for device in devices {
            let Some(label) = read_label(&self.node, device.clone()).await? else { continue };
            let has_it = |pool: &&Pool| {
                pool.catalog().members().any(|member| member.uuid == label.device && !member.failed)
            };
            if let Some(pool) = self.pools.lock().await.open.iter().find(has_it) {
                return Err(Error::Conflict(format!(
                    "{} is a device of the open pool {}, or a copy of one; release or destroy that pool first",
                    device.name(),
                    pool.catalog().name
                )));
            }
        }
        Ok(())
    }

    async fn open_base(&self, spec: &DeviceSpec) -> Result<Arc<dyn Device>, Error> {
        match spec.clone() {
            DeviceSpec::Spdk(name) => self.runtime.open_bdev(&name).await,
            spec => blocking(move || open(&spec)).await,
        }
    }

    /// Opens an SSD once for all its units, and reads its tag.
    pub(super) async fn open_shared(
        &self,
        name: &str,
    ) -> Result<(Arc<dyn Device>, Option<SharedTag>), Error> {
        let spec = match name.parse().map_err(Error::Invalid)? {
            spec @ (DeviceSpec::Path(_) | DeviceSpec::Spdk(_)) => spec,
            _ => return Err(Error::Invalid(format!("{name} cannot be shared; name a path or spdk:BDEV"))),
        };
        let (identity, mut handles) = (identity_of(&spec)?.to_string(), self.shared_handles.lock().await);
        let ssd = match handles.get(&identity).and_then(Weak::upgrade) {
            Some(ssd) => ssd,
            None => self.open_base(&spec).await?,
        };
        handles.retain(|_, handle| handle.strong_count() > 0);
        handles.insert(identity, Arc::downgrade(&ssd));
        drop(handles);
        Ok((ssd.clone(), shared_ssd::read_tag(&self.node, ssd).await?))
    }

    /// Opens a pool's devices: each where it last was or, failing that, wherever its label now is. Whether
    /// they are enough is for the catalog to say, as a crash may have kept a change of devices from the list.
    pub(super) async fn find_devices(&self, pool: &Remembered) -> Result<Devices, Error> {
        let (mut names, mut missing, mut bdevs) = (Vec::new(), Vec::new(), None);
        for member in &pool.devices {
            let spec: DeviceSpec = member.name.parse().map_err(Error::Invalid)?;
            let label = Label { pool: pool.uuid, device: member.uuid };
            let unit = if let DeviceSpec::Unit(unit, _) = spec { Some(unit) } else { None };
            let found = match spec.base().clone() {
                DeviceSpec::Path(path) => blocking(move || Ok(find_path(path, unit, label))).await?,
                base @ DeviceSpec::Spdk(_) if unit.is_some() => self
                    .open_devices(std::slice::from_ref(&member.name))
                    .await
                    .map_or(Vec::new(), |_| vec![base]),
                DeviceSpec::Spdk(_) => {
                    if bdevs.is_none() {
                        bdevs = Some(self.labelled_bdevs().await?);
                    }
                    bdevs
                        .iter()
                        .flatten()
                        .filter(|(_, found)| *found == label)
                        .map(|(bdev, _)| bdev.clone())
                        .collect()
                }
                _ => Vec::new(),
            };
            match &found[..] {
                _ if found.contains(spec.base()) => names.push(spec.to_string()),
                [] => missing.push(member.name.clone()),
                [base] => names.push(spec.with_base(base.clone()).to_string()),
                [first, second, ..] => {
                    return Err(Error::Conflict(format!(
                        "{first} and {second} both look like {spec}; name the right one to `tierline pool open`"
                    )));
                }
            }
        }
        if names.is_empty() { Err(Error::Incomplete(missing)) } else { self.open_devices(&names).await }
    }

    async fn labelled_bdevs(&self) -> Result<Vec<(DeviceSpec, Label)>, Error> {
        let mut labelled = Vec::new();
        for name in self.runtime.free_bdevs().await? {
            // One that cannot be opened or read is of no use to the pool either.
            if let Ok(device) = self.runtime.open_bdev(&name).await
                && let Ok(Some(label)) = read_label(&self.node, device).await
            {
                labelled.push((DeviceSpec::Spdk(name), label));
            }
        }
        Ok(labelled)
    }
}

/// The same for every name of one device.
fn identity_of(spec: &DeviceSpec) -> Result<DeviceSpec, Error> {
    match spec.base() {
        DeviceSpec::Path(path) if !path.is_absolute() => {
            Err(Error::Invalid(format!("{spec} is not an absolute path")))
        }
        DeviceSpec::Path(path) => Ok(DeviceSpec::Path(path.canonicalize().unwrap_or_else(|_| path.clone()))),
        base => Ok(base.clone()),
    }
}

fn open(spec: &DeviceSpec) -> Result<Arc<dyn Device>, Error> {
    let failed = |error: std::io::Error| Error::Invalid(format!("cannot open {spec}: {error}"));
    let began = Instant::now();
    match spec {
        DeviceSpec::Malloc(size) => {
            Ok(Arc::new(MallocDevice::new(spec.to_string(), size.0).map_err(failed)?))
        }
        DeviceSpec::Path(path) => loop {
            match FileDevice::open(path) {
                Err(error) if error.kind() != ErrorKind::ResourceBusy => break Err(failed(error)),
                Err(_) if began.elapsed() < BUSY_PATIENCE => std::thread::sleep(Duration::from_millis(20)),
                Err(_) => break Err(Error::Conflict(format!("{spec} is in use: {}", user_of(path)))),
                Ok(device) => break Ok(Arc::new(device)),
            }
        },
        DeviceSpec::HddModel(_) | DeviceSpec::Spdk(_) | DeviceSpec::Unit(..) => {
            Err(failed(ErrorKind::Unsupported.into()))
        }
    }
}

fn user_of(path: &Path) -> String {
    let device = |path: &Path| {
        path.metadata()
            .ok()
            .filter(|metadata| metadata.file_type().is_block_device())
            .map(|metadata| metadata.rdev())
    };
    let mounts = std::fs::read_to_string("/proc/self/mounts").unwrap_or_default();
    let mut mounts = mounts.lines().filter_map(|line| line.split(' ').next().zip(line.split(' ').nth(1)));
    match mounts.find(|(source, _)| device(path).is_some() && device(source.as_ref()) == device(path)) {
        Some((_, target)) => format!("it is mounted at {target}"),
        None => "a tierline or another program holds it, or one of its partitions is mounted".into(),
    }
}

fn label_at(path: &Path, unit: Option<u8>) -> Option<Label> {
    // Opening anything else, such as a FIFO or a watchdog, could hang or do harm.
    let kind = path.metadata().ok()?.file_type();
    let mut file = (kind.is_file() || kind.is_block_device()).then(|| File::open(path).ok())??;
    let size = file.seek(SeekFrom::End(0)).ok()?;
    Label::peek(&file, unit.map_or(0, |unit| unit_range(size, unit).start))
}

fn find_path(last: PathBuf, unit: Option<u8>, label: Label) -> Vec<DeviceSpec> {
    let places = if label_at(&last, unit) == Some(label) { vec![last] } else { places_near(&last) };
    places.into_iter().filter(|path| label_at(path, unit) == Some(label)).map(DeviceSpec::Path).collect()
}

/// Where a device that was at `path` may be now: any block device, or any file in the same folder.
fn places_near(path: &Path) -> Vec<PathBuf> {
    let entries =
        |folder: &Path| std::fs::read_dir(folder).into_iter().flatten().flatten().take(SEARCH_ENTRIES_MAX);
    let places: std::collections::BTreeSet<_> = if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
        entries("/sys/class/block".as_ref()).map(|entry| Path::new("/dev").join(entry.file_name())).collect()
    } else {
        entries(path.parent().unwrap_or(path)).filter_map(|entry| entry.path().canonicalize().ok()).collect()
    };
    places.into_iter().collect()
}
