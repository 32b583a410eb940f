//! One disk under two names, other software's data on a disk, and shared SSDs that change size.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use tierline::api::types::{PoolState, SharedSet};

use crate::harness::{MIB, Site, eventually};

const MD_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";

/// The test runner would hide what `eprintln!` prints.
fn say_skipped(reason: &str) {
    let _ = writeln!(std::io::stderr(), "skipped: {reason}");
}

/// Runs a system program in the site's folder. `None`, after saying so, if it is not installed.
fn tool(site: &Site, words: &str) -> Option<String> {
    let mut words = words.split(' ');
    let (program, path) = (words.next().unwrap(), std::env::var("PATH").unwrap() + ":/usr/sbin:/sbin");
    let Ok(output) = Command::new(program).args(words).env("PATH", path).current_dir(site.path("")).output()
    else {
        assert!(std::env::var_os("CI").is_none(), "{program} is not installed");
        say_skipped(&format!("{program} is not installed"));
        return None;
    };
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    Some(String::from_utf8(output.stdout).unwrap())
}

fn file(site: &Site, name: &str) -> File {
    File::options().read(true).write(true).open(site.path(name)).unwrap()
}

fn put(site: &Site, name: &str, offset: u64, bytes: &[u8]) {
    file(site, name).write_all_at(bytes, offset).unwrap();
}

fn is_blank(bytes: &[u8]) -> bool {
    bytes == vec![0; bytes.len()]
}

fn content(site: &Site, name: &str) -> Vec<u8> {
    std::fs::read(site.path(name)).unwrap()
}

fn site_with(names: &[&str], size: u64) -> Site {
    let site = Site::started();
    names.iter().for_each(|name| site.sparse(name, size));
    site
}

struct Loop(PathBuf);

impl Loop {
    /// `None`, after saying so, where this user cannot make loop devices.
    fn over(site: &Site, words: &str) -> Option<Self> {
        if File::options().write(true).open("/dev/loop-control").is_err() {
            say_skipped("this user cannot make loop devices");
            return None;
        }
        Some(Self(tool(site, &format!("losetup --find --show {words}"))?.trim().into()))
    }
}

impl std::fmt::Display for Loop {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.display().fmt(formatter)
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        let _ = Command::new("losetup").arg("--detach").arg(&self.0).env("PATH", "/usr/sbin:/sbin").status();
    }
}

#[test]
fn no_command_takes_one_disk_under_two_names() {
    let site = site_with(&["a", "b", "disk"], 136 * MIB);
    site.run("pool create tank --hdd a b");
    std::fs::hard_link(site.path("disk"), site.path("link")).unwrap();
    let loops = ["disk", "disk", "--offset 1MiB disk"].map(|words| Loop::over(&site, words));
    let mut pairs = vec!["disk link".to_string()];
    if let [Some(first), Some(second), Some(shifted)] = &loops {
        pairs.extend([format!("{first} {second}"), format!("disk {first}")]);
        site.refuses(&format!("pool create new --hdd {first} {shifted}"), "overlap on the same disk");
    }
    for pair in pairs {
        for command in [
            "pool create new --hdd",
            "pool grow tank --hdd",
            "spare add tank",
            "cache add tank",
            "node-cache add",
            "pool open",
            "check",
        ] {
            site.refuses(&format!("{command} {pair}"), "are the same disk");
        }
        site.refuses(&format!("shared-ssd create flash {pair}"), "");
        let doctor = site.command(&format!("doctor {pair}")).output().unwrap();
        assert!(
            !doctor.status.success() && String::from_utf8_lossy(&doctor.stdout).contains("are the same disk")
        );
    }
    assert!(is_blank(&content(&site, "disk")));
}

#[test]
fn disk_that_is_in_use_is_refused_by_another_path() {
    let site = site_with(&["hdd", "cache", "shared"], 136 * MIB);
    site.run("pool create tank --hdd hdd");
    site.run("node-cache add cache");
    site.run("shared-ssd create flash shared");
    site.run("shared-ssd assign flash tank --raid none --wait");
    for (words, reason) in [
        ("hdd", "a device of the open pool tank"),
        ("cache", "a device of the node cache"),
        ("shared", "a device of the open pool tank"),
        ("--offset 32MiB hdd", "is in use"),
    ] {
        let Some(path) = Loop::over(&site, words) else { return };
        site.refuses(&format!("pool create new --force --discard-dirty-data --hdd {path}"), reason);
    }
}

#[test]
fn former_members_that_were_given_to_other_software_are_never_written_again() {
    let names = ["kept", "ext4", "swap", "minix", "md", "btrfs", "old-md", "cache", "shared"];
    let mut site = site_with(&names[..6], 32 * MIB);
    site.sparse("old-md", 32 * MIB + 200 * 1024);
    site.sparse("cache", 32 * MIB);
    site.sparse("shared", 136 * MIB);
    // Each pool is a mirror that keeps one half.
    let members = &names[1..7];
    for name in members {
        site.sparse(&format!("{name}-kept"), 32 * MIB);
        site.run(&format!("pool create {name} --hdd {name}-kept {name}"));
    }
    site.run("pool create tank --hdd kept");
    site.run("node-cache add cache");
    site.run("shared-ssd create flash shared");
    site.run("shared-ssd assign flash tank --raid none --wait");
    site.signal(Signal::TERM);

    for words in [
        "mkfs.ext4 -qF -E nodiscard ext4",
        "mkswap swap",
        "mkfs.minix minix",
        "mkswap cache",
        "mkswap shared",
    ] {
        let Some(_) = tool(&site, words) else { return };
    }
    // These leave the first label intact.
    put(&site, "md", 4096, MD_MAGIC);
    put(&site, "btrfs", 65_600, b"_BHRfS_M");
    put(&site, "old-md", 32 * MIB + 128 * 1024, MD_MAGIC);
    let contents = |site: &Site| Vec::from_iter(names[1..].iter().map(|name| content(site, name)));
    let before = contents(&site);

    site.start("");
    let degraded = || site.status().pools.iter().filter(|pool| pool.state == PoolState::Degraded).count();
    eventually(|| (degraded() >= members.len()).then_some(()));
    for name in &names[1..] {
        assert!(site.log().contains(&format!("/{name} now holds")), "{name}: {}", site.log());
    }
    assert_eq!(site.status().node_cache.unwrap().state, PoolState::Unavailable);
    site.refuses("spare add md ext4", "holds an ext2, ext3 or ext4 filesystem; pass --force");
    site.refuses("shared-ssd create flash shared", "holds swap space; pass --force");
    site.signal(Signal::TERM);
    assert!(contents(&site) == before);
}

#[test]
fn pool_is_opened_and_checked_without_a_member_that_has_a_filesystem() {
    let site = site_with(&["a", "b"], 64 * MIB);
    site.run("pool create tank --hdd a b");
    site.run("pool release tank");
    let Some(_) = tool(&site, "mkfs.ext4 -qF -E nodiscard b") else { return };
    let before = content(&site, "b");
    site.refuses("pool open a b", "b now holds an ext2, ext3 or ext4 filesystem");
    assert!(site.run("check a b").contains("now holds an ext2, ext3 or ext4 filesystem"));
    site.run("pool open a b --degraded");
    assert_eq!(site.status().pools[0].state, PoolState::Degraded);
    // Long enough for the daemon to look whether the device has come back.
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert!(content(&site, "b") == before);
    site.run("device replace tank b b --force --wait");
    assert_eq!(site.status().pools[0].state, PoolState::Online);
}

#[test]
fn hosts_data_and_a_rotten_label_do_not_make_a_member_foreign() {
    let mut site = site_with(&["a", "b"], 64 * MIB);
    site.run("pool create tank --hdd a b");
    site.signal(Signal::TERM);
    for name in ["a", "b"] {
        put(&site, name, 64 * MIB - 65_536, MD_MAGIC);
        put(&site, name, 64 * MIB - 8192, MD_MAGIC);
        put(&site, name, 64 * MIB - 512, b"EFI PART");
    }
    put(&site, "b", 0, &[0x5a; 4096]);
    site.start("");
    assert_eq!(site.status().pools[0].state, PoolState::Online);
}

#[test]
fn every_signature_is_refused_and_then_erased_by_force() {
    // No multiple of 64 KiB, nor of a page.
    const SIZE: u64 = 64 * MIB + 37 * 1024;
    let site = site_with(&["md", "minix", "vmfs", "muddle", "last"], SIZE);
    let Some(_) = tool(&site, "wipefs --version").and(tool(&site, "mkfs.minix minix")) else { return };
    let Some(_) = tool(&site, "mkfs.ext4 -qF muddle") else { return };
    put(&site, "md", 64 * MIB - 65_536, MD_MAGIC);
    put(&site, "vmfs", MIB, b"\x0d\xd0\x01\xc0");
    put(&site, "muddle", 2 * MIB, b"\x5e\xf1\xab\x2f");
    put(&site, "last", SIZE - 1024, b"Intel Raid ISM Cfg Sig. ");
    for (name, what) in [
        ("md", "a Linux RAID member"),
        ("minix", "a filesystem of the type minix"),
        ("vmfs", "VMFS_volume_member"),
        ("muddle", "VMFS and an ext2"),
    ] {
        site.refuses(&format!("pool create {name} --hdd {name}"), what);
        site.refuses(&format!("node-cache add {name}"), what);
    }
    site.run("pool create tank --force --raid none --hdd md minix vmfs muddle last");
    assert_eq!(tool(&site, "wipefs md minix vmfs muddle last").unwrap(), "");
    assert!(content(&site, "last").ends_with(&[0; 1024]));
}

/// Takes the layout out of an SSD's tags, which leaves them as release 0.1 wrote them.
fn forget_layout(site: &Site, name: &str) {
    [0, 4 * MIB].into_iter().for_each(|tag| put(site, name, tag + 128, &[0; 384]));
}

#[test]
fn units_are_found_where_they_were_written_after_their_ssds_change_size() {
    let mut site = site_with(&["a", "b"], 64 * MIB);
    ["s0", "s1"].into_iter().for_each(|name| site.sparse(name, 400 * MIB));
    site.run("pool create first --hdd a");
    site.export("--hdd b");
    site.run("shared-ssd create flash s0 s1");
    site.run("shared-ssd assign flash first --wait");
    site.run("shared-ssd assign flash tank --wait");
    site.host().write(0, &[7; 4096]).unwrap();

    // At 416 MiB, unit 2 would begin at its own second label.
    for (size, is_released_tag) in
        [(408, false), (408, true), (416, true), (900, true), (390, true), (392, false)]
    {
        site.signal(Signal::TERM);
        for name in ["s0", "s1"] {
            file(&site, name).set_len(size * MIB).unwrap();
            if is_released_tag {
                forget_layout(&site, name);
            }
        }
        site.start("");
        assert!(
            site.status().pools.iter().all(|pool| pool.state == PoolState::Online),
            "{size}: {}",
            site.log()
        );
        assert_eq!(site.host().read(0, 4096).unwrap().bytes(), [7; 4096]);
        let sets: Vec<SharedSet> = serde_json::from_str(&site.run("shared-ssd list --json")).unwrap();
        let free = Vec::from_iter(sets[0].units.iter().map(|unit| unit.is_free));
        assert_eq!((free, sets[0].units[2].raw_bytes), (vec![false, false, true, true], 2 * 90 * MIB));
        let mut magic = [0; 12];
        file(&site, "s0").read_exact_at(&mut magic, 132).unwrap();
        assert_eq!(&magic, b"tierline-uni");
    }

    // Nor is the unit of a pool that is not open taken for free, when no other unit gives a hint.
    site.run("shared-ssd release flash first --wait");
    site.run("pool release tank");
    for name in ["s0", "s1"] {
        file(&site, name).set_len(408 * MIB).unwrap();
        forget_layout(&site, name);
    }
    site.refuses("shared-ssd assign flash first --units 4", "has 3 free units");
    site.run("pool open b unit2:s0 unit2:s1");
}

#[test]
fn writes_are_flushed_once_a_disks_write_cache_is_turned_on() {
    let mut site = site_with(&["hdd"], 64 * MIB);
    let Some(disk) = Loop::over(&site, "hdd") else { return };
    let sysfs = PathBuf::from("/sys/block").join(disk.0.file_name().unwrap());
    if std::fs::write(sysfs.join("queue/write_cache"), "write through").is_err() {
        return say_skipped("sysfs is read-only");
    }
    site.export(&format!("--hdd {disk}"));
    std::fs::write(sysfs.join("queue/write_cache"), "write back").unwrap();
    let flushes = || -> u64 {
        std::fs::read_to_string(sysfs.join("stat"))
            .unwrap()
            .split_whitespace()
            .nth(15)
            .unwrap()
            .parse()
            .unwrap()
    };
    let (before, mut host) = (flushes(), site.host());
    (0..50).for_each(|block| host.write(block * 4096, &[1; 4096]).unwrap());
    assert!(flushes() >= before + 50);
    site.signal(Signal::TERM);
}

#[cfg(feature = "spdk")]
#[test]
fn bdevs_are_told_apart_by_reading_back_and_judged_by_a_copy_of_their_edges() {
    let mut site = Site::new();
    ["a", "b", "minix"].into_iter().for_each(|name| site.sparse(name, 32 * MIB));
    let Some(_) = tool(&site, "mkfs.minix minix") else { return };
    let bdevs = [("a", "a"), ("twin", "a"), ("b", "b"), ("minix", "minix")].map(|(name, file)| {
        let params = serde_json::json!({ "name": name, "filename": site.path(file), "block_size": 4096 });
        serde_json::json!({ "method": "bdev_aio_create", "params": params })
    });
    let config = serde_json::json!({ "subsystems": [{ "subsystem": "bdev", "config": bdevs }] });
    std::fs::write(site.path("bdevs.json"), config.to_string()).unwrap();
    std::fs::write(site.path("spdk.toml"), "[spdk]\nhugepages = false\njson_config = \"bdevs.json\"\n")
        .unwrap();
    site.start("--runtime spdk --config spdk.toml");

    site.refuses("pool create tank --hdd spdk:a spdk:twin", "are the same disk");
    site.refuses("pool create tank --hdd spdk:a a", "are the same disk");
    assert!(is_blank(&content(&site, "a")));
    site.refuses("pool create tank --hdd spdk:minix", "a filesystem of the type minix");
    site.run("pool create tank --hdd spdk:a spdk:b");
    site.refuses("spare add tank spdk:twin --force", "a device of the open pool tank");
    site.run("pool release tank");
    let Some(_) = tool(&site, "mkfs.minix b") else { return };
    site.refuses("pool open spdk:a spdk:b", "spdk:b now holds a filesystem of the type minix");
}
