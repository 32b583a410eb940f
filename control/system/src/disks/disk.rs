//! What a disk says of itself.

use std::path::{Path, PathBuf};

use super::sysfs::{BlockDevice, printable};

/// The Unit Serial Number page of SPC-5 has a header of this size.
const VPD_HEADER_BYTES: usize = 4;

/// The hardware behind a block device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Disk {
    pub model: Option<String>,
    pub serial: Option<String>,
    /// The same on every path to the disk.
    pub wwid: Option<String>,
    /// Of the device that was asked about, which may be a partition.
    pub size_bytes: u64,
    pub is_rotational: bool,
    /// Where the whole disk takes commands, such as SMART's. Under a multipath device there are several.
    pub paths: Vec<PathBuf>,
}

impl Disk {
    /// `None` unless `path` leads to a block device. It reads only sysfs.
    pub fn at(path: &Path) -> Option<Self> {
        BlockDevice::at(path).map(|device| Self::of(&device))
    }

    pub fn of(device: &BlockDevice) -> Self {
        let paths = paths_of(&device.whole());
        let first = |read: fn(&BlockDevice) -> Option<String>| paths.iter().find_map(read);
        Self {
            model: first(|path| path.text("device/model")),
            serial: first(serial_of),
            wwid: first(|path| path.text("wwid").or_else(|| path.text("device/wwid"))),
            size_bytes: device.size_bytes(),
            is_rotational: device.whole().is("queue/rotational", "1"),
            paths: paths.iter().map(BlockDevice::path).collect(),
        }
    }
}

fn paths_of(whole: &BlockDevice) -> Vec<BlockDevice> {
    let lower = whole.lower();
    // A partition of a multipath device is a mapped device of its own, on top of that.
    let is_mapped_partition = whole.text("dm/uuid").is_some_and(|uuid| uuid.starts_with("part"));
    match &lower[..] {
        [_, ..] if whole.is_multipath() => lower,
        [disk] if is_mapped_partition => paths_of(disk),
        _ => vec![whole.clone()],
    }
}

/// NVMe, virtio and SCSI each have it in another place.
fn serial_of(disk: &BlockDevice) -> Option<String> {
    let scsi = || printable(disk.bytes("device/vpd_pg80")?.get(VPD_HEADER_BYTES..)?);
    disk.text("device/serial").or_else(scsi).or_else(|| disk.text("serial"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disks::sysfs::fake;

    #[test]
    fn partitions_and_multipath_devices_are_described_by_the_disk_under_them() {
        let sysfs = fake(&[
            ("sda/size", "4096\n"),
            ("sda/queue/rotational", "1\n"),
            ("sda/device/model", "ST4000NM \x1b0023    \n"),
            ("sda/device/wwid", "naa.5000c500\n"),
            ("sda/device/vpd_pg80", "\0P\0\x20  Z1Z0\0\0"),
            ("sda/sda1/partition", "1\n"),
            ("sda/sda1/size", "2048\n"),
            ("sdb/size", "4096\n"),
            ("dm-0/dm/uuid", "mpath-35000c500\n"),
            ("dm-0/slaves/sda", "->sda"),
            ("dm-0/slaves/sdb", "->sdb"),
            ("dm-1/dm/uuid", "part1-mpath-35000c500\n"),
            ("dm-1/slaves/dm-0", "->dm-0"),
            ("dm-2/dm/uuid", "LVM-abc\n"),
            ("dm-2/slaves/sda", "->sda"),
            ("nvme0n1/wwid", "eui.0025\n"),
            ("nvme0n1/device/serial", "S4EW  \n"),
        ]);
        let disk = |name| Disk::of(&BlockDevice::in_folder(&sysfs.path().join(name)).unwrap());
        for name in ["sda", "sda/sda1", "dm-0", "dm-1"] {
            let Disk { model, serial, wwid, .. } = disk(name);
            assert_eq!([model, serial, wwid].map(Option::unwrap), ["ST4000NM 0023", "Z1Z0", "naa.5000c500"]);
        }
        let partition = disk("sda/sda1");
        assert_eq!((partition.size_bytes, partition.is_rotational), (1 << 20, true));
        assert_eq!(disk("dm-1").paths, ["/dev/sda", "/dev/sdb"].map(PathBuf::from));
        assert_eq!(disk("dm-2").wwid, None);
        let Disk { serial, wwid, is_rotational, .. } = disk("nvme0n1");
        assert_eq!(
            (serial.unwrap(), wwid.unwrap(), is_rotational),
            ("S4EW".into(), "eui.0025".into(), false)
        );
    }
}
