//! Encrypted pools, as an administrator and a thief see them.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;
use tierline::api::types::{PoolState, ProblemCode};

use crate::harness::{MIB, Site, eventually};

const PASSPHRASE: &str = "correct horse battery";
const HOST_SECRET: &str = "chap-secret-1234";
const DATA: &[u8; 16] = b"a host's letter ";

/// With the key in the file `key`, and another in `wrong`.
fn encrypted_site() -> Site {
    let site = Site::started();
    for (name, text) in [("key", PASSPHRASE), ("wrong", "incorrect horse"), ("chap", HOST_SECRET)] {
        std::fs::write(site.path(name), format!("{text}\r\n")).unwrap();
    }
    ["hdd", "ssd"].into_iter().for_each(|name| site.sparse(name, 48 * MIB));
    site.export("--hdd hdd --cache ssd --key-file key");
    site
}

fn read_back(site: &Site) -> bool {
    site.host().read(0, 4096).unwrap().bytes() == DATA.repeat(256)
}

#[test]
fn killed_pool_shows_nothing_and_is_locked_until_it_gets_its_key() {
    let mut site = encrypted_site();
    site.run("volume create tank/other --size 1MiB");
    site.run("export create tank/other --host iqn.2000-01.org.example:a --secret-file chap");
    let mut host = site.host();
    for len in [4096, 1 << 20] {
        host.write(0, &DATA.repeat(len / DATA.len())).unwrap();
    }
    host.write(0, &DATA.repeat(256)).unwrap();
    site.signal(Signal::KILL);

    site.start("");
    let devices = || ["hdd", "ssd"].map(|name| std::fs::read(site.path(name)).unwrap());
    let (before, status) = (devices(), site.status());
    assert!(status.pools[0].locked && status.pools[0].state == PoolState::Unavailable);
    assert_eq!(Vec::from_iter(status.health.problems.iter().map(|it| it.code)), [ProblemCode::PoolLocked]);
    assert!(!site.run("status").contains("No volumes"));
    site.refuses("volume create tank/more --size 1MiB", "it is locked");
    site.refuses("pool unlock tank --key-file wrong", "the key is wrong for the pool tank");
    site.refuses("check hdd ssd", "is encrypted; pass --key-file");
    site.run("check hdd ssd --key-file key");
    site.run("pool unlock tank --key-file key --dry-run");
    assert!(site.status().pools[0].locked && devices() == before);

    site.run("pool unlock tank --key-file key");
    assert!(read_back(&site));
    site.refuses("pool unlock tank --key-file wrong", "the key is wrong");
    let mut search = std::process::Command::new("grep");
    search.args(["-rlF", "-Dskip", "-e", PASSPHRASE, "-e", HOST_SECRET, "-e", str::from_utf8(DATA).unwrap()]);
    let found = search
        .args(["hdd", "ssd", "log"].map(|name| site.path(name)))
        .arg(site.state_dir())
        .output()
        .unwrap();
    assert_eq!((found.status.code(), String::from_utf8_lossy(&found.stdout)), (Some(1), "".into()));
}

#[test]
fn changed_key_is_the_only_one_and_may_come_from_a_command_that_fails_at_first() {
    let mut site = encrypted_site();
    site.host().write(0, &DATA.repeat(256)).unwrap();
    std::fs::write(site.path("random"), [0x80, 0, b'\n', 0xff].repeat(8)).unwrap();
    site.run("pool change-key tank --key-file random");
    site.run("pool release tank");
    site.refuses("pool open hdd ssd", "is encrypted; pass --key-file");
    site.refuses("pool open hdd ssd --key-file key", "the key is wrong");
    site.run("pool open hdd ssd --key-file random");
    site.signal(Signal::TERM);

    std::fs::write(site.path("fetch"), "#!/bin/sh\nexec cat \"$1\"\n").unwrap();
    std::fs::set_permissions(site.path("fetch"), std::fs::Permissions::from_mode(0o700)).unwrap();
    std::fs::write(site.path("keys.toml"), "[keys]\ntank = { command = [\"./fetch\", \"late\"] }").unwrap();
    site.start("--config keys.toml");
    assert_eq!(
        site.status().pools[0].notes,
        ["it is locked: ./fetch gave no key: it ended with exit status: 1"]
    );
    std::fs::copy(site.path("random"), site.path("late")).unwrap();
    eventually(|| (site.status().pools[0].state == PoolState::Online).then_some(()));
    site.signal(Signal::KILL);

    std::fs::write(site.path("keys.toml"), "[keys]\ntnak = { file = \"random\" }").unwrap();
    site.start("--config keys.toml");
    assert!(site.status().pools[0].notes[0].contains("a key for \"tnak\", which is no pool"));
    site.signal(Signal::KILL);

    // It reads until the daemon has gone.
    std::fs::write(site.path("fetch"), "#!/bin/sh\nexec cat <&1\n").unwrap();
    std::fs::write(site.path("keys.toml"), "[keys]\ntank = { command = [\"./fetch\"] }").unwrap();
    site.start("--config keys.toml");
    let pool = site.status().pools.remove(0);
    assert!(pool.locked && pool.notes == ["it waits for the source of its key"], "{:?}", pool.notes);
    site.run("pool unlock tank --key-file random");
    site.signal(Signal::KILL);

    std::fs::write(site.path("keys.toml"), "[keys]\ntank = { file = \"random\" }").unwrap();
    site.start("--config keys.toml");
    assert!(read_back(&site));
}

#[test]
fn plain_pool_takes_no_key_and_a_short_one_makes_no_pool() {
    let site = Site::exporting(64 * MIB);
    std::fs::write(site.path("key"), PASSPHRASE).unwrap();
    site.refuses("pool unlock tank --key-file key", "is not encrypted");
    site.refuses("pool change-key tank --key-file key", "is not encrypted");
    std::fs::write(site.path("key"), "sesame").unwrap();
    site.refuses("pool create other --hdd malloc:64MiB --key-file key", "at least 8 characters");
}
