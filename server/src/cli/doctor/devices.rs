//! Whether devices suit a pool. None is claimed, or written to.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use rustix::fs::{Access, Mode, OFlags, access, major, minor};
use tierline_engine::BLOCK_BYTES;
use tierline_engine::DEVICE_BYTES_MIN;

use super::Finding;
use crate::api::types::Status;

/// With no `named` ones, it lists the disks, and one that is of no use is no fault.
pub fn check(named: &[PathBuf], status: Option<&Status>) -> Vec<Finding> {
    let pool_of = |path: &Path| {
        let is_it = |name: &String| {
            Path::new(name).canonicalize().is_ok_and(|own| path.canonicalize().is_ok_and(|it| it == own))
        };
        let mut pools = status?.pools.iter();
        pools.find(|pool| {
            pool.hdd
                .iter()
                .chain(&pool.cache)
                .chain(pool.spares.iter().chain(&pool.cache_spares).map(|it| &it.name))
                .any(is_it)
        })
    };
    let examine = |path: &PathBuf| {
        let (subject, (found, fault)) = (path.display().to_string(), examine(path));
        match (pool_of(path), fault) {
            (Some(pool), _) => Finding::ok(&subject, format!("{found}, in the pool {}", pool.name)),
            (None, None) => Finding::ok(&subject, found),
            (None, Some(fault)) if named.is_empty() => {
                Finding::ok(&subject, format!("{found}; {}", fault.what))
            }
            (None, Some(Fault { what, remedy, is_fatal })) => {
                let finding = Finding::ok(&subject, format!("{found}; {what}"));
                if is_fatal { finding.problem(remedy) } else { finding.warning(remedy) }
            }
        }
    };
    if named.is_empty() { disks().iter().map(examine).collect() } else { named.iter().map(examine).collect() }
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// Those that are hardware, and not empty.
fn disks() -> Vec<PathBuf> {
    let real = entries(Path::new("/sys/block")).filter(|disk| {
        disk.join("device").exists() && read(disk, "size") != "0" && read(disk, "hidden") != "1"
    });
    let mut disks: Vec<_> = real.filter_map(|disk| Some(Path::new("/dev").join(disk.file_name()?))).collect();
    disks.sort();
    disks
}

/// A partition's queue is its parent's.
fn read(folder: &Path, name: &str) -> String {
    let text = std::fs::read_to_string(folder.join(name))
        .or_else(|_| std::fs::read_to_string(folder.join("..").join(name)));
    text.unwrap_or_default().trim().into()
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
        Ok(metadata) if metadata.file_type().is_block_device() => examine_disk(Path::new(&format!(
            "/sys/dev/block/{}:{}",
            major(metadata.rdev()),
            minor(metadata.rdev())
        ))),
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

/// By its folder in sysfs.
fn examine_disk(folder: &Path) -> (String, u64, Option<Fault>) {
    let kind = if read(folder, "queue/rotational") == "1" { "an HDD" } else { "an SSD" };
    let model = Some(read(folder, "device/model"))
        .filter(|model| !model.is_empty())
        .map(|model| format!(" ({model})"));
    let parts: Vec<_> =
        entries(folder).filter(|part| part.join("partition").exists()).chain([folder.into()]).collect();
    let mounts = std::fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
    let mount = mounts.lines().map(|line| Vec::from_iter(line.split(' '))).find_map(|fields| {
        parts
            .iter()
            .any(|part| fields.get(2) == Some(&&*read(part, "dev")))
            .then(|| fields.get(4).map(ToString::to_string))?
    });
    let holder = parts.iter().flat_map(|part| entries(&part.join("holders"))).next();
    let fault = if let Some(mount) = mount {
        fatal(format!("it is mounted at {mount}"), "unmount it, or choose another")
    } else if let Some(holder) = holder.as_deref().and_then(Path::file_name) {
        fatal(
            format!("{} is using it", holder.display()),
            "take it out of LVM or md, or name the multipath device",
        )
    } else if read(folder, "ro") == "1" {
        fatal("it is read-only", "run `blockdev --setrw` on it")
    } else if read(folder, "queue/zoned") == "host-managed" {
        fatal("it is zoned", "use a disk that takes writes anywhere")
    } else if read(folder, "queue/logical_block_size").parse().is_ok_and(|bytes: usize| bytes > BLOCK_BYTES) {
        fatal("its sectors are larger than 4 KiB", "format it with sectors of 4 KiB")
    } else {
        None
    };
    (format!("{kind}{}", model.unwrap_or_default()), read(folder, "size").parse().unwrap_or(0) * 512, fault)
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
            let (found, size, fault) = examine_disk(folder.path());
            assert_eq!((&*found, size), ("an HDD", 1 << 20));
            fault.map(|fault| fault.what).unwrap_or_default()
        };
        let mounted = std::fs::read_to_string("/proc/self/mountinfo").unwrap();
        assert_eq!(judge(&[]), "");
        assert!(
            judge(&[("sda1/partition", "1"), ("sda1/dev", mounted.split(' ').nth(2).unwrap())])
                .contains("mounted at /")
        );
        assert_eq!(judge(&[("sda1/partition", "1"), ("sda1/holders/md0", "")]), "md0 is using it");
        assert_eq!(judge(&[("queue/zoned", "host-managed\n")]), "it is zoned");
        assert!(judge(&[("queue/logical_block_size", "8192\n")]).contains("larger"));
    }
}
