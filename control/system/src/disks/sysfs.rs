//! A block device's folder in sysfs.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};

/// Sysfs counts in these, whatever the size of a device's sectors.
const SECTOR_BYTES: u64 = 512;

/// A disk, a partition, or a device that is made of others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlockDevice {
    folder: PathBuf,
}

impl BlockDevice {
    /// `None` unless `path` leads to a block device.
    pub fn at(path: &Path) -> Option<Self> {
        let metadata = path.metadata().ok().filter(|metadata| metadata.file_type().is_block_device())?;
        Self::numbered(metadata.rdev())
    }

    pub fn numbered(number: u64) -> Option<Self> {
        Self::in_folder(format!("/sys/dev/block/{}:{}", major(number), minor(number)).as_ref())
    }

    pub fn in_folder(folder: &Path) -> Option<Self> {
        Some(Self { folder: folder.canonicalize().ok()? })
    }

    pub fn all() -> Vec<Self> {
        Self::listed_in("/sys/class/block".as_ref())
    }

    fn listed_in(folder: &Path) -> Vec<Self> {
        let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
        let mut devices: Vec<_> = entries.filter_map(|entry| Self::in_folder(&entry.path())).collect();
        devices.sort_by(|a, b| a.folder.file_name().cmp(&b.folder.file_name()));
        devices
    }

    pub fn bytes(&self, attribute: &str) -> Option<Vec<u8>> {
        std::fs::read(self.folder.join(attribute)).ok()
    }

    /// `None` if it is absent or empty.
    pub fn text(&self, attribute: &str) -> Option<String> {
        printable(&self.bytes(attribute)?)
    }

    pub fn is(&self, attribute: &str, value: &str) -> bool {
        self.text(attribute).as_deref() == Some(value)
    }

    pub fn number(&self, attribute: &str) -> Option<u64> {
        self.text(attribute)?.parse().ok()
    }

    pub fn size_bytes(&self) -> u64 {
        self.number("size").unwrap_or(0).saturating_mul(SECTOR_BYTES)
    }

    /// Where it lies on [`BlockDevice::whole`].
    pub fn range(&self) -> Range<u64> {
        let start = self.number("start").unwrap_or(0).saturating_mul(SECTOR_BYTES);
        start..start.saturating_add(self.size_bytes())
    }

    /// The name that an administrator knows it by.
    pub fn path(&self) -> PathBuf {
        let mapped = self.text("dm/name").map(|name| Path::new("/dev/mapper").join(name));
        mapped
            .filter(|path| Self::at(path).as_ref() == Some(self))
            .unwrap_or_else(|| Path::new("/dev").join(self.folder.file_name().unwrap_or_default()))
    }

    pub fn is_hardware(&self) -> bool {
        self.folder.join("device").exists()
    }

    pub fn is_partition(&self) -> bool {
        self.folder.join("partition").exists()
    }

    /// The disk that a partition is on. Anything else is its own.
    pub fn whole(&self) -> Self {
        let parent = self.folder.parent().filter(|_| self.is_partition());
        Self { folder: parent.unwrap_or(&self.folder).into() }
    }

    pub fn partitions(&self) -> Vec<Self> {
        let is_own = |child: &Self| child.is_partition() && child.folder.parent() == Some(&self.folder);
        Self::listed_in(&self.folder).into_iter().filter(is_own).collect()
    }

    /// The devices that are made of it.
    pub fn holders(&self) -> Vec<Self> {
        Self::listed_in(&self.folder.join("holders"))
    }

    /// The devices that it is made of.
    pub fn lower(&self) -> Vec<Self> {
        Self::listed_in(&self.folder.join("slaves"))
    }

    /// What a loop device is over.
    pub fn backing_file(&self) -> Option<PathBuf> {
        Some(OsStr::from_bytes(self.bytes("loop/backing_file")?.strip_suffix(b"\n")?).into())
    }

    pub fn is_multipath(&self) -> bool {
        self.text("dm/uuid").is_some_and(|uuid| uuid.starts_with("mpath-"))
    }

    /// The multipath device that has this as a path, or has the disk that this is a partition of.
    pub fn multipath(&self) -> Option<Self> {
        self.whole().holders().into_iter().find(Self::is_multipath)
    }

    /// False for an empty slot, and for the paths that NVMe's own multipath hides.
    pub fn is_usable(&self) -> bool {
        self.size_bytes() > 0 && !self.is("hidden", "1")
    }
}

/// A disk chooses these bytes, and pads them with spaces or zeros.
pub fn printable(bytes: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(bytes);
    let words = text.split(|letter: char| letter.is_whitespace() || letter.is_control());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    (!words.is_empty()).then(|| words.join(" "))
}

/// A made-up sysfs. A text that starts with `->` makes a link to that folder.
#[cfg(test)]
pub fn fake(files: &[(&str, &str)]) -> tempfile::TempDir {
    let root = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = root.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        match text.strip_prefix("->") {
            Some(target) => std::os::unix::fs::symlink(root.path().join(target), path).unwrap(),
            None => std::fs::write(path, text).unwrap(),
        }
    }
    root
}
