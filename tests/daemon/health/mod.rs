//! The verdict on a node's health, in every view of it, and what the daemon remembers across restarts.

mod memory;
mod smart;
mod states;
mod views;

use std::os::unix::fs::{FileExt, PermissionsExt};

use serde_json::Value;
use tierline::api::types::{Health, ProblemCode};

use crate::harness::{MIB, Site, eventually};

/// With a blank file for each name. No read comes from DRAM.
fn site_with(names: &str, flags: &str) -> Site {
    let mut site = Site::new();
    site.start(&format!("--memory-cache 0 {flags}"));
    names.split(' ').for_each(|name| site.sparse(name, 64 * MIB));
    site
}

/// With the exit status.
fn health(site: &Site) -> (Health, Option<i32>) {
    let output = site.output("health --json");
    (serde_json::from_slice(&output.stdout).unwrap(), output.status.code())
}

fn codes(site: &Site) -> Vec<ProblemCode> {
    health(site).0.problems.iter().map(|problem| problem.code).collect()
}

fn await_problem(site: &Site, code: ProblemCode) {
    eventually(|| codes(site).contains(&code).then_some(()));
}

/// Writes the volume's first MiB, and returns where its second block is on `device`.
fn write_marked_block(site: &Site, device: &str) -> u64 {
    let mut host = site.host();
    for piece in 0..8 {
        let mut data = vec![1; 128 << 10];
        data[4096..8192].fill(if piece == 0 { 0xd7 } else { 1 });
        host.write(piece << 17, &data).unwrap();
    }
    let place = eventually(|| {
        std::fs::read(site.path(device)).unwrap().chunks(4096).rposition(|page| page == [0xd7; 4096])
    });
    place as u64 * 4096
}

/// Zeroes that block behind the pool's back.
fn damage_a_block(site: &Site, device: &str) {
    let place = write_marked_block(site, device);
    let file = std::fs::File::options().write(true).open(site.path(device)).unwrap();
    file.write_all_at(&[0; 4096], place).and_then(|()| file.sync_all()).unwrap();
}

/// Has the daemon's `smartctl` print `report` for `device`. The pool's disks are asked again at `health clear`.
fn report_smart(site: &Site, device: &str, report: &Value) {
    let program = site.path("bin/smartctl");
    if !program.exists() {
        std::fs::create_dir(site.path("bin")).unwrap();
        // A process of its own writes it, as one that another test forks meanwhile would keep it open and so busy.
        let script =
            "#!/bin/sh\nfor device; do :; done\necho \"$*\" >\"$device.asked\"\ncat \"$device.smart\"\n";
        let mut write = std::process::Command::new("sh");
        assert!(
            write.args(["-c", "printf %s \"$0\" >\"$1\"", script]).arg(&program).status().unwrap().success()
        );
        std::fs::set_permissions(program, std::fs::Permissions::from_mode(0o755)).unwrap();
    }
    std::fs::write(site.path(&format!("{device}.smart")), report.to_string()).unwrap();
}
