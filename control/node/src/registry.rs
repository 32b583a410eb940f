//! The pools that the node has, open or not, and their list in the state directory.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use tierline_format::{Catalog, Error, Failure, Volume};
use tierline_system::state_dir::{PoolList, Remembered, StateDir};
use uuid::Uuid;

use crate::actor::handle::{OpenView, PoolHandle, Shown};
use crate::devices::members::is_volatile;
use crate::lock;
use crate::request::warn;

#[derive(Default)]
struct Entries {
    pools: Vec<Arc<PoolHandle>>,
    node_cache: Option<Remembered>,
    shared_ssds: BTreeSet<String>,
}

pub struct Registry {
    node: Uuid,
    state_dir: Arc<StateDir>,
    entries: Mutex<Entries>,
    /// Held while the list is made and written, so that a newer one is never written first.
    saving: Mutex<()>,
}

pub fn no_such_pool(name: &str) -> Error {
    Error::NotFound(format!("there is no pool {name:?}; see `tierline pool list`"))
}

impl Registry {
    pub fn new(node: Uuid, state_dir: Arc<StateDir>, list: &PoolList) -> Self {
        let entries = Entries {
            pools: Vec::new(),
            node_cache: list.node_cache.clone(),
            shared_ssds: list.shared_ssds.clone(),
        };
        Self { node, state_dir, entries: entries.into(), saving: Mutex::default() }
    }

    pub fn insert(&self, pool: Arc<PoolHandle>) {
        lock(&self.entries).pools.push(pool);
    }

    pub fn remove(&self, uuid: Uuid) {
        lock(&self.entries).pools.retain(|pool| pool.uuid != uuid);
    }

    pub fn all(&self) -> Vec<Arc<PoolHandle>> {
        lock(&self.entries).pools.clone()
    }

    pub fn get(&self, name: &str) -> Result<Arc<PoolHandle>, Error> {
        let pool = self.all().into_iter().find(|pool| pool.name == name && pool.remembered().is_some());
        pool.ok_or_else(|| no_such_pool(name))
    }

    pub fn with_uuid(&self, uuid: Uuid) -> Option<Arc<PoolHandle>> {
        self.all().into_iter().find(|pool| pool.uuid == uuid)
    }

    /// Those that are open, each as it was after its last command or step.
    pub fn open(&self) -> Vec<(Arc<PoolHandle>, Arc<OpenView>)> {
        self.all().into_iter().filter_map(|pool| pool.view().ok().map(|view| (pool, view))).collect()
    }

    /// Whether any open pool is as wanted. It allocates nothing, so it suits a task that looks often.
    pub fn has_open(&self, is_wanted: impl Fn(&OpenView) -> bool) -> bool {
        lock(&self.entries)
            .pools
            .iter()
            .any(|pool| matches!(pool.shown(), Shown::Open(view) if is_wanted(&view)))
    }

    pub fn views(&self) -> Vec<Arc<OpenView>> {
        self.open().into_iter().map(|(_, view)| view).collect()
    }

    pub fn has_closed_pool(&self) -> bool {
        self.all().iter().any(|pool| matches!(pool.shown(), Shown::Closed(_) | Shown::Standby(_)))
    }

    /// Whether it stands by for a pool, and has none open that `counts`.
    pub fn only_stands_by(&self, counts: impl Fn(&OpenView) -> bool) -> bool {
        self.all().iter().any(|pool| pool.stands_by()) && !self.has_open(counts)
    }

    /// The open pool from which hosts can get a volume or a snapshot.
    pub fn find_volume(&self, uuid: Uuid) -> Option<(Arc<PoolHandle>, Volume)> {
        self.open()
            .into_iter()
            .find_map(|(pool, view)| Some((pool, served_volume(&view.catalog, uuid).ok()?)))
    }

    pub fn shared_ssds(&self) -> BTreeSet<String> {
        lock(&self.entries).shared_ssds.clone()
    }

    pub fn edit_shared_ssds(&self, edit: impl FnOnce(&mut BTreeSet<String>)) {
        edit(&mut lock(&self.entries).shared_ssds);
    }

    pub fn set_node_cache(&self, node_cache: Option<Remembered>) {
        lock(&self.entries).node_cache = node_cache;
    }

    pub fn save(&self) -> Result<(), String> {
        let _saving = lock(&self.saving);
        let lasts = |pool: &Remembered| !pool.devices.iter().any(|device| is_volatile(&device.name));
        let pools = self.all().iter().filter_map(|pool| pool.remembered()).filter(lasts).collect();
        let node_cache = lock(&self.entries).node_cache.clone().filter(lasts);
        self.state_dir.store_pools(&PoolList {
            node: Some(self.node),
            pools,
            shared_ssds: self.shared_ssds(),
            node_cache,
        })
    }

    /// For a change that the devices have, and that stands whatever becomes of the list.
    pub fn save_or_warn(&self) {
        if let Err(error) = self.save() {
            warn(error);
        }
    }
}

/// A volume or a snapshot that hosts can get from this pool.
pub fn served_volume(catalog: &Catalog, uuid: Uuid) -> Result<Volume, Failure> {
    catalog.unit_with(uuid).filter(Volume::is_here).ok_or(Failure::Gone)
}
