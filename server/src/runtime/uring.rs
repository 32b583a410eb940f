//! The io_uring runtime: a thread for each reactor, and our own targets for both protocols.

use std::sync::Arc;

use anyhow::ensure;
use async_trait::async_trait;
use tierline_config::NvmeTarget;
use tierline_format::Error;
use tierline_reactor::device::Device;
use tierline_reactor::uring;

use tierline_control::runtime::{Plan, Runtime, Started, run_reactor};

struct Uring;

pub(super) fn start(plan: Plan<'_>) -> anyhow::Result<Started> {
    ensure!(plan.settings.nvme_rdma.is_empty(), "NVMe/RDMA needs --runtime spdk");
    ensure!(plan.settings.nvme_target != Some(NvmeTarget::Spdk), "SPDK's NVMe target needs --runtime spdk");
    let mut reactors = Vec::new();
    for ((core, doorbell), seed) in plan.cores.iter().zip(&plan.doorbells).zip(plan.seeds) {
        reactors.push(uring::start(Some(*core), doorbell.clone(), || run_reactor(seed))?);
    }
    let join = || {
        ensure!(reactors.into_iter().all(|reactor| reactor.join().is_ok()), "a reactor has panicked");
        Ok(())
    };
    Ok(Started { runtime: Box::new(Uring), listeners: plan.listeners, join: Box::new(join) })
}

#[async_trait]
impl Runtime for Uring {
    async fn open_bdev(&self, name: &str) -> Result<Arc<dyn Device>, Error> {
        Err(Error::Invalid(format!("spdk:{name} needs a daemon that runs with --runtime spdk")))
    }

    async fn free_bdevs(&self) -> Result<Vec<String>, Error> {
        Err(Error::Invalid(
            "its devices are SPDK's; use --runtime spdk, or name their paths to `tierline pool open`".into(),
        ))
    }

    fn target(&self) -> Option<&dyn tierline_control::runtime::Target> {
        None
    }
}
