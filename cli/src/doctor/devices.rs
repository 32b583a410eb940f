//! Whether devices suit a pool. None is claimed, or written to.

use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use rustix::fs::{Access, Mode, OFlags, access};
use tierline_config::DeviceSpec;
use tierline_format::BLOCK_BYTES;
use tierline_pool::DEVICE_BYTES_MIN;

use super::Finding;
use tierline_api_types::Status;
use tierline_system::disks::{BlockDevice, Disk, Footprint, Overlap, user_of};

/// With no `named` ones, it lists the disks, and one that is of no use is no fault.
pub fn check(named: &[PathBuf], status: Option<&Status>) -> Vec<Finding> {
    let paths = if named.is_empty() { disks() } else { named.to_vec() };
    let (members, mut earlier) = (status.map(members).unwrap_or_default(), Vec::<(&Path, Footprint)>::new());
    let mut findings = Vec::new();
    for path in &paths {
        let (subject, (found, fault)) = (path.display().to_string(), examine(path));
        let footprint = Footprint::at(path);
        let overlap = |other: &Footprint| footprint.as_ref()?.overlap(other);
        let twin = earlier.iter().find_map(|(path, other)| Some(twin_fault(path, &overlap(other)?)));
        let pool = members.iter().find(|(_, member)| overlap(member).is_some());
        let found = match pool {
            Some((pool, _)) => format!("{found}, in the pool {pool}"),
            None => found,
        };
        findings.push(match twin.or(fault.filter(|_| pool.is_none())) {
            None => Finding::ok(&subject, found),
            Some(Fault { what, remedy, is_fatal }) => {
                let finding = Finding::ok(&subject, format!("{found}; {what}"));
                match (named.is_empty(), is_fatal) {
                    (true, _) => finding,
                    (false, true) => finding.problem(remedy),
                    (false, false) => finding.warning(remedy),
                }
            }
        });
        earlier.extend(footprint.map(|footprint| (&**path, footprint)));
    }
    findings
}

fn twin_fault(other: &Path, overlap: &Overlap) -> Fault {
    Fault { what: format!("it and {} {overlap}", other.display()), remedy: overlap.remedy(), is_fatal: true }
}

/// The devices of the daemon's pools, each with its pool's name.
fn members(status: &Status) -> Vec<(&str, Footprint)> {
    let names = status.pools.iter().flat_map(|pool| {
        let spares = pool.spares.iter().chain(&pool.cache_spares).map(|spare| &spare.name);
        pool.hdd.iter().chain(&pool.cache).chain(spares).map(|name| (&*pool.name, name))
    });
    names
        .filter_map(|(pool, name)| Some((pool, Footprint::at(name.parse::<DeviceSpec>().ok()?.path()?)?)))
        .collect()
}

/// The multipath devices, and then the rest of the hardware.
fn disks() -> Vec<PathBuf> {
    let mut disks = BlockDevice::all();
    disks.retain(|disk| disk.is_usable() && (disk.is_hardware() || disk.is_multipath()));
    disks.sort_by_key(|disk| !disk.is_multipath());
    disks.iter().map(BlockDevice::path).collect()
}

struct Fault {
    what: String,
    remedy: &'static str,
    is_fatal: bool,
}

fn fatal(what: impl Into<String>, remedy: &'static str) -> Option<Fault> {
    Some(Fault { what: what.into(), remedy, is_fatal: true })
}

fn examine(path: &Path) -> (String, Option<Fault>) {
    let (found, size, fault) = match path.metadata() {
        Err(error) => {
            return ("no device".into(), fatal(error.to_string(), "check it against `lsblk`"));
        }
        Ok(_) if let Some(device) = BlockDevice::at(path) => examine_disk(&device),
        Ok(metadata) if metadata.is_file() => {
            let remedy = "put it on a filesystem that has it, such as ext4 or XFS";
            let is_buffered =
                rustix::fs::open(path, OFlags::RDONLY | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty())
                    .is_err();
            (
                "a file".into(),
                metadata.len(),
                is_buffered.then(|| Fault { what: "it lacks direct I/O".into(), remedy, is_fatal: false }),
            )
        }
        Ok(_) => {
            return (
                "no device".into(),
                fatal("it is neither a block device nor a file", "name a disk, or a partition"),
            );
        }
    };
    let small =
        fatal(format!("it is too small, with under {} MiB", DEVICE_BYTES_MIN >> 20), "use a larger one")
            .filter(|_| size < DEVICE_BYTES_MIN);
    let closed = fatal("this user may not write to it", "run the daemon as root, or in the group `disk`")
        .filter(|_| access(path, Access::READ_OK | Access::WRITE_OK).is_err());
    let mut faults: Vec<_> = [fault, small, closed].into_iter().flatten().collect();
    faults.sort_by_key(|fault| !fault.is_fatal);
    (format!("{found} of {}", ByteSize(size)), faults.into_iter().next())
}

fn examine_disk(device: &BlockDevice) -> (String, u64, Option<Fault>) {
    let (disk, whole) = (Disk::of(device), device.whole());
    let kind = if disk.is_rotational { "an HDD" } else { "an SSD" };
    let paths = (disk.paths.len() > 1).then(|| format!("{} paths", disk.paths.len()));
    let details = [disk.model, disk.serial.map(|serial| format!("serial {serial}")), paths];
    let details = Vec::from_iter(details.into_iter().flatten()).join(", ");
    let fault = if let Some(user) = user_of(device) {
        fatal(user.to_string(), user.remedy())
    } else if device.is("ro", "1") {
        fatal("it is read-only", "run `blockdev --setrw` on it")
    } else if whole.is("queue/zoned", "host-managed") {
        fatal("it is zoned", "use a disk that takes writes anywhere")
    } else if whole.number("queue/logical_block_size") > Some(BLOCK_BYTES as u64) {
        fatal("its sectors are larger than 4 KiB", "format it with sectors of 4 KiB")
    } else {
        None
    };
    (if details.is_empty() { kind.into() } else { format!("{kind} ({details})") }, disk.size_bytes, fault)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn disk_is_judged_by_what_the_kernel_says_of_it_and_of_its_partitions() {
        let judge = |files: &[(&str, &str)]| {
            let folder = tempfile::tempdir().unwrap();
            for (name, text) in
                [("size", "2048\n"), ("dev", "999:0"), ("queue/rotational", "1\n")].iter().chain(files)
            {
                let path = folder.path().join(name);
                std::fs::create_dir_all(path.parent().unwrap())
                    .and_then(|()| std::fs::write(path, text))
                    .unwrap();
            }
            let (found, size, fault) = examine_disk(&BlockDevice::in_folder(folder.path()).unwrap());
            assert_eq!((&*found, size), ("an HDD", 1 << 20));
            fault.map(|fault| fault.what).unwrap_or_default()
        };
        let mounted = std::fs::read_to_string("/proc/self/mountinfo").unwrap();
        assert_eq!(judge(&[]), "");
        assert!(
            judge(&[("sda1/partition", "1"), ("sda1/dev", mounted.split(' ').nth(2).unwrap())])
                .contains("mounted at /")
        );
        assert_eq!(judge(&[("sda1/partition", "1"), ("sda1/holders/md0", "")]), "/dev/md0 is using it");
        assert_eq!(judge(&[("queue/zoned", "host-managed\n")]), "it is zoned");
        assert!(judge(&[("queue/logical_block_size", "8192\n")]).contains("larger"));
    }
}
