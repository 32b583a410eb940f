//! SPDK's NVMe-oF target: a subsystem for each export, and a bdev for each of its volumes.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use tokio::sync::RwLock;

use async_trait::async_trait;
use serde_json::{Value, json};
use tierline_format::Error;
use tierline_format::Export;
use tierline_nvme::DISCOVERY_NQN;
use tierline_policies::access::Host;
use tierline_policies::reservation::Reservations;
use tierline_spdk::{Spdk, VolumeBdev, VolumeDescription};
use tierline_target::{Protocol, UNITS_MAX, Unit};
use tokio::net::TcpListener;
use tokio::sync::{Mutex, mpsc};

use crate::failed;
use crate::keys::Keys;
use crate::rpc::Rpc;
use crate::volumes::UnitKeeper;
use tierline_api_types::ConnectedHost;
use tierline_control::runtime::Target;

const UNSTORED_CHANGES_MAX: usize = 4096;

type Change = (Arc<Unit>, Reservations);

struct Namespace {
    /// Its bdev's.
    name: String,
    unit: Arc<Unit>,
    bdev: VolumeBdev,
    size_bytes: u64,
}

/// What SPDK has been told so far.
#[derive(Default)]
struct Subsystem {
    namespaces: BTreeMap<usize, Namespace>,
    hosts: HashMap<String, (Host, Keys)>,
    any_host: bool,
    is_listening: bool,
}

pub struct SpdkTarget {
    spdk: Spdk,
    rpc: Rpc,
    addresses: Vec<Value>,
    /// One that is being changed is out of the map, since SPDK may wait for its pool's I/O, and no other pool may wait for that.
    subsystems: Mutex<HashMap<String, Subsystem>>,
    /// They hold our ports until SPDK takes over, and are `None` from then on. No export is published while that happens.
    placeholders: RwLock<Option<Vec<TcpListener>>>,
    changes: mpsc::Sender<Change>,
    changed: Mutex<mpsc::Receiver<Change>>,
}

impl SpdkTarget {
    pub fn new(spdk: Spdk, rpc: Rpc, addresses: Vec<Value>, placeholders: Vec<TcpListener>) -> Self {
        let (subsystems, placeholders) = (Mutex::default(), RwLock::new(Some(placeholders)));
        let (changes, changed) = mpsc::channel(UNSTORED_CHANGES_MAX);
        Self { spdk, rpc, addresses, subsystems, placeholders, changes, changed: changed.into() }
    }

    async fn listen(&self, nqn: &str) -> Result<(), Error> {
        for address in &self.addresses {
            self.rpc
                .call("nvmf_subsystem_add_listener", json!({ "nqn": nqn, "listen_address": address }))
                .await?;
        }
        Ok(())
    }

    /// The bdev of a volume that has moved keeps its name, which another volume may have by now.
    async fn make_names_unique(&self, units: &mut [(String, Arc<Unit>)]) {
        let subsystems = self.subsystems.lock().await;
        let namespaces = subsystems.values().flat_map(|subsystem| subsystem.namespaces.values());
        let taken: HashSet<_> = namespaces.filter(|it| !it.unit.is_removed()).map(|it| &it.name).collect();
        for (name, unit) in units.iter_mut().filter(|(name, _)| taken.contains(name)) {
            *name = format!("{name}#{}", unit.key);
        }
    }

    async fn set_hosts(&self, nqn: &str, subsystem: &mut Subsystem, export: &Export) -> Result<(), Error> {
        let wanted: HashMap<_, _> = export
            .hosts
            .iter()
            .filter(|host| host.name.starts_with("nqn."))
            .map(|host| (&host.name, host))
            .collect();
        for host in wanted.values() {
            let method = match subsystem.hosts.get(&host.name) {
                Some((old, _)) if old == *host => continue,
                Some(_) => "nvmf_subsystem_set_keys",
                None => "nvmf_subsystem_add_host",
            };
            let (mut keys, mut parameters) = (Keys::default(), json!({ "nqn": nqn, "host": host.name }));
            keys.add(&self.rpc, host, &mut parameters).await?;
            if let Err(error) = self.rpc.call(method, parameters).await {
                return keys.remove(&self.rpc).await.and(Err(error));
            }
            if let Some((_, old)) = subsystem.hosts.insert(host.name.clone(), (Host::clone(host), keys)) {
                old.remove(&self.rpc).await?;
            }
        }
        if subsystem.any_host != export.any_host {
            self.rpc
                .call(
                    "nvmf_subsystem_allow_any_host",
                    json!({ "nqn": nqn, "allow_any_host": export.any_host }),
                )
                .await?;
            // SPDK cuts a host off only when it is removed by name.
            for ConnectedHost { host, .. } in self.connected(nqn).await? {
                if !export.any_host && !subsystem.hosts.contains_key(&host) {
                    self.rpc.call("nvmf_subsystem_add_host", json!({ "nqn": nqn, "host": host })).await?;
                    subsystem.hosts.insert(host, Default::default());
                }
            }
            subsystem.any_host = export.any_host;
        }
        for host in
            subsystem.hosts.keys().filter(|host| !wanted.contains_key(host)).cloned().collect::<Vec<_>>()
        {
            self.rpc.call("nvmf_subsystem_remove_host", json!({ "nqn": nqn, "host": host })).await?;
            subsystem.hosts.remove(&host).unwrap_or_default().1.remove(&self.rpc).await?;
        }
        Ok(())
    }

    async fn set_units(
        &self,
        nqn: &str,
        subsystem: &mut Subsystem,
        read_only: bool,
        units: Vec<(String, Arc<Unit>)>,
    ) -> Result<(), Error> {
        let removed: Vec<_> = subsystem.namespaces.extract_if(.., |_, old| old.unit.is_removed()).collect();
        for (number, old) in removed {
            let result =
                self.rpc.call("nvmf_subsystem_remove_ns", json!({ "nqn": nqn, "nsid": number + 1 })).await;
            result.and(old.bdev.unregister().await.map_err(failed))?;
        }
        for (name, unit) in units {
            let size_bytes = unit.bytes();
            if let Some(known) = subsystem.namespaces.get_mut(&unit.number) {
                if std::mem::replace(&mut known.size_bytes, size_bytes) != size_bytes {
                    known.bdev.grow(size_bytes).await.map_err(failed)?;
                }
                continue;
            }
            let parameters =
                json!({ "nqn": nqn, "namespace": { "nsid": unit.number + 1, "bdev_name": name } });
            let keeper =
                Box::new(UnitKeeper { unit: unit.clone(), read_only, changes: self.changes.clone() });
            let Unit { key, uuid, sector_bytes, volatile, .. } = *unit;
            let description = VolumeDescription {
                name: name.clone(),
                key,
                uuid,
                size_bytes,
                sector_bytes,
                volatile,
                keeper,
            };
            let bdev = self.spdk.register_volume(description).await.map_err(failed)?;
            if let Err(error) = self.rpc.call("nvmf_subsystem_add_ns", parameters).await {
                return bdev.unregister().await.map_err(failed).and(Err(error));
            }
            subsystem.namespaces.insert(unit.number, Namespace { name, unit, bdev, size_bytes });
        }
        Ok(())
    }
}

#[async_trait]
impl Target for SpdkTarget {
    async fn publish(
        &self,
        nqn: &str,
        export: &Export,
        mut units: Vec<(String, Arc<Unit>)>,
    ) -> Result<(), Error> {
        let placeholders = self.placeholders.read().await;
        self.make_names_unique(&mut units).await;
        let known = self.subsystems.lock().await.remove(nqn);
        if known.is_none() {
            let parameters = json!({ "nqn": nqn, "serial_number": export.serial, "model_number": "tierline", "max_namespaces": UNITS_MAX });
            self.rpc.call("nvmf_create_subsystem", parameters).await?;
        }
        let mut subsystem = known.unwrap_or_default();
        let changed = async {
            self.set_hosts(nqn, &mut subsystem, export).await?;
            self.set_units(nqn, &mut subsystem, export.read_only, units).await?;
            if placeholders.is_none() && !std::mem::replace(&mut subsystem.is_listening, true) {
                self.listen(nqn).await?;
            }
            Ok(())
        };
        let changed = changed.await;
        self.subsystems.lock().await.insert(nqn.into(), subsystem);
        changed
    }

    async fn withdraw(&self, nqn: &str) -> Result<(), Error> {
        let Some(subsystem) = self.subsystems.lock().await.remove(nqn) else { return Ok(()) };
        // Even if that fails, removing the bdevs takes the namespaces away.
        let mut result = self.rpc.call("nvmf_delete_subsystem", json!({ "nqn": nqn })).await.map(drop);
        for namespace in subsystem.namespaces.into_values() {
            result = result.and(namespace.bdev.unregister().await.map_err(failed));
        }
        for (_, keys) in subsystem.hosts.into_values() {
            result = result.and(keys.remove(&self.rpc).await);
        }
        result
    }

    async fn connected(&self, nqn: &str) -> Result<Vec<ConnectedHost>, Error> {
        let controllers = self.rpc.call("nvmf_subsystem_get_controllers", json!({ "nqn": nqn })).await?;
        let hosts = controllers
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|controller| controller["hostnqn"].as_str());
        Ok(hosts
            .map(|host| ConnectedHost {
                host: host.into(),
                protocol: Protocol::Nvme,
                address: None,
                tls: false,
            })
            .collect())
    }

    async fn changed_reservations(&self) -> Change {
        self.changed.lock().await.recv().await.expect("we hold a sender")
    }

    async fn begin_serving(&self) -> Result<(), Error> {
        let mut placeholders = self.placeholders.write().await;
        *placeholders = None;
        // The first listener opens the port, and Linux gives up for good on an export that refuses it. So no
        // connection is read until every export listens.
        self.spdk.pause_target(true).await.map_err(failed)?;
        let mut listening = self.listen(DISCOVERY_NQN).await;
        for (nqn, subsystem) in &mut *self.subsystems.lock().await {
            subsystem.is_listening = true;
            listening = listening.and(self.listen(nqn).await);
        }
        listening.and(self.spdk.pause_target(false).await.map_err(failed))
    }

    /// A port closes when the last subsystem stops listening on it.
    async fn stop_accepting(&self) {
        for address in &self.addresses {
            // If this fails, the port closes a moment later, with SPDK.
            let parameters = json!({ "nqn": DISCOVERY_NQN, "listen_address": address });
            let _ = self.rpc.call("nvmf_subsystem_remove_listener", parameters).await;
        }
    }
}
