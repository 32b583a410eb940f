//! Opening devices, each once, and never one that is another's. Whatever blocks runs on a helper thread.

mod finding;
pub mod members;
mod shared;
pub mod taking;

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tierline_config::DeviceSpec;
use tierline_datapath::Node;
use tierline_format::signature::EDGE_BYTES;
use tierline_format::{Error, Label, UNITS};
use tierline_pool::{read_label, shared_ssd};
use tierline_reactor::device::{Device, FileDevice, HddModel, MallocDevice};
use tierline_system::disks::{self, BlockDevice, Edges, Footprint, blocking};
use tokio::sync::{Mutex, MutexGuard};

use crate::claims::Key;
use crate::runtime::Runtime;

/// The kernel keeps a killed daemon's devices until their last I/O has ended.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);
/// How long a device that was asked for by name has to answer. A disk may have to spin up first.
const ANSWER_PATIENCE: Duration = Duration::from_secs(30);

pub type Devices = Vec<Arc<dyn Device>>;

pub struct DeviceOpener {
    node: Node,
    runtime: Arc<dyn Runtime>,
    /// The shared SSDs that are open, by their identities.
    shared_handles: Mutex<BTreeMap<String, Weak<dyn Device>>>,
    /// A search opens every free bdev for a moment, and nobody else may find one missing because of that.
    bdev_turn: Mutex<()>,
}

impl DeviceOpener {
    pub fn new(node: Node, runtime: Arc<dyn Runtime>) -> Self {
        Self { node, runtime, shared_handles: Mutex::default(), bdev_turn: Mutex::default() }
    }

    async fn take_bdev_turn(&self, specs: &[DeviceSpec]) -> Option<MutexGuard<'_, ()>> {
        specs.iter().find(|spec| matches!(spec.base(), DeviceSpec::Spdk(_)))?;
        Some(self.bdev_turn.lock().await)
    }

    /// Opens devices that are members already. One that has been overwritten since is refused.
    pub(super) async fn open_devices(&self, names: &[String]) -> Result<Devices, Error> {
        let specs = parse(names).await?;
        let _turn = self.take_bdev_turn(&specs).await;
        for spec in &specs {
            if let Some(reason) = self.why_overwritten(spec).await {
                return Err(Error::Conflict(reason));
            }
        }
        self.open_intact(&specs).await
    }

    /// Opens the devices of a pool that is to be opened or checked. Those that have been overwritten are left
    /// out if it `allows_absence`, and refused otherwise.
    async fn open_members(&self, specs: Vec<DeviceSpec>, allows_absence: bool) -> Result<Devices, Error> {
        let (mut intact, mut reasons) = (Vec::new(), Vec::new());
        let _turn = self.take_bdev_turn(&specs).await;
        for spec in specs {
            match self.why_overwritten(&spec).await {
                Some(reason) => reasons.push(reason),
                None => intact.push(spec),
            }
        }
        if !reasons.is_empty() && intact.is_empty() {
            return Err(Error::Conflict(reasons.join("; ")));
        } else if !reasons.is_empty() && !allows_absence {
            let reasons = reasons.join("; ");
            return Err(Error::Conflict(format!(
                "{reasons}; if the pool can do without it, pass --degraded"
            )));
        }
        self.open_intact(&intact).await
    }

    async fn prepare_to_format(
        &self,
        spec: &DeviceSpec,
        device: Arc<dyn Device>,
    ) -> Result<Arc<dyn Device>, Error> {
        // No other software knows of these.
        if matches!(spec, DeviceSpec::Unit(..)) || matches!(spec.base(), DeviceSpec::Malloc(_)) {
            return Ok(device);
        }
        if let Some(path) = spec.path().cloned()
            && let Some(user) = blocking(move || disks::user_by_another_path(&path)).await?
        {
            return Err(Error::Conflict(format!("{spec} is in use: {user}")));
        }
        disks::with_signatures(&self.node, device, spec.path().map(AsRef::as_ref)).await
    }

    /// A device's own label or, on a shared SSD, those of its units.
    async fn labels_on(&self, device: &Arc<dyn Device>) -> Result<Vec<Label>, Error> {
        if let Some(label) = read_label(&self.node, device.clone()).await? {
            return Ok(vec![label]);
        }
        let mut labels = Vec::new();
        if shared_ssd::read_tag(&self.node, device.clone()).await?.is_some() {
            let layout = self.layout_of(device).await?;
            for unit in UNITS.map(|unit| shared_ssd::unit_in(device, &layout, unit)) {
                labels.extend(read_label(&self.node, unit).await.ok().flatten());
            }
        }
        Ok(labels)
    }

    /// Says what a former member holds now. It does not claim a path, which may be mounted.
    async fn why_overwritten(&self, spec: &DeviceSpec) -> Option<String> {
        let what = match spec.base() {
            DeviceSpec::Path(path) => {
                disks::peek(path, ANSWER_PATIENCE, |disk| {
                    disk.head().and_then(|_| Edges::of_path(disk).overwritten_by())
                })
                .await
            }
            DeviceSpec::Spdk(name) => self.foreign_content(&self.runtime.open_bdev(name).await.ok()?).await,
            _ => None,
        };
        explain_overwriting(spec, what)
    }

    /// What a bdev with one of our labels holds besides.
    async fn foreign_content(&self, bdev: &Arc<dyn Device>) -> Option<String> {
        self.labels_on(bdev).await.ok()?.first()?;
        self.overwritten_by(bdev.clone()).await.ok()?
    }

    async fn overwritten_by(&self, device: Arc<dyn Device>) -> Result<Option<String>, Error> {
        let edges = Edges::of_device(&self.node, device, EDGE_BYTES).await?;
        blocking(move || edges.overwritten_by()).await
    }

    /// Opens members that were not found overwritten. A bdev is looked at again, as it may have been busy then.
    async fn open_intact(&self, specs: &[DeviceSpec]) -> Result<Devices, Error> {
        let devices = self.open_specs(specs).await?;
        for (spec, device) in specs.iter().zip(&devices) {
            if matches!(spec, DeviceSpec::Spdk(_))
                && let Some(reason) = explain_overwriting(spec, self.foreign_content(device).await)
            {
                return Err(Error::Conflict(reason));
            }
        }
        Ok(devices)
    }

    async fn open_specs(&self, specs: &[DeviceSpec]) -> Result<Devices, Error> {
        let mut devices = Devices::new();
        for spec in specs {
            devices.push(match spec {
                DeviceSpec::Unit(unit, ssd) => {
                    let unit = self.open_unit(ssd, *unit).await?;
                    // All paths to a shared SSD lead to one handle, and so to one name.
                    if devices.iter().any(|other| other.name() == unit.name()) {
                        return Err(Error::Invalid(format!("{spec} is named twice")));
                    }
                    unit
                }
                DeviceSpec::HddModel(base) => Arc::new(HddModel::new(self.open_base(base).await?)),
                base => self.open_base(base).await?,
            });
        }
        Ok(devices)
    }

    /// For a device that another node may be using.
    pub async fn open_to_read(&self, spec: &DeviceSpec) -> Result<Arc<dyn Device>, Error> {
        let base = match spec.base().clone() {
            DeviceSpec::Path(path) => {
                let opened = blocking(move || FileDevice::open_to_read(&path)).await?;
                Arc::new(opened.map_err(|error| Error::Invalid(format!("cannot open {spec}: {error}")))?)
            }
            base => {
                let _turn = self.take_bdev_turn(std::slice::from_ref(spec)).await;
                self.open_base(&base).await?
            }
        };
        Ok(match spec {
            DeviceSpec::Unit(unit, _) => shared_ssd::unit_in(&base, &self.layout_of(&base).await?, *unit),
            DeviceSpec::HddModel(_) => Arc::new(HddModel::new(base)),
            _ => base,
        })
    }

    /// The same for those that a command names.
    pub async fn open_all_to_read(&self, names: &[String]) -> Result<Devices, Error> {
        let mut devices = Vec::new();
        for spec in parse(names).await? {
            devices.push(self.open_to_read(&spec).await?);
        }
        Ok(devices)
    }

    async fn open_base(&self, spec: &DeviceSpec) -> Result<Arc<dyn Device>, Error> {
        match spec.clone() {
            DeviceSpec::Spdk(name) => self.runtime.open_bdev(&name).await,
            spec => blocking(move || open(&spec)).await?,
        }
    }
}

/// Refuses a list in which two names lead to the same bytes.
async fn parse(names: &[String]) -> Result<Vec<DeviceSpec>, Error> {
    let specs = names.iter().map(|name| name.parse().map_err(Error::Invalid));
    let specs = specs.collect::<Result<Vec<DeviceSpec>, _>>()?;
    blocking(move || check_distinct(&specs).map(|()| specs)).await?
}

fn check_distinct(specs: &[DeviceSpec]) -> Result<(), Error> {
    let mut seen = Vec::<(&DeviceSpec, DeviceSpec, Option<Footprint>)>::new();
    for spec in specs.iter().filter(|spec| !matches!(spec.base(), DeviceSpec::Malloc(_))) {
        let (identity, footprint) = (identity_of(spec)?, spec.path().and_then(|path| Footprint::at(path)));
        for (other, other_identity, other_footprint) in &seen {
            if matches!((spec, other), (DeviceSpec::Unit(unit, _), DeviceSpec::Unit(other, _)) if unit != other)
            {
                continue;
            } else if identity == *other_identity {
                return Err(Error::Invalid(format!("{spec} is named twice")));
            } else if let (Some(footprint), Some(other_footprint)) = (&footprint, other_footprint)
                && let Some(overlap) = footprint.overlap(other_footprint)
            {
                return Err(Error::Invalid(format!("{other} and {spec} {overlap}; {}", overlap.remedy())));
            }
        }
        seen.push((spec, identity, footprint));
    }
    Ok(())
}

/// What a command claims to open a device. The units of a shared SSD are claimed one by one.
fn key_of(spec: &DeviceSpec) -> Result<Option<Key>, Error> {
    let is_new_each_time = matches!(spec.base(), DeviceSpec::Malloc(_));
    let name = if matches!(spec, DeviceSpec::Unit(..)) {
        spec.with_base(identity_of(spec)?)
    } else {
        identity_of(spec)?
    };
    Ok((!is_new_each_time).then(|| Key::Device(name.to_string())))
}

/// The same for every symbolic link to one device.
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
                Err(_) if began.elapsed() < BUSY_PATIENCE && !disks::is_multipath_member(path) => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                Err(_) => break Err(Error::Conflict(format!("{spec} is in use: {}", user_of(path)))),
                Ok(device) => {
                    let device: Arc<dyn Device> = Arc::new(device);
                    disks::note_open(path, &device);
                    break Ok(device);
                }
            }
        },
        DeviceSpec::HddModel(_) | DeviceSpec::Spdk(_) | DeviceSpec::Unit(..) => {
            Err(failed(ErrorKind::Unsupported.into()))
        }
    }
}

fn user_of(path: &Path) -> String {
    match BlockDevice::at(path).as_ref().and_then(disks::user_of) {
        Some(user) => format!("{user}; {}", user.remedy()),
        None => "a tierline or another program holds it, or one of its partitions".into(),
    }
}

fn explain_overwriting(spec: &DeviceSpec, what: Option<String>) -> Option<String> {
    disks::note_overwritten(&spec.to_string(), what.as_deref());
    disks::overwritten(&spec.to_string())
}
