//! The `[spdk]` table of the config file.

use std::path::PathBuf;
use std::str::FromStr;

use serde::Deserialize;

use crate::{Address, Size};

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct SpdkSettings {
    pub memory: Option<Size>,
    /// By default, whether enough are free.
    pub hugepages: Option<bool>,
    pub json_config: Option<PathBuf>,
    pub nvme: Vec<NvmeController>,
}

impl SpdkSettings {
    /// What SPDK takes, on this many cores.
    pub fn memory_bytes(&self, cores: usize) -> u64 {
        self.memory.map_or((1 << 30) + (256 << 20) * cores as u64, |size| size.0)
    }
}

/// A controller for SPDK's driver. Its namespaces become the bdevs `NAMEn1`, `NAMEn2` and so on.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "ControllerTable")]
pub struct NvmeController {
    pub name: String,
    pub attachment: Attachment,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Attachment {
    Pci(PciAddress),
    Fabric { transport: Transport, address: Address, nqn: String, host_nqn: Option<String> },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    #[default]
    #[serde(alias = "TCP")]
    Tcp,
    #[serde(alias = "RDMA")]
    Rdma,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ControllerTable {
    name: String,
    pci: Option<PciAddress>,
    transport: Option<Transport>,
    address: Option<Address>,
    nqn: Option<String>,
    host_nqn: Option<String>,
}

impl TryFrom<ControllerTable> for NvmeController {
    type Error = &'static str;

    fn try_from(table: ControllerTable) -> Result<Self, Self::Error> {
        let attachment = match (table.pci, table.transport, table.address, table.nqn, table.host_nqn) {
            (Some(pci), None, None, None, None) => Attachment::Pci(pci),
            (None, transport, Some(address), Some(nqn), host_nqn) => {
                Attachment::Fabric { transport: transport.unwrap_or_default(), address, nqn, host_nqn }
            }
            _ => return Err("a controller has either `pci`, or `address` and `nqn`"),
        };
        Ok(Self { name: table.name, attachment })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PciAddress {
    pub domain: u32,
    pub bus: u8,
    pub device: u8,
    pub function: u8,
}

impl FromStr for PciAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (slot, function) = text.trim().rsplit_once('.')?;
            let mut parts = slot.rsplitn(3, ':').map(|part| u32::from_str_radix(part, 16).ok());
            let (device, bus, domain) = (parts.next()??, parts.next()??, parts.next().unwrap_or(Some(0))?);
            let (device, function) = (u8::try_from(device).ok()?, function.parse().ok()?);
            (device < 32 && function < 8).then_some(Self {
                domain,
                bus: bus.try_into().ok()?,
                device,
                function,
            })
        };
        parse().ok_or_else(|| format!("{text:?} is not a PCI address; write it like 0000:01:00.0"))
    }
}

impl std::fmt::Display for PciAddress {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:04x}:{:02x}:{:02x}.{}", self.domain, self.bus, self.device, self.function)
    }
}
