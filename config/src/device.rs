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
    /// An SPDK bdev, by name.
    Spdk(String),
}

impl DeviceSpec {
    /// The device under any model.
    pub fn base(&self) -> &Self {
        if let Self::HddModel(inner) = self { inner } else { self }
    }

    pub fn path(&self) -> Option<&PathBuf> {
        if let Self::Path(path) = self.base() { Some(path) } else { None }
    }

    /// Another device, under the same model as this one.
    #[must_use]
    pub fn with_base(&self, base: Self) -> Self {
        if matches!(self, Self::HddModel(_)) { Self::HddModel(base.into()) } else { base }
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
            Some(("spdk", "")) => Err("spdk: needs the name of a bdev".into()),
            Some(("spdk", name)) => Ok(Self::Spdk(name.into())),
            _ if text.is_empty() => {
                Err("a device is a path, malloc:SIZE, spdk:BDEV or hdd-model:DEVICE".into())
            }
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
            Self::Spdk(name) => write!(formatter, "spdk:{name}"),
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
            "spdk:Nvme0n1",
        ] {
            assert_eq!(text.parse::<DeviceSpec>().unwrap().to_string(), text);
        }
        for text in ["", "malloc:", "hdd-model:", "hdd-model:hdd-model:x", "spdk:"] {
            assert!(text.parse::<DeviceSpec>().is_err(), "{text}");
        }
    }
}
