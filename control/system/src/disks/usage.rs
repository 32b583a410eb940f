//! Who is using a disk.

use std::fmt;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::{BlockDevice, Footprint};

/// It prints as a sentence about the device.
pub enum User {
    Mount(String),
    Multipath(PathBuf),
    /// A logical volume, an array or the like.
    Device(PathBuf),
}

impl fmt::Display for User {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mount(target) => write!(formatter, "it is mounted at {target}"),
            Self::Multipath(path) => {
                write!(formatter, "it is a path of the multipath device {}", path.display())
            }
            Self::Device(path) => write!(formatter, "{} is using it", path.display()),
        }
    }
}

impl User {
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Mount(_) => "unmount it, or choose another",
            Self::Multipath(_) => "name the multipath device instead",
            Self::Device(_) => "take it out of LVM or md, or choose another",
        }
    }
}

/// What the kernel has on a device or its partitions. It does not claim the device.
pub fn user_of(device: &BlockDevice) -> Option<User> {
    let parts: Vec<_> = device.partitions().into_iter().chain([device.clone()]).collect();
    let numbers: Vec<_> = parts.iter().filter_map(|part| part.text("dev")).collect();
    let mounts = std::fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
    let mount = mounts.lines().find_map(|line| match Vec::from_iter(line.split(' '))[..] {
        [_, _, number, _, target, ..] if numbers.iter().any(|own| own == number) => Some(target.into()),
        _ => None,
    });
    let holder = || parts.iter().flat_map(BlockDevice::holders).next();
    (mount.map(User::Mount))
        .or_else(|| Some(User::Multipath(device.multipath()?.path())))
        .or_else(|| Some(User::Device(holder()?.path())))
}

/// Says who uses the bytes at `path` under another name, which a claim on `path` does not keep out.
pub fn user_by_another_path(path: &Path) -> Option<String> {
    let (own, footprint) = (BlockDevice::at(path), Footprint::at(path)?);
    if let Some(file) = footprint.file().filter(|_| own.is_some())
        && File::open(file).is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    {
        return Some(format!(
            "it is a loop device over {}, which a tierline or another program holds",
            file.display()
        ));
    }
    let own = own.map(|own| own.whole());
    let is_apart =
        |other: &BlockDevice| own.is_none() || (own != Some(other.whole()) && own != other.multipath());
    BlockDevice::all().into_iter().filter(|other| other.is_usable() && is_apart(other)).find_map(|other| {
        let overlap = footprint.overlap_as_peer(&Footprint::of(&other))?;
        // A disk counts as busy while any partition is, and those that matter are looked at by themselves.
        if !overlap.is_total && !other.partitions().is_empty() {
            return None;
        }
        let name = other.path();
        let user = match user_of(&other) {
            Some(user) => user.to_string(),
            None => is_claimed(&name).then(|| "a tierline or another program holds it".to_string())?,
        };
        Some(format!("it and {0} {overlap}, and as {0} {user}", name.display()))
    })
}

fn is_claimed(path: &Path) -> bool {
    let flags = OFlags::RDONLY | OFlags::EXCL | OFlags::CLOEXEC | OFlags::NONBLOCK;
    rustix::fs::open(path, flags, Mode::empty()).err() == Some(Errno::BUSY)
}
