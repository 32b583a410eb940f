//! The SPDK runtime: reactors on SPDK's, bdevs as devices and, if it is wanted, SPDK's NVMe-oF target in place of ours.

#![cfg(feature = "spdk")]
#![forbid(unsafe_code)]

mod keys;
pub mod rpc;
mod setup;
mod target;
mod volumes;

use std::collections::{BTreeSet, HashSet};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use anyhow::Context;
use async_trait::async_trait;
use serde_json::{Value, json};
use tierline_config::{NvmeController, Transport};
use tierline_format::Error;
use tierline_nvme::{IO_QUEUES_MAX, QUEUE_ENTRIES_MAX};
use tierline_reactor::device::Device;
use tierline_spdk::{App, Spdk};
use tierline_target::Protocol;
use tokio::sync::Mutex;

use self::rpc::Rpc;
use self::target::SpdkTarget;
use tierline_control::runtime::{Plan, Runtime, Started, Target};

const RELEASE_TIME: std::time::Duration = std::time::Duration::from_millis(200);

struct SpdkRuntime {
    spdk: Spdk,
    rpc: Rpc,
    target: Option<SpdkTarget>,
    controllers: Vec<NvmeController>,
    /// Controllers whose failure to attach has been logged.
    unreachable: Mutex<HashSet<String>>,
}

pub async fn start(plan: Plan<'_>) -> anyhow::Result<Started> {
    let settings = plan.settings.spdk.clone().unwrap_or_default();
    let rpc = Rpc { socket: plan.state_dir.socket_path().with_file_name("spdk.sock") };
    let options = setup::app_options(&settings, &plan.cores, rpc.socket.clone())?;
    let has_target = setup::uses_spdk_target(plan.settings, &options)?;
    let app = App::start(options)?;
    let addresses = match prepare(&rpc, &plan, has_target).await {
        Ok(addresses) => addresses,
        Err(error) => return Err(app.stop().map_or_else(anyhow::Error::from, |()| error)),
    };
    if !has_target {
        app.spdk().let_reactors_sleep();
    }

    let mut reactors = Vec::new();
    for (reactor, ((core, doorbell), seed)) in
        plan.cores.into_iter().zip(plan.doorbells).zip(plan.seeds).enumerate()
    {
        reactors
            .push(app.spdk().start_reactor(core, doorbell, || tierline_control::runtime::run_reactor(seed))?);
        plan.node.on(reactor, async |engine| volumes::serve_host_io(engine)).await?;
    }
    let (nvme, listeners): (Vec<_>, _) =
        plan.listeners.into_iter().partition(|(protocol, _)| has_target && *protocol == Protocol::Nvme);
    let placeholders = nvme.into_iter().map(|(_, listener)| listener).collect();
    let target = has_target
        .then(|| SpdkTarget::new(app.spdk(), Rpc { socket: rpc.socket.clone() }, addresses, placeholders));
    let runtime = SpdkRuntime {
        spdk: app.spdk(),
        rpc,
        target,
        controllers: settings.nvme,
        unreachable: Mutex::default(),
    };
    runtime.attach_controllers().await;
    let join = || {
        reactors.into_iter().for_each(|join| join());
        Ok(app.stop()?)
    };
    Ok(Started { runtime: Box::new(runtime), listeners, join: Box::new(join) })
}

/// Keeps the RPC socket to our user, and makes the transports if SPDK `has_target`. Returns the addresses to listen on.
async fn prepare(rpc: &Rpc, plan: &Plan<'_>, has_target: bool) -> anyhow::Result<Vec<Value>> {
    std::fs::set_permissions(&rpc.socket, std::fs::Permissions::from_mode(0o600))?;

    if !has_target {
        return Ok(Vec::new());
    }
    let (mut addresses, own) =
        (Vec::new(), Vec::from_iter(if_addrs::get_if_addrs()?.iter().map(if_addrs::Interface::ip)));
    let tcp = plan.listeners.iter().filter(|(protocol, _)| *protocol == Protocol::Nvme);
    let tcp = tcp.map(|(_, listener)| listener.local_addr()).collect::<Result<Vec<_>, _>>()?;
    let rdma = plan.settings.nvme_rdma.iter().map(|address| address.0).collect();
    for (transport, listeners) in [(Transport::Tcp, tcp), (Transport::Rdma, rdma)]
        .into_iter()
        .filter(|(_, listeners)| !listeners.is_empty())
    {
        let name = setup::transport_name(transport);
        // The user's JSON config may have made the transport, with options of its own.
        if !lists(&rpc.call("nvmf_get_transports", Value::Null).await?, "trtype", name) {
            let mut options = json!({ "trtype": name, "max_queue_depth": QUEUE_ENTRIES_MAX, "max_io_qpairs_per_ctrlr": IO_QUEUES_MAX, "in_capsule_data_size": 8192 });
            // Left alone, each transport keeps half of SPDK's buffers to itself, and two leave none for the bdevs.
            if !plan.settings.nvme_rdma.is_empty() {
                options["iobuf_small_cache_size"] = json!(2048 / plan.cores.len());
                options["iobuf_large_cache_size"] = json!(256 / plan.cores.len());
            }
            let created = rpc.call("nvmf_create_transport", options).await;
            created.with_context(|| {
                format!("SPDK cannot serve over {name}; RDMA needs an SPDK built with it, and a device")
            })?;
        }
        let concrete =
            BTreeSet::from_iter(listeners.into_iter().flat_map(|it| setup::concrete_addresses(it, &own)));
        addresses.extend(concrete.into_iter().map(|address| setup::fabric_address(transport, address)));
    }
    Ok(addresses)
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

    fn target(&self) -> Option<&dyn Target> {
        self.target.as_ref().map(|target| target as _)
    }
}
