//! Asks libblkid what a device holds, through util-linux's programs, so that the build needs no C library.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use tierline_reactor::device::Signature;

use super::sysfs::printable;

const PATIENCE: Duration = Duration::from_secs(60);
/// The programs get the device as their standard input, so it needs no name.
const DEVICE: &str = "/proc/self/fd/0";
/// `blkid`'s exit status when signatures contradict each other.
const AMBIVALENT: i32 = 8;

/// Finds nothing if neither program is installed.
///
/// `wipefs` lists every signature with its offset, where `blkid` names only one.
pub fn signatures(device: &File) -> io::Result<Vec<Signature>> {
    let listed =
        run("wipefs", &["--no-act", "--noheadings", "--parsable", "--output", "OFFSET,TYPE,USAGE"], device)?;
    let listed: Vec<_> =
        listed.iter().flat_map(|(_, lines)| lines.lines()).filter_map(parse_wipefs).collect();
    if !listed.is_empty() {
        return Ok(listed);
    }
    let named = run("blkid", &["-p", "-o", "export"], device)?
        .and_then(|(status, lines)| parse_blkid(status, &lines));
    Ok(named.map(|what| Signature { what, offset: None }).into_iter().collect())
}

fn parse_wipefs(line: &str) -> Option<Signature> {
    let [offset, kind, usage] = Vec::from_iter(line.split(','))[..] else { return None };
    let offset = u64::from_str_radix(offset.strip_prefix("0x")?, 16).ok();
    Some(Signature { what: describe(kind, usage), offset })
}

fn parse_blkid(status: Option<i32>, lines: &str) -> Option<String> {
    let value = |key| lines.lines().find_map(|line| line.strip_prefix(key));
    match (value("TYPE="), value("PTTYPE=")) {
        _ if status == Some(AMBIVALENT) => Some("the signatures of several filesystems".into()),
        (Some(kind), _) => Some(describe(kind, value("USAGE=").unwrap_or_default())),
        (None, table) => Some(describe(table?, "partition-table")),
    }
}

fn describe(kind: &str, usage: &str) -> String {
    let kind = printable(kind.as_bytes()).unwrap_or_default();
    match (&*kind, usage) {
        ("ext2" | "ext3" | "ext4", _) => "an ext2, ext3 or ext4 filesystem".into(),
        ("xfs", _) => "an XFS filesystem".into(),
        ("btrfs", _) => "a Btrfs filesystem".into(),
        ("zfs_member", _) => "a ZFS pool".into(),
        ("swap", _) => "swap space".into(),
        ("gpt" | "PMBR", _) => "a GPT partition table".into(),
        ("dos", _) => "an MBR partition table".into(),
        ("linux_raid_member", _) => "a Linux RAID member".into(),
        ("LVM2_member", _) => "an LVM physical volume".into(),
        ("crypto_LUKS", _) => "a LUKS container".into(),
        (_, "filesystem") => format!("a filesystem of the type {kind}"),
        (_, "partition-table") => format!("a partition table of the type {kind}"),
        _ => format!("data of the type {kind}"),
    }
}

/// A user's PATH often lacks the folders that these programs are in.
fn locate(program: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
    folders.map(|folder| folder.join(program)).find(|path| Path::is_absolute(path) && path.is_file())
}

/// The exit status and the output, or `None` if the program is not installed.
fn run(program: &str, arguments: &[&str], device: &File) -> io::Result<Option<(Option<i32>, String)>> {
    let Some(path) = locate(program) else { return Ok(None) };
    let mut command = Command::new(path);
    command.args(arguments).arg(DEVICE).env_clear();
    let mut child =
        command.stdin(device.try_clone()?).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let (mut pipe, (reply, output)) = (child.stdout.take().ok_or(ErrorKind::BrokenPipe)?, mpsc::channel());
    std::thread::Builder::new().spawn(move || {
        let mut bytes = Vec::new();
        let _ = reply.send(pipe.read_to_end(&mut bytes).map(|_| bytes));
    })?;
    let Ok(output) = output.recv_timeout(PATIENCE) else {
        let _ = child.kill();
        // It cannot die before the disk has answered.
        std::thread::Builder::new().spawn(move || child.wait())?;
        return Err(io::Error::new(ErrorKind::TimedOut, format!("{program} did not finish in {PATIENCE:?}")));
    };
    Ok(Some((child.wait()?.code(), String::from_utf8_lossy(&output?).into())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blkid_alone_names_a_filesystem_a_partition_table_or_a_muddle() {
        let named = |status, lines| parse_blkid(Some(status), lines);
        assert_eq!(
            named(0, "SEC_TYPE=x\nTYPE=jfs\nUSAGE=filesystem\n").unwrap(),
            "a filesystem of the type jfs"
        );
        assert_eq!(named(0, "PTTYPE=sun\n").unwrap(), "a partition table of the type sun");
        assert!(named(AMBIVALENT, "").is_some());
        assert_eq!(named(2, "DEVNAME=x\nPART_ENTRY_TYPE=0x83\n"), None);
    }
}
