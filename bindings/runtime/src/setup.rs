//! From our settings to SPDK's.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use serde_json::{Value, json};
use tierline_config::{Attachment, NvmeController, NvmeTarget, Settings, SpdkSettings, Transport};
use tierline_spdk::AppOptions;

use tierline_system::machine::free_hugepage_bytes;

const JSON_BYTES_MAX: u64 = 16 << 20;

pub fn app_options(settings: &SpdkSettings, cores: &[usize], rpc_socket: PathBuf) -> Result<AppOptions> {
    let memory_bytes = settings.memory_bytes(cores.len());
    ensure!(memory_bytes >= 512 << 20, "`memory` in [spdk] must be at least 512MiB");
    let hugepages =
        settings.hugepages.unwrap_or_else(|| free_hugepage_bytes().is_some_and(|free| free >= memory_bytes));
    if !hugepages {
        tracing::warn!(
            "SPDK runs without hugepages, of which it would take {}: that costs TLB misses on every I/O, and PCIe \
             devices then need an IOMMU",
            ByteSize(memory_bytes)
        );
    }
    let pci_allowed = settings.nvme.iter().filter_map(|controller| match controller.attachment {
        Attachment::Pci(pci) => Some((pci.domain, pci.bus, pci.device, pci.function)),
        Attachment::Fabric { .. } => None,
    });
    let theirs = settings
        .json_config
        .as_deref()
        .map(|path| read_json(path).with_context(|| format!("cannot use {}", path.display())))
        .transpose()?;
    let json_config = json!({ "subsystems": with_safe_options(theirs.unwrap_or_default()) }).to_string();
    Ok(AppOptions {
        cores: cores.into(),
        memory_bytes,
        hugepages,
        pci_allowed: pci_allowed.collect(),
        rpc_socket,
        json_config,
    })
}

/// Unless the settings say, SPDK's target serves if they ask for something that only it has: RDMA, or options of its own.
pub fn uses_spdk_target(settings: &Settings, options: &AppOptions) -> Result<bool> {
    let has_rdma = !settings.nvme_rdma.is_empty();
    ensure!(
        !has_rdma || settings.nvme_target != Some(NvmeTarget::Tierline),
        "NVMe/RDMA needs --nvme-target spdk"
    );
    let config: Value = serde_json::from_str(&options.json_config)?;
    let mut calls = config["subsystems"]
        .as_array()
        .into_iter()
        .flatten()
        .flat_map(|it| it["config"].as_array())
        .flatten();
    let has_transport = calls.any(|call| call["method"] == "nvmf_create_transport");
    let uses = settings.nvme_target.map_or(has_rdma || has_transport, |target| target == NvmeTarget::Spdk);
    ensure!(
        !uses || settings.failover_node.is_none(),
        "a failover pair needs tierline's own NVMe target, and so has no RDMA"
    );
    Ok(uses)
}

/// SPDK admits a host only if it came by the very address that a subsystem names. So a wildcard stands for each of the
/// machine's `own`, and one that the machine lacks is left out.
pub fn concrete_addresses(listener: SocketAddr, own: &[IpAddr]) -> Vec<SocketAddr> {
    let is_link_local = |ip: &IpAddr| matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
    let is_meant = |ip: &&IpAddr| ip.is_ipv4() == listener.is_ipv4() && !is_link_local(ip);
    match listener.ip() {
        ip if ip.is_unspecified() => {
            own.iter().filter(is_meant).map(|ip| SocketAddr::new(*ip, listener.port())).collect()
        }
        ip if ip.is_loopback() || own.contains(&ip) => vec![listener],
        ip => {
            tracing::warn!(
                event = "node.warning",
                "SPDK's target does not listen on {ip} until a restart finds that address"
            );
            Vec::new()
        }
    }
}

/// The `subsystems` of an SPDK JSON config.
fn read_json(path: &Path) -> Result<Vec<Value>> {
    let mut text = String::new();
    let decoded = tierline_config::as_utf8(std::fs::File::open(path)?);
    ensure!(
        decoded.take(JSON_BYTES_MAX + 1).read_to_string(&mut text)? as u64 <= JSON_BYTES_MAX,
        "it has more than 16 MiB"
    );
    let config: Value = serde_json::from_str(&text)?;
    config["subsystems"]
        .as_array()
        .cloned()
        .context("it has no list of `subsystems`, as `rpc.py save_config` writes")
}

/// Overrides two of SPDK's defaults that would lose data, whatever the user's config says of them.
fn with_safe_options(mut subsystems: Vec<Value>) -> Vec<Value> {
    let ours = json!({ "subsystem": "bdev", "config": [
        // Otherwise SPDK would find a host's partitions, RAID or logical volumes on a volume, and claim it.
        { "method": "bdev_set_options", "params": { "bdev_auto_examine": false } },
        // Otherwise it acknowledges a flush without sending it to the drive.
        { "method": "bdev_nvme_set_options", "params": { "enable_flush": true } },
    ]});
    // Options are applied before any bdev is made, and in order.
    subsystems.push(ours);
    subsystems
}

pub fn transport_name(transport: Transport) -> &'static str {
    if transport == Transport::Tcp { "TCP" } else { "RDMA" }
}

pub fn fabric_address(transport: Transport, address: SocketAddr) -> Value {
    json!({
        "trtype": transport_name(transport),
        "adrfam": if address.is_ipv4() { "IPv4" } else { "IPv6" },
        "traddr": address.ip().to_string(),
        "trsvcid": address.port().to_string(),
    })
}

/// The parameters of `bdev_nvme_attach_controller`.
pub fn attach_parameters(controller: &NvmeController) -> Value {
    let mut parameters = match &controller.attachment {
        Attachment::Pci(pci) => json!({ "trtype": "PCIe", "traddr": pci.to_string() }),
        Attachment::Fabric { transport, address, nqn, host_nqn } => {
            let mut parameters = fabric_address(*transport, address.0);
            parameters["subnqn"] = json!(nqn);
            host_nqn.iter().for_each(|host| parameters["hostnqn"] = json!(host));
            // A target that comes back may have restarted, and lost writes that we have yet to flush. So a
            // controller that cannot be reset at once is removed.
            parameters["ctrlr_loss_timeout_sec"] = json!(1);
            parameters["reconnect_delay_sec"] = json!(1);
            parameters
        }
    };
    parameters["name"] = json!(controller.name);
    parameters
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spdk_s_target_serves_when_it_is_named_or_needed() {
        let uses = |nvme_target, rdma: &[&str], method: &str| {
            let nvme_rdma = rdma.iter().map(|address| address.parse().unwrap()).collect();
            let json_config =
                json!({ "subsystems": [{ "config": null }, { "config": [{ "method": method }] }] })
                    .to_string();
            let options = app_options(&SpdkSettings::default(), &[0], PathBuf::new()).unwrap();
            uses_spdk_target(
                &Settings { nvme_target, nvme_rdma, ..Settings::default() },
                &AppOptions { json_config, ..options },
            )
            .ok()
        };
        let (ours, theirs, rdma) = (Some(NvmeTarget::Tierline), Some(NvmeTarget::Spdk), ["127.0.0.1:1"]);
        assert_eq!([uses(None, &[], ""), uses(ours, &[], "nvmf_create_transport")], [Some(false); 2]);
        assert_eq!(
            [uses(theirs, &[], ""), uses(None, &rdma, ""), uses(None, &[], "nvmf_create_transport")],
            [Some(true); 3]
        );
        assert_eq!(uses(ours, &rdma, ""), None);
    }

    #[test]
    fn only_named_pci_devices_are_allowed() {
        let allowed = |nvme| {
            app_options(&SpdkSettings { nvme, ..SpdkSettings::default() }, &[0], PathBuf::new())
                .unwrap()
                .pci_allowed
        };
        let controller =
            NvmeController { name: "ssd".into(), attachment: Attachment::Pci("5E:00.1".parse().unwrap()) };
        assert_eq!(
            attach_parameters(&controller),
            json!({ "name": "ssd", "trtype": "PCIe", "traddr": "0000:5e:00.1" })
        );
        assert_eq!((allowed(vec![]), allowed(vec![controller])), (vec![], vec![(0, 0x5e, 0, 1)]));
    }
}
