use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::Size;

/// How a user names a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeviceSpec {
    /// A block device or a regular file.
    Path(PathBuf),
    Malloc(Size),
    HddModel(Box<DeviceSpec>),
}

impl DeviceSpec {
    /// `None` for a device that does not outlast the process.
    pub fn path(&self) -> Option<&PathBuf> {
        match self {
            Self::Path(path) => Some(path),
            Self::Malloc(_) => None,
            Self::HddModel(inner) => inner.path(),
        }
    }

    /// The same kind of device, at another path.
    #[must_use]
    pub fn at(&self, path: PathBuf) -> Self {
        match self {
            Self::HddModel(inner) => Self::HddModel(inner.at(path).into()),
            _ => Self::Path(path),
        }
    }
}

impl FromStr for DeviceSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once(':') {
            Some(("malloc", size)) => size.parse().map(Self::Malloc),
            Some(("hdd-model", inner)) if inner.starts_with("hdd-model:") => {
                Err("hdd-model: cannot wrap itself".into())
            }
            Some(("hdd-model", inner)) => Ok(Self::HddModel(Box::new(inner.parse()?))),
            Some(("spdk", _)) => {
                Err(format!("{text:?} needs the SPDK runtime, which this build does not have"))
            }
            _ if text.is_empty() => Err("a device is a path, malloc:SIZE or hdd-model:DEVICE".into()),
            _ => Ok(Self::Path(text.into())),
        }
    }
}

impl fmt::Display for DeviceSpec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => write!(formatter, "{}", path.display()),
            Self::Malloc(Size(bytes)) if bytes % (1 << 20) == 0 => {
                write!(formatter, "malloc:{}MiB", bytes >> 20)
            }
            Self::Malloc(Size(bytes)) => write!(formatter, "malloc:{bytes}"),
            Self::HddModel(inner) => write!(formatter, "hdd-model:{inner}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn specs_print_as_they_parse() {
        for text in [
            "/dev/disk/by-path/pci-0000:00:1f.2",
            "malloc:64MiB",
            "hdd-model:malloc:4097",
            "hdd-model:disk.img",
        ] {
            assert_eq!(text.parse::<DeviceSpec>().unwrap().to_string(), text);
        }
        for text in ["", "malloc:", "hdd-model:", "hdd-model:hdd-model:x", "spdk:Nvme0n1"] {
            assert!(text.parse::<DeviceSpec>().is_err(), "{text}");
        }
    }
}
