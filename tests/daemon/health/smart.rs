//! What disks say of themselves, through a stand-in for smartctl.

use std::io::Write;
use std::process::Stdio;

use serde_json::json;
use tierline::api::types::{DeviceState, ProblemCode, SmartState};

use super::{await_problem, codes, report_smart, site_with};
use crate::harness::{Site, eventually};

#[test]
fn disk_is_described_in_every_view_and_keeps_its_verdict_while_asleep() {
    let site = site_with("a", "");
    let report = json!({
        "model_name": "Quick \u{1b}[2J\"9\"",
        "serial_number": "S123",
        "smart_status": { "passed": true },
        "temperature": { "current": 38 },
        "nvme_smart_health_information_log": { "critical_warning": 0, "percentage_used": 12 },
    });
    report_smart(&site, "a", &report);
    site.export("--hdd a");
    let disk = || site.status().pools[0].groups[0].devices[0].disk.clone();
    eventually(|| (disk().smart == SmartState::Passed).then_some(()));
    let (list, metrics) = (site.run("device list"), site.documented_metrics());
    assert!(
        ["Quick", "S123", "64.0 MiB", "passed", "38 °C", "12%"].iter().all(|it| list.contains(it)),
        "{list}"
    );
    assert!(!list.contains('\u{1b}'));
    let labels = format!("aggr=\"tank\",device=\"{}\"", site.path("a").display());
    for (name, value) in [("smart_passed", 1.0), ("temperature_celsius", 38.0), ("wear_ratio", 0.12)] {
        assert!(metrics.contains(&format!("tierline_disk_{name}{{{labels}}} {value}\n")), "{metrics}");
    }
    assert!(metrics.contains("\\\"9\\\"\",serial=\"S123\"} 1"), "{metrics}");
    assert!(std::fs::read_to_string(site.path("a.asked")).unwrap().contains("--nocheck=standby"));

    report_smart(&site, "a", &json!({ "smartctl": { "exit_status": 3 } }));
    site.run("health clear");
    let asleep = eventually(|| Some(disk()).filter(|disk| disk.temperature_celsius.is_none()));
    assert_eq!((asleep.smart, asleep.wear_percent), (SmartState::Passed, Some(12)));
}

#[test]
fn failing_disk_is_copied_to_a_spare_but_not_to_a_failing_one() {
    let site = site_with("a b sick spare", "");
    let failing = json!({ "smart_status": { "passed": false } });
    report_smart(&site, "sick", &failing);
    report_smart(&site, "a", &failing);
    site.export("--hdd a b");
    site.host().write(0, &[7; 4096]).unwrap();
    site.run("spare add tank sick");
    await_problem(&site, ProblemCode::DiskFailing);
    eventually(|| (codes(&site) == [ProblemCode::DiskFailing; 2]).then_some(()));
    site.run("spare add tank spare");
    site.run("spare remove tank sick");
    eventually(|| codes(&site).is_empty().then_some(()));
    let pool = site.status().pools.remove(0);
    let members: Vec<_> = pool.devices().map(|it| (it.name.rsplit('/').next().unwrap(), it.state)).collect();
    assert_eq!(members, [("spare", DeviceState::Online), ("b", DeviceState::Online)]);
    let events = site.run("events");
    assert!(
        events.matches("device.evacuating").count() == 1 && !events.contains("device.failed"),
        "{events}"
    );
    site.run("device fail tank b");
    assert_eq!(site.host().read(0, 4096).unwrap().bytes(), [7; 4096]);
}

#[test]
fn helper_takes_only_the_name_of_a_block_device() {
    for name in ["../etc/passwd", "--scan", "null", ""] {
        let site = Site::new();
        let mut helper =
            site.command("smart-helper").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        writeln!(helper.stdin.take().unwrap(), "{name}").unwrap();
        let output = String::from_utf8(helper.wait_with_output().unwrap().stdout).unwrap();
        assert!(output.contains("is not a block device"), "{name}: {output}");
    }
}
