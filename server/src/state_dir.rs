//! The state directory: the control socket, the list of pools to open, and the node's peers. Everything else is in the pools.

use std::collections::BTreeSet;
use std::fs::{DirBuilder, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tierline_engine::format::{Catalog, Member, NODE_CACHE_UUID, NodeCacheRecord};
use tierline_engine::{Error, Identity};
use tierline_reactor::random;
use uuid::Uuid;

const POOLS: &str = "pools.json";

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
}

impl From<&Catalog> for Remembered {
    fn from(catalog: &Catalog) -> Self {
        // Were a failed device the only one found, nothing would say that it is stale.
        let sound = catalog.members().filter(|member| !member.failed);
        let devices = sound.map(|member| Member { successor: None, ..member.clone() }).collect();
        Self { name: catalog.name.clone(), uuid: catalog.uuid, devices }
    }
}

impl From<&NodeCacheRecord> for Remembered {
    fn from(record: &NodeCacheRecord) -> Self {
        Self { name: "node cache".into(), uuid: NODE_CACHE_UUID, devices: record.group.members.clone() }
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
            Ok(()) => Ok(Self { path, folder }),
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

    pub fn load_pools(&self) -> Result<PoolList> {
        let advice = "delete it, which loses no data, and use `tierline pool open`";
        Ok(self.load(POOLS, advice)?.unwrap_or_default())
    }

    pub fn store_pools(&self, list: &PoolList) -> std::io::Result<()> {
        self.store(POOLS, list)
    }

    /// `None` if there is no such file. `advice` is for one that cannot be read.
    pub fn load<T: DeserializeOwned>(&self, name: &str, advice: &str) -> Result<Option<T>> {
        let path = self.path.join(name);
        // The parser's own message could quote a key.
        let damaged = |error: serde_json::Error| anyhow!("it is damaged at line {}", error.line());
        let read = || match std::fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            bytes => serde_json::from_slice(&bytes?).map(Some).map_err(damaged),
        };
        read().with_context(|| format!("cannot read {}; {advice}", path.display()))
    }

    /// Makes `change` to a file and to `kept`, its copy in memory: durably, or not at all.
    pub fn change<C: Clone + Serialize, T>(
        &self,
        name: &str,
        kept: &mut C,
        change: impl FnOnce(&mut C) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut new = kept.clone();
        let result = change(&mut new)?;
        let unstored =
            |error| Error::Conflict(format!("cannot store {name} in the state directory: {error}"));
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
        std::fs::rename(draft, self.path.join(name))?;
        self.folder.sync_all()
    }
}
