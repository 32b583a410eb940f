//! Opening devices, and finding them by their labels. All of this blocks, so it runs on helper threads.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tierline_config::DeviceSpec;
use tierline_engine::Error;
use tierline_engine::format::Label;
use tierline_reactor::device::{Device, FileDevice, HddModel, MallocDevice};

use crate::state_dir::Remembered;

/// The kernel keeps a killed daemon's devices until their last I/O has ended.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);
/// How many entries of a folder are searched for a device that has moved.
const SEARCH_ENTRIES_MAX: usize = 4096;

pub type Devices = Vec<Arc<dyn Device>>;

pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Error::Unreachable)?
}

pub fn open_all(names: &[String]) -> Result<Devices, Error> {
    let specs = names
        .iter()
        .map(|name| name.parse().map_err(Error::Invalid))
        .collect::<Result<Vec<DeviceSpec>, _>>()?;
    let mut seen = std::collections::HashSet::new();
    for path in specs.iter().filter_map(DeviceSpec::path) {
        if !path.is_absolute() {
            return Err(Error::Invalid(format!("{} is not an absolute path", path.display())));
        }
        if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
            return Err(Error::Invalid(format!("{} is named twice", path.display())));
        }
    }
    specs.iter().map(open).collect()
}

fn open(spec: &DeviceSpec) -> Result<Arc<dyn Device>, Error> {
    let failed = |error: std::io::Error| Error::Invalid(format!("cannot open {spec}: {error}"));
    let began = Instant::now();
    match spec {
        DeviceSpec::HddModel(inner) => Ok(Arc::new(HddModel::new(open(inner)?))),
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

fn label_at(path: &Path) -> Option<Label> {
    // Opening anything else, such as a FIFO or a watchdog, could hang or do harm.
    let kind = path.metadata().ok()?.file_type();
    Label::peek(&(kind.is_file() || kind.is_block_device()).then(|| File::open(path).ok())??)
}

/// Opens a pool's devices: each where it last was or, failing that, wherever its label now is.
pub fn find(pool: &Remembered) -> Result<Devices, Error> {
    let (mut specs, mut missing) = (Vec::new(), Vec::new());
    for member in &pool.devices {
        let spec: DeviceSpec = member.name.parse().map_err(Error::Invalid)?;
        let is_it = |path: &PathBuf| label_at(path) == Some(Label { pool: pool.uuid, device: member.uuid });
        let found: Vec<_> = match spec.path() {
            Some(path) if is_it(path) => vec![path.clone()],
            Some(path) => places_near(path).into_iter().filter(is_it).collect(),
            None => Vec::new(),
        };
        match &found[..] {
            [] => missing.push(member.name.clone()),
            [path] => specs.push(spec.at(path.clone())),
            several => {
                return Err(Error::Conflict(format!(
                    "{several:?} all look like {spec}; name the right one to `tierline pool open`"
                )));
            }
        }
    }
    if missing.is_empty() { specs.iter().map(open).collect() } else { Err(Error::Incomplete(missing)) }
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

/// The RAM that the machine, and this process's control group, still have.
pub fn memory_available() -> Option<u64> {
    let read = |path: &str| std::fs::read_to_string(path).ok();
    let machine = read("/proc/meminfo")?.lines().find_map(|line| {
        line.strip_prefix("MemAvailable:")?.split_whitespace().next()?.parse::<u64>().ok()
    })? * 1024;
    let group = read("/proc/self/cgroup").and_then(|groups| {
        let group = groups.lines().find_map(|line| line.strip_prefix("0::"))?;
        read(&format!("/sys/fs/cgroup{group}/memory.max"))?.trim().parse().ok()
    });
    Some(machine.min(group.unwrap_or(u64::MAX)))
}
