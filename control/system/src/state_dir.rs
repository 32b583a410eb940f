//! The state directory: the control socket, the list of pools to open, and the node's peers. Everything else is in the pools.
//!
//! No file here is needed to serve data. One that cannot be read counts as empty, and is never overwritten.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{DirBuilder, File, TryLockError};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tierline_format::{Catalog, Error, Identity, Member, NODE_CACHE_UUID, NodeCacheRecord};
use tierline_reactor::random;
use uuid::Uuid;

const POOLS: &str = "pools.json";
/// Read only if [`POOLS`] is damaged. It is written first, so it is never the older.
const POOLS_COPY: &str = "pools.copy.json";
/// Follows the name of a damaged file that has made way for a new one.
const SET_ASIDE: &str = ".damaged";
const FILE_BYTES_MAX: u64 = 64 << 20;

pub fn default_path() -> PathBuf {
    let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let home = variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")));
    home.filter(|_| !rustix::process::geteuid().is_root())
        .unwrap_or_else(|| "/var/lib".into())
        .join("tierline")
}

/// The socket's path by way of the open directory, since a socket's path may have only 107 bytes.
pub fn socket_path(folder: &File) -> PathBuf {
    format!("/proc/self/fd/{}/control.sock", folder.as_raw_fd()).into()
}

/// A pool to open at start. Each member's name is where to look first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remembered {
    pub name: String,
    pub uuid: Uuid,
    pub devices: Vec<Member>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub encrypted: bool,
    /// A node of a pair does not open it unasked.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fails_over: bool,
}

impl From<&Catalog> for Remembered {
    fn from(catalog: &Catalog) -> Self {
        // Were a failed device the only one found, nothing would say that it is stale.
        let sound = catalog.members().filter(|member| !member.failed);
        let devices = sound.map(|member| Member { successor: None, ..member.clone() }).collect();
        Self {
            name: catalog.name.clone(),
            uuid: catalog.uuid,
            devices,
            encrypted: catalog.key.is_some(),
            fails_over: catalog.failover.is_some(),
        }
    }
}

impl From<&NodeCacheRecord> for Remembered {
    fn from(record: &NodeCacheRecord) -> Self {
        Self {
            name: "node cache".into(),
            uuid: NODE_CACHE_UUID,
            devices: record.group.members.clone(),
            encrypted: false,
            fails_over: false,
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct PoolList {
    /// What the pools know this node by.
    #[serde(default)]
    pub node: Option<Uuid>,
    pub pools: Vec<Remembered>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node_cache: Option<Remembered>,
    #[serde(default)]
    pub shared_ssds: BTreeSet<String>,
}

/// A state directory that this process alone uses.
pub struct StateDir {
    pub path: PathBuf,
    folder: File,
    faults: Mutex<Faults>,
}

#[derive(Default)]
struct Faults {
    /// What to say of each damaged file that still has its name.
    damaged: BTreeMap<String, String>,
    /// Why the list of pools is out of date.
    unsaved: Option<String>,
}

impl StateDir {
    pub fn claim(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path)?;
        let folder =
            DirBuilder::new().recursive(true).mode(0o700).create(&path).and_then(|()| File::open(&path));
        let folder = folder.with_context(|| {
            format!("cannot use {} as the state directory; pass --state-dir", path.display())
        })?;
        match folder.try_lock() {
            Ok(()) => Ok(Self { path, folder, faults: Mutex::default() }),
            Err(TryLockError::WouldBlock) => {
                bail!("another tierline is running with the state directory {}", path.display())
            }
            Err(TryLockError::Error(error)) => {
                Err(error).with_context(|| format!("cannot lock {}", path.display()))
            }
        }
    }

    pub fn socket_path(&self) -> PathBuf {
        socket_path(&self.folder)
    }

    /// Only one process at a time can lock this directory, so one that finds its own session on a device knows
    /// that the writer is dead.
    pub fn identity(&self, node: Option<Uuid>) -> Result<Identity> {
        let random = || uuid::Builder::from_random_bytes(random::bytes()).into_uuid();
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
        let boot = boot.and_then(|boot| boot.trim().parse().ok()).unwrap_or_else(random);
        let (folder, mut session) = (self.folder.metadata()?, [0; 32]);
        session.copy_from_slice(
            &[&boot.as_bytes()[..], &folder.dev().to_le_bytes(), &folder.ino().to_le_bytes()].concat(),
        );
        Ok(Identity::new(node.unwrap_or_else(random), session, &crate::machine::host_name()))
    }

    fn faults(&self) -> MutexGuard<'_, Faults> {
        self.faults.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// One sentence for each file that is damaged or out of date, with the next step.
    pub fn damaged_files(&self) -> Vec<String> {
        let entries = std::fs::read_dir(&self.path).into_iter().flatten().flatten();
        let names: BTreeSet<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        let set_aside = names.iter().filter_map(|name| {
            let (original, _) = name.split_once(SET_ASIDE)?;
            let path = self.path.join(name);
            Some(format!(
                "{original} was damaged, and a new one has taken its place; delete {} once nothing in it is missed",
                path.display()
            ))
        });
        let faults = self.faults();
        let in_place = faults.damaged.iter().filter(|(name, _)| names.contains(*name));
        in_place.map(|(_, sentence)| sentence).chain(&faults.unsaved).cloned().chain(set_aside).collect()
    }

    pub fn load_pools(&self) -> Result<PoolList> {
        let copy = self.read(POOLS_COPY).ok().flatten();
        let advice = match copy {
            Some(_) => "its copy is used instead, so it can be deleted",
            None => "no data is lost, and `tierline pool open` brings each pool back",
        };
        let list = self.read(POOLS).unwrap_or_else(|cause| {
            self.note_damage(POOLS, &cause, advice);
            copy
        });
        Ok(list.unwrap_or_default())
    }

    /// The error says what follows from it.
    pub fn store_pools(&self, list: &PoolList) -> Result<(), String> {
        let stored = self.store(POOLS_COPY, list).and_then(|()| self.store(POOLS, list)).map_err(|error| {
            format!(
                "cannot write {} ({error}), so a restart would go by an old list of pools; make it writable, and the \
                 daemon writes it again",
                self.path.join(POOLS).display()
            )
        });
        let before = std::mem::replace(&mut self.faults().unsaved, stored.clone().err());
        if let (None, Err(sentence)) = (before, &stored) {
            tracing::warn!(event = "state.unsaved", "{sentence}");
        }
        stored
    }

    pub fn has_unsaved_pools(&self) -> bool {
        self.faults().unsaved.is_some()
    }

    /// `None` if there is no such file, or if it is damaged. `advice` says what follows from the latter.
    pub fn load<T: DeserializeOwned>(&self, name: &str, advice: &str) -> Option<T> {
        self.read(name).unwrap_or_else(|cause| {
            self.note_damage(name, &cause, advice);
            None
        })
    }

    fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let path = self.path.join(name);
        let metadata = match path.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            metadata => metadata?,
        };
        // Opening a FIFO would hang.
        ensure!(metadata.is_file(), "it is not a regular file");
        let mut text = Vec::new();
        tierline_config::as_utf8(File::open(path)?).take(FILE_BYTES_MAX).read_to_end(&mut text)?;
        // The parser's own message could quote a key.
        serde_json::from_slice(&text)
            .map(Some)
            .map_err(|error| anyhow!("it is damaged at line {}", error.line()))
    }

    fn note_damage(&self, name: &str, cause: &anyhow::Error, advice: &str) {
        let sentence = format!("cannot read {} ({cause}); {advice}", self.path.join(name).display());
        tracing::error!(event = "state.damaged", "{sentence}");
        self.faults().damaged.insert(name.into(), sentence);
    }

    /// Gives a damaged file a name that is free, so that the next one can have its own.
    fn set_aside(&self, name: &str) -> std::io::Result<()> {
        let mut faults = self.faults();
        if !faults.damaged.contains_key(name) {
            return Ok(());
        }
        let (mut place, mut number) = (self.path.join(format!("{name}{SET_ASIDE}")), 1);
        while place.symlink_metadata().is_ok() {
            number += 1;
            place = self.path.join(format!("{name}{SET_ASIDE}.{number}"));
        }
        // A link leaves no moment at which a crash would find the file missing. A folder cannot have one.
        let path = self.path.join(name);
        match std::fs::hard_link(&path, &place).or_else(|_| std::fs::rename(&path, &place)) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => faults.damaged.remove(name),
        };
        Ok(())
    }

    /// Makes `change` to a file and to `kept`, its copy in memory: durably, or not at all.
    pub fn change<C: Clone + Serialize, T, E: From<Error>>(
        &self,
        name: &str,
        kept: &mut C,
        change: impl FnOnce(&mut C) -> Result<T, E>,
    ) -> Result<T, E> {
        let unstored = |error: std::io::Error| {
            Error::Conflict(format!("cannot store {name} in the state directory: {error}"))
        };
        // This comes first so that a dry run, which ends in `change`, is refused too.
        rustix::fs::access(&self.path, rustix::fs::Access::WRITE_OK)
            .map_err(|error| unstored(error.into()))?;
        let mut new = kept.clone();
        let result = change(&mut new)?;
        self.store(name, &new).map_err(unstored)?;
        *kept = new;
        Ok(result)
    }

    /// Replaces a file durably, and all at once. Only its owner may read it.
    fn store(&self, name: &str, contents: &impl Serialize) -> std::io::Result<()> {
        let draft = self.path.join(format!("{name}.new"));
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(&serde_json::to_vec_pretty(contents)?)?;
        file.sync_all()?;
        self.set_aside(name)?;
        std::fs::rename(draft, self.path.join(name))?;
        self.folder.sync_all()
    }
}
