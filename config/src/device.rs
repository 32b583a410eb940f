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
    /// One of the four allocation units of a shared SSD, from 1.
    Unit(u8, Box<DeviceSpec>),
}

impl DeviceSpec {
    /// The device under any model or unit.
    pub fn base(&self) -> &Self {
        if let Self::HddModel(inner) | Self::Unit(_, inner) = self { inner } else { self }
    }

    pub fn path(&self) -> Option<&PathBuf> {
        if let Self::Path(path) = self.base() { Some(path) } else { None }
    }

    /// Another device, under the same model or unit as this one.
    #[must_use]
    pub fn with_base(&self, base: Self) -> Self {
        match self {
            Self::HddModel(_) => Self::HddModel(base.into()),
            Self::Unit(unit, _) => Self::Unit(*unit, base.into()),
            _ => base,
        }
    }
}

impl FromStr for DeviceSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once(':') {
            Some(("malloc", size)) => size.parse().map(Self::Malloc),
            Some(("hdd-model", inner)) => match inner.parse()? {
                Self::HddModel(_) | Self::Unit(..) => Err("hdd-model: cannot wrap itself or a unit".into()),
                inner => Ok(Self::HddModel(inner.into())),
            },
            Some((unit @ ("unit1" | "unit2" | "unit3" | "unit4"), ssd)) => match ssd.parse()? {
                ssd @ (Self::Path(_) | Self::Spdk(_)) => {
                    Ok(Self::Unit(unit.as_bytes()[4] - b'0', ssd.into()))
                }
                _ => Err(format!("{unit}: needs a path or spdk:BDEV")),
            },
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
            Self::Unit(unit, ssd) => write!(formatter, "unit{unit}:{ssd}"),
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
            "unit4:spdk:Nvme0n1",
        ] {
            assert_eq!(text.parse::<DeviceSpec>().unwrap().to_string(), text);
        }
        for text in [
            "",
            "malloc:",
            "hdd-model:",
            "hdd-model:hdd-model:x",
            "spdk:",
            "unit1:unit2:x",
            "unit1:malloc:1GiB",
        ] {
            assert!(text.parse::<DeviceSpec>().is_err(), "{text}");
        }
    }
}
