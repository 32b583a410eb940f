//! Which bytes of which disk or file a path leads to, so that two paths to one disk count as one.

use std::fmt;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Disk;
use super::peek::Reader;
use super::sysfs::BlockDevice;

/// How many devices, each on top of the next, are followed. A loop device's file name could lead in a circle.
const DEPTH_MAX: usize = 8;

#[derive(Clone, Debug)]
enum Medium {
    File { filesystem: u64, inode: u64, path: PathBuf },
    Disk { disk: Disk, path: PathBuf },
}

#[derive(Clone, Debug)]
struct Extent {
    medium: Medium,
    bytes: Range<u64>,
}

#[derive(Clone, Debug)]
pub struct Footprint {
    own: Extent,
    /// What it lies somewhere on: the devices under a filesystem, a logical volume or an array.
    under: Vec<Extent>,
}

/// How two devices share their bytes. It prints as what follows "A and B".
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Overlap {
    pub is_total: bool,
    /// Set if the only evidence is this WWID, and that the two have the same content.
    wwid: Option<String>,
}

impl fmt::Display for Overlap {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(if self.is_total { "are the same disk" } else { "overlap on the same disk" })?;
        self.wwid.iter().try_for_each(|wwid| write!(formatter, " (WWID {wwid})"))
    }
}

impl Overlap {
    pub fn remedy(&self) -> &'static str {
        match self.wwid {
            None => "name only one of them",
            Some(_) => {
                "name only one of them, or their multipath device. If they are different disks in an enclosure that \
                 gives all one WWID, put different data in the first 4 KiB of each, and they are told apart"
            }
        }
    }
}

impl Extent {
    fn overlap(&self, other: &Self) -> Option<Overlap> {
        let start = self.bytes.start.max(other.bytes.start);
        if start >= self.bytes.end.min(other.bytes.end) {
            return None;
        }
        let is_total = self.bytes == other.bytes;
        if self.medium.is_certainly(&other.medium) {
            return Some(Overlap { is_total, wwid: None });
        }
        let (Medium::Disk { disk, path }, Medium::Disk { disk: other, path: other_path }) =
            (&self.medium, &other.medium)
        else {
            return None;
        };
        let have_other_serials =
            disk.serial.is_some() && other.serial.is_some() && disk.serial != other.serial;
        let is_same = disk.wwid.is_some()
            && disk.wwid == other.wwid
            && !have_other_serials
            && ![0, start].into_iter().any(|offset| differ_at(path, other_path, offset) == Some(true));
        is_same.then(|| Overlap { is_total, wwid: disk.wwid.clone() })
    }

    fn narrowed(mut self, to: Range<u64>) -> Self {
        self.bytes = self.bytes.start.saturating_add(to.start)..self.bytes.start.saturating_add(to.end);
        self
    }
}

impl Medium {
    fn is_certainly(&self, other: &Self) -> bool {
        match (self, other) {
            (
                Self::File { filesystem, inode, .. },
                Self::File { filesystem: other, inode: other_inode, .. },
            ) => (filesystem, inode) == (other, other_inode),
            (Self::Disk { disk, .. }, Self::Disk { disk: other, .. }) => {
                disk.paths.iter().any(|path| other.paths.contains(path))
            }
            _ => false,
        }
    }
}

/// The first is read again, so that a page that is being written just now proves nothing.
fn differ_at(first: &Path, second: &Path, offset: u64) -> Option<bool> {
    let (first, second) = (Reader::open(first)?, Reader::open(second)?);
    let page = first.page(offset)?;
    Some(page != second.page(offset)? && page == first.page(offset)?)
}

impl Footprint {
    /// `None` unless `path` leads to a file or a block device. It reads nothing from either.
    pub fn at(path: &Path) -> Option<Self> {
        Self::of_path(path, DEPTH_MAX)
    }

    pub fn of(device: &BlockDevice) -> Self {
        Self::of_device(device, DEPTH_MAX)
    }

    fn of_path(path: &Path, depth: usize) -> Option<Self> {
        if let Some(device) = BlockDevice::at(path) {
            return Some(Self::of_device(&device, depth));
        }
        let file = path.metadata().ok().filter(|metadata| metadata.is_file())?;
        let medium = Medium::File { filesystem: file.dev(), inode: file.ino(), path: path.into() };
        let under = Self::extents(BlockDevice::numbered(file.dev()), depth);
        Some(Self { own: Extent { medium, bytes: 0..file.len() }, under })
    }

    fn of_device(device: &BlockDevice, depth: usize) -> Self {
        let whole = device.whole();
        if let Some(backing) =
            whole.backing_file().and_then(|file| Self::of_path(&file, depth.checked_sub(1)?))
        {
            let offset = whole.number("loop/offset").unwrap_or(0);
            return Self { own: backing.own.narrowed(offset..u64::MAX).narrowed(device.range()), ..backing };
        }
        let (path, mut disk) = (whole.path(), Disk::of(device));
        if !whole.is_multipath() && !whole.lower().is_empty() {
            // Sysfs does not say where a mapped partition lies, so it cannot be compared by WWID.
            (disk.wwid, disk.paths) = (None, vec![path.clone()]);
        }
        disk.paths.push(path.clone());
        let lower = if whole.is_multipath() { Vec::new() } else { whole.lower() };
        let own = Extent { medium: Medium::Disk { disk, path }, bytes: device.range() };
        Self { own, under: Self::extents(lower, depth) }
    }

    fn extents(devices: impl IntoIterator<Item = BlockDevice>, depth: usize) -> Vec<Extent> {
        let footprints =
            devices.into_iter().filter_map(|device| Some(Self::of_device(&device, depth.checked_sub(1)?)));
        footprints.flat_map(|Self { own, under }| under.into_iter().chain([own])).collect()
    }

    /// Whether a write to one can change the other. Disks that have one WWID are read, to tell them apart.
    pub fn overlap(&self, other: &Self) -> Option<Overlap> {
        let lies_on =
            |upper: &Self, lower: &Self| upper.under.iter().find_map(|extent| extent.overlap(&lower.own));
        let stacked = || lies_on(self, other).or_else(|| lies_on(other, self));
        self.overlap_as_peer(other).or_else(|| Some(Overlap { is_total: false, ..stacked()? }))
    }

    /// As [`Footprint::overlap`], unless one is made of the other.
    pub fn overlap_as_peer(&self, other: &Self) -> Option<Overlap> {
        self.own.overlap(&other.own)
    }

    /// Whether the two are the same bytes, without relying on a WWID or reading either.
    pub fn is_certainly(&self, other: &Self) -> bool {
        self.own.bytes == other.own.bytes && self.own.medium.is_certainly(&other.own.medium)
    }

    /// Whether [`Self::overlap`] would know it by any other path.
    pub fn is_identified(&self) -> bool {
        match &self.own.medium {
            Medium::File { .. } => true,
            Medium::Disk { disk, .. } => disk.wwid.is_some(),
        }
    }

    /// The file that it is, or is a loop device over.
    pub fn file(&self) -> Option<&Path> {
        if let Medium::File { path, .. } = &self.own.medium { Some(path) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disks::sysfs::fake;

    #[test]
    fn devices_overlap_if_they_share_bytes_by_any_route() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(1 << 20).unwrap();
        let backing = format!("{}\n", file.path().display());
        let mut files = vec![
            ("tl-a/device/wwid", "naa.1"),
            ("tl-b/device/wwid", "naa.1"),
            ("tl-c/device/wwid", "naa.2"),
            ("tl-a/tl-a1/start", "0"),
            ("tl-b/tl-b1/start", "0"),
            ("tl-b/tl-b2/start", "1024"),
            ("tl-mpath/dm/uuid", "mpath-1"),
            ("tl-mpath/slaves/a", "->tl-a"),
            ("tl-part1/dm/uuid", "part1-mpath-1"),
            ("tl-part1/slaves/mpath", "->tl-mpath"),
            ("tl-part2/dm/uuid", "part2-mpath-1"),
            ("tl-part2/slaves/mpath", "->tl-mpath"),
            ("tl-lv/slaves/b2", "->tl-b/tl-b2"),
            ("tl-loop0/loop/backing_file", &backing),
            ("tl-loop1/loop/backing_file", &backing),
            ("tl-loop2/loop/backing_file", &backing),
            ("tl-loop2/loop/offset", "524288"),
        ];
        let wholes =
            ["a", "b", "c", "mpath", "loop0", "plain1", "plain2"].map(|name| format!("tl-{name}/size"));
        let halves = ["a/tl-a1", "b/tl-b1", "b/tl-b2", "part1", "part2", "lv", "loop1", "loop2"]
            .map(|name| format!("tl-{name}/size"));
        let partitions = ["a/tl-a1", "b/tl-b1", "b/tl-b2"].map(|name| format!("tl-{name}/partition"));
        files.extend(wholes.iter().map(|name| (&**name, "2048")));
        files.extend(halves.iter().chain(&partitions).map(|name| (&**name, "1024")));
        let sysfs = fake(&files);
        let footprint = |name| match name {
            "file" => Footprint::at(file.path()).unwrap(),
            _ => Footprint::of(&BlockDevice::in_folder(&sysfs.path().join(format!("tl-{name}"))).unwrap()),
        };
        let (same, partly) = (Some(true), Some(false));
        for (first, second, expected) in [
            ("a", "b", same),
            ("a", "c", None),
            ("plain1", "plain2", None),
            ("a", "a/tl-a1", partly),
            ("a", "b/tl-b2", partly),
            ("a/tl-a1", "b/tl-b1", same),
            ("a/tl-a1", "b/tl-b2", None),
            ("mpath", "a", same),
            ("mpath", "b", same),
            ("part1", "part2", None),
            ("part1", "b", partly),
            ("lv", "a", partly),
            ("lv", "a/tl-a1", None),
            ("file", "loop0", same),
            ("loop0", "loop2", partly),
            ("loop1", "loop2", None),
        ] {
            for (first, second) in [(first, second), (second, first)] {
                let overlap = footprint(first).overlap(&footprint(second));
                assert_eq!(overlap.map(|overlap| overlap.is_total), expected, "{first} and {second}");
            }
        }
    }
}
