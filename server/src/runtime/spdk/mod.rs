//! The SPDK runtime: reactors on SPDK's, and each exported volume a bdev of its NVMe-oF target.

pub mod rpc;
mod setup;

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Context;
use async_trait::async_trait;
use serde_json::{Value, json};
use tierline_config::{NvmeController, Transport};
use tierline_engine::format::SyncMode;
use tierline_engine::{Engine, Error};
use tierline_nvme::{DISCOVERY_NQN, IO_QUEUES_MAX, QUEUE_ENTRIES_MAX, Status};
use tierline_reactor::device::Device;
use tierline_reactor::sync::Workers;
use tierline_spdk::{App, HostIo, HostOperation, Spdk, VolumeBdev, VolumeDescription};
use tokio::net::TcpListener;
use tokio::sync::Mutex;

use self::rpc::Rpc;
use super::{Plan, Publication, Runtime, Started, nvme_status};

const RELEASE_TIME: std::time::Duration = std::time::Duration::from_millis(200);

#[derive(Default)]
struct Exports {
    /// By NQN, the bdev of each namespace.
    bdevs: HashMap<String, Vec<VolumeBdev>>,
    is_listening: bool,
    /// They hold our ports until SPDK takes over.
    placeholders: Vec<TcpListener>,
}

struct SpdkRuntime {
    spdk: Spdk,
    rpc: Rpc,
    addresses: Vec<Value>,
    controllers: Vec<NvmeController>,
    /// Controllers whose failure to attach has been logged.
    unreachable: Mutex<HashSet<String>>,
    exports: Mutex<Exports>,
}

pub(super) async fn start(plan: Plan<'_>) -> anyhow::Result<Started> {
    let settings = plan.settings.spdk.clone().unwrap_or_default();
    let rpc = Rpc { socket: plan.state_dir.socket_path().with_file_name("spdk.sock") };
    let app = App::start(setup::app_options(&settings, &plan.cores, rpc.socket.clone())?)?;
    let addresses = match prepare(&rpc, &plan).await {
        Ok(addresses) => addresses,
        Err(error) => return Err(app.stop().map_or_else(anyhow::Error::from, |()| error)),
    };

    let mut reactors = Vec::new();
    for (reactor, ((core, doorbell), seed)) in
        plan.cores.into_iter().zip(plan.doorbells).zip(plan.seeds).enumerate()
    {
        reactors.push(app.spdk().start_reactor(core, doorbell, || seed.run())?);
        plan.node.on(reactor, async |engine| serve_host_io(engine)).await?;
    }
    let exports = Mutex::new(Exports { placeholders: plan.listeners, ..Exports::default() });
    let runtime = SpdkRuntime {
        spdk: app.spdk(),
        rpc,
        addresses,
        controllers: settings.nvme,
        unreachable: Mutex::default(),
        exports,
    };
    runtime.attach_controllers().await;
    let join = || {
        reactors.into_iter().for_each(|join| join());
        Ok(app.stop()?)
    };
    Ok(Started { runtime: Box::new(runtime), join: Box::new(join) })
}

/// Keeps the RPC socket to our user, and makes the transports. Returns the addresses to listen on.
async fn prepare(rpc: &Rpc, plan: &Plan<'_>) -> anyhow::Result<Vec<Value>> {
    std::fs::set_permissions(&rpc.socket, std::fs::Permissions::from_mode(0o600))?;

    let mut addresses = Vec::new();
    let tcp = plan.listeners.iter().map(TcpListener::local_addr).collect::<Result<Vec<_>, _>>()?;
    let rdma = plan.settings.nvme_rdma.iter().map(|address| address.0).collect();
    for (transport, listeners) in [(Transport::Tcp, tcp), (Transport::Rdma, rdma)]
        .into_iter()
        .filter(|(_, listeners)| !listeners.is_empty())
    {
        let name = setup::transport_name(transport);
        // The user's JSON config may have made the transport, with options of its own.
        if !lists(&rpc.call("nvmf_get_transports", Value::Null).await?, "trtype", name) {
            let options = json!({ "trtype": name, "max_queue_depth": QUEUE_ENTRIES_MAX, "max_io_qpairs_per_ctrlr": IO_QUEUES_MAX, "in_capsule_data_size": 8192 });
            let created = rpc.call("nvmf_create_transport", options).await;
            created.with_context(|| {
                format!("SPDK cannot serve over {name}; RDMA needs an SPDK built with it, and a device")
            })?;
        }
        addresses.extend(listeners.into_iter().map(|address| setup::fabric_address(transport, address)));
    }
    Ok(addresses)
}

fn serve_host_io(engine: Rc<Engine>) {
    let workers = Workers::new(async move |mut io: HostIo| {
        let (volume, operation) = (io.volume.into(), io.operation());
        let is_read = operation == HostOperation::Read;
        let result = match operation {
            HostOperation::Read => engine.read(volume, &mut io.payload).await,
            HostOperation::Write { force } => engine.write(volume, &mut io.payload, force).await,
            HostOperation::Flush => engine.flush(volume).await,
            HostOperation::Zero(bytes) => engine.discard(volume, bytes.start, bytes.end - bytes.start).await,
        };
        io.complete(result.map_or_else(|failure| nvme_status(failure, is_read), |()| Status::SUCCESS).0);
    });
    tierline_spdk::serve_host_io(move |io| workers.push(io));
}

/// Whether an answer of SPDK's lists an object with that value for `key`.
fn lists(answer: &Value, key: &str, value: &str) -> bool {
    answer.as_array().into_iter().flatten().any(|object| object[key] == value)
}

fn failed(error: std::io::Error) -> Error {
    Error::Conflict(format!("SPDK: {error}"))
}

impl SpdkRuntime {
    /// Attaches the configured controllers that are not attached. A pool that needs one waits for it.
    async fn attach_controllers(&self) {
        let mut unreachable = self.unreachable.lock().await;
        let attached = self.rpc.call("bdev_nvme_get_controllers", Value::Null).await.unwrap_or_default();
        for controller in
            self.controllers.iter().filter(|controller| !lists(&attached, "name", &controller.name))
        {
            match self.rpc.call("bdev_nvme_attach_controller", setup::attach_parameters(controller)).await {
                Ok(bdevs) => {
                    unreachable.remove(&controller.name);
                    tracing::info!("attached the controller {:?}, with the bdevs {bdevs}", controller.name);
                }
                Err(error) if unreachable.insert(controller.name.clone()) => {
                    tracing::error!("attaching the controller {:?}: {error}", controller.name)
                }
                Err(_) => {}
            }
        }
    }

    async fn listen(&self, nqn: &str) -> Result<(), Error> {
        for address in &self.addresses {
            self.rpc
                .call("nvmf_subsystem_add_listener", json!({ "nqn": nqn, "listen_address": address }))
                .await?;
        }
        Ok(())
    }

    /// Gives an empty subsystem its namespaces, hosts and listeners. `bdevs` gets what was registered.
    async fn furnish(
        &self,
        publication: &Publication,
        bdevs: &mut Vec<VolumeBdev>,
        listen: bool,
    ) -> Result<(), Error> {
        let nqn = &publication.export.nqn;
        for (id, (volume, handle)) in (1u32..).zip(&publication.volumes) {
            let name = format!("{}/{}", publication.pool, volume.name);
            let description = VolumeDescription {
                name: name.clone(),
                key: (*handle).into(),
                uuid: volume.uuid.into_bytes(),
                size_bytes: volume.size_bytes,
                sector_bytes: volume.sector_bytes,
                volatile: volume.sync == SyncMode::OnFlush,
            };
            bdevs.push(self.spdk.register_volume(description).await.map_err(failed)?);
            self.rpc
                .call(
                    "nvmf_subsystem_add_ns",
                    json!({ "nqn": nqn, "namespace": { "nsid": id, "bdev_name": name } }),
                )
                .await?;
        }
        for host in &publication.export.hosts {
            self.rpc.call("nvmf_subsystem_add_host", json!({ "nqn": nqn, "host": host })).await?;
        }
        if listen { self.listen(nqn).await } else { Ok(()) }
    }

    async fn dismantle(&self, nqn: &str, bdevs: Vec<VolumeBdev>) -> Result<(), Error> {
        // Even if that fails, removing the bdevs takes the namespaces away.
        let mut result = self.rpc.call("nvmf_delete_subsystem", json!({ "nqn": nqn })).await.map(drop);
        for bdev in bdevs {
            result = result.and(bdev.unregister().await.map_err(failed));
        }
        result
    }
}

#[async_trait]
impl Runtime for SpdkRuntime {
    async fn open_bdev(&self, name: &str) -> Result<Arc<dyn Device>, Error> {
        if !self.spdk.free_bdevs().await.map_err(failed)?.iter().any(|free| free == name) {
            self.attach_controllers().await;
            // A pool that has just closed lets go of its bdevs a moment later.
            tokio::time::sleep(RELEASE_TIME).await;
        }
        match self.spdk.open_bdev(name).await {
            Ok(device) => Ok(device),
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                Err(Error::Conflict(format!("spdk:{name} is in use by a pool or by another part of SPDK")))
            }
            Err(error) if error.raw_os_error() == Some(rustix::io::Errno::NODEV.raw_os_error()) => {
                let free = self.spdk.free_bdevs().await.map_err(failed)?;
                Err(Error::Invalid(format!("there is no bdev {name:?}; the free ones are {free:?}")))
            }
            Err(error) => Err(Error::Invalid(format!("cannot open spdk:{name}: {error}"))),
        }
    }

    async fn free_bdevs(&self) -> Result<Vec<String>, Error> {
        self.attach_controllers().await;
        self.spdk.free_bdevs().await.map_err(failed)
    }

    async fn publish(&self, publication: Publication) -> Result<(), Error> {
        let (mut exports, export, mut bdevs) = (self.exports.lock().await, &publication.export, Vec::new());
        let subsystem = json!({ "nqn": export.nqn, "serial_number": export.serial, "model_number": "tierline", "allow_any_host": export.any_host });
        self.rpc.call("nvmf_create_subsystem", subsystem).await?;
        if let Err(error) = self.furnish(&publication, &mut bdevs, exports.is_listening).await {
            return self.dismantle(&export.nqn, bdevs).await.and(Err(error));
        }
        exports.bdevs.insert(export.nqn.clone(), bdevs);
        Ok(())
    }

    async fn withdraw(&self, nqn: &str) -> Result<(), Error> {
        let bdevs = self.exports.lock().await.bdevs.remove(nqn);
        self.dismantle(nqn, bdevs.unwrap_or_default()).await
    }

    async fn grow(&self, nqn: &str, namespace: usize, size_bytes: u64) -> Result<(), Error> {
        match self.exports.lock().await.bdevs.get(nqn) {
            Some(bdevs) => bdevs[namespace].grow(size_bytes).await.map_err(failed),
            None => Ok(()),
        }
    }

    async fn hosts_connected(&self, nqn: &str) -> Result<Vec<String>, Error> {
        let controllers = self.rpc.call("nvmf_subsystem_get_controllers", json!({ "nqn": nqn })).await?;
        Ok(controllers
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|controller| controller["hostnqn"].as_str().map(String::from))
            .collect())
    }

    /// SPDK's target has no way to tell a host to try again later.
    fn expect_more_exports(&self, _: bool) {}

    async fn begin_serving(&self) -> Result<(), Error> {
        let mut exports = self.exports.lock().await;
        exports.placeholders.clear();
        // The first listener opens the port, and Linux gives up for good on an export that refuses it. So no
        // connection is read until every export listens.
        self.spdk.pause_target(true).await.map_err(failed)?;
        let mut listening = self.listen(DISCOVERY_NQN).await;
        for nqn in exports.bdevs.keys() {
            listening = listening.and(self.listen(nqn).await);
        }
        exports.is_listening = true;
        listening.and(self.spdk.pause_target(false).await.map_err(failed))
    }

    /// A port closes when the last subsystem stops listening on it.
    async fn stop_accepting(&self) {
        for address in &self.addresses {
            // If this fails, the port closes a moment later, with SPDK.
            let _ = self
                .rpc
                .call(
                    "nvmf_subsystem_remove_listener",
                    json!({ "nqn": DISCOVERY_NQN, "listen_address": address }),
                )
                .await;
        }
    }
}
