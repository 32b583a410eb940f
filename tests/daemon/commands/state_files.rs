//! A state directory that is damaged, or that cannot be written, costs no service and fails no command that worked.

use std::fs;
use std::os::fd::AsRawFd;

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use rustix::process::Signal;
use tierline::api::types::PoolState;

use crate::harness::{MIB, Site, eventually};

pub const FILES: [&str; 3] = ["peers.json", "pools.json", "tokens.json"];

/// With a pool, a token and a peer, and stopped.
fn stopped_site() -> Site {
    let mut site = Site::new();
    site.start("--peer 127.0.0.1:0");
    site.sparse("hdd", 64 * MIB);
    site.export("--hdd hdd");
    site.run("token create robot");
    site.run(&format!("peer join home {}", site.run("peer invite tank/db")));
    site.signal(Signal::TERM);
    site
}

fn edit(site: &Site, name: &str, edit: impl Fn(String) -> String) -> String {
    let path = site.state_dir().join(name);
    let text = edit(fs::read_to_string(&path).unwrap());
    fs::write(path, &text).unwrap();
    text
}

fn health(site: &Site) -> String {
    String::from_utf8(site.command("health").output().unwrap().stdout).unwrap()
}

fn warnings(site: &Site, words: &str) -> String {
    let output = site.command(words).output().unwrap();
    assert!(output.status.success(), "{words}: {output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn damaged_files_grant_nothing_are_kept_and_leave_the_pools_served() {
    let mut site = stopped_site();
    let damaged = FILES.map(|name| edit(&site, name, |text| text[..text.len() - 9].into()));
    site.start("--peer 127.0.0.1:0");
    site.host().write(0, &[1; 4096]).unwrap();
    assert!(site.status().links.peers.is_empty() && site.run("token list --json") == "[]\n");
    assert_eq!(site.run("events --json").matches("\"state.damaged\"").count(), 3);
    assert!(FILES.iter().all(|name| health(&site).contains(name)), "{}", health(&site));

    site.run("token create robot");
    site.run("peer invite tank/db");
    for (name, text) in FILES.iter().zip(damaged) {
        let kept = site.state_dir().join(format!("{name}.damaged"));
        assert!(fs::read_to_string(&kept).unwrap() == text && health(&site).contains(name));
        fs::remove_file(kept).unwrap();
    }
    eventually(|| (!health(&site).contains(".json")).then_some(()));
}

#[test]
fn daemon_starts_with_both_lists_of_pools_damaged_and_opens_the_pool_when_asked() {
    let mut site = stopped_site();
    edit(&site, "pools.copy.json", |_| String::new());
    fs::remove_file(site.state_dir().join("pools.json")).unwrap();
    fs::create_dir(site.state_dir().join("pools.json")).unwrap();
    site.start("");
    site.logs("`tierline pool open` brings each pool back", 1);
    assert_eq!(warnings(&site, "pool open hdd"), "");
    site.host().read(0, 4096).unwrap();
}

#[test]
fn files_that_an_editor_has_given_a_bom_and_crlf_read_as_before() {
    let mut site = stopped_site();
    FILES
        .iter()
        .for_each(|name| _ = edit(&site, name, |text| format!("\u{feff}{}", text.replace('\n', "\r\n"))));
    site.start("");
    assert!(!site.status().links.peers.is_empty() && site.run("token list").contains("robot"));
    assert!(!site.log().contains("cannot read"));
}

#[test]
fn change_that_cannot_be_noted_succeeds_with_a_warning_and_is_noted_later() {
    let site = Site::started();
    let obstacle = site.state_dir().join("pools.json.new");
    fs::create_dir(&obstacle).unwrap();
    site.sparse("hdd", 64 * MIB);
    assert!(warnings(&site, "pool create tank --hdd hdd").contains("warning: cannot write"));
    assert!(health(&site).contains("cannot write"));
    fs::remove_dir(obstacle).unwrap();
    eventually(|| {
        fs::read_to_string(site.state_dir().join("pools.json")).ok().filter(|list| list.contains("tank"))
    });
}

/// Its disk is a file in memory, which a seal makes refuse every write.
#[test]
fn failed_pool_is_released_with_a_warning() {
    let mut site = Site::new();
    site.start("--outage-timeout 1s");
    let disk = fs::File::from(memfd_create("disk", MemfdFlags::ALLOW_SEALING | MemfdFlags::CLOEXEC).unwrap());
    disk.set_len(64 * MIB).unwrap();
    site.export(&format!("--hdd /proc/{}/fd/{}", std::process::id(), disk.as_raw_fd()));
    let mut host = site.host();
    host.write(0, &[1; 4096]).unwrap();
    fcntl_add_seals(&disk, SealFlags::WRITE).unwrap();
    assert!(host.write(0, &[2; 4096]).is_err());
    eventually(|| (site.status().pools[0].state == PoolState::Failed).then_some(()));
    assert!(warnings(&site, "pool release tank").contains("recovers it from its journal"));
    assert!(site.status().pools.is_empty());
}
