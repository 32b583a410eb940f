//! What programs need: codes, requests that can be repeated, pages, and few metrics.

use rustix::process::Signal;
use serde_json::Value;

use crate::client::Client;
use crate::harness::{MIB, Site, get};

const HOST: &str = "iqn.2026-12.com.example:a";

fn code_of(site: &Site, words: &str) -> String {
    let output = site.output(&format!("{words} --json"));
    let answer: Value = serde_json::from_slice(&output.stdout).unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(
        !output.status.success() && message.contains(answer["error"].as_str().unwrap()),
        "{words}: {message}"
    );
    answer["code"].as_str().unwrap().into()
}

#[test]
fn every_error_has_a_code_in_the_api_and_with_json() {
    let mut site = Site::exporting(256 * MIB);
    for (words, code) in [
        ("volume create tank/db --size 1MiB", "conflict"),
        ("volume create tank/a/b --size 1MiB", "invalid"),
        ("volume show tank/none", "not_found"),
        ("pool list none", "not_found"),
        ("volume delete db --yes", "other"),
    ] {
        assert_eq!(code_of(&site, words), code, "{words}");
    }
    let admin = Client::with_token(&site, "admin --admin");
    assert_eq!(admin.refusal("PUT", "/pools", ""), (405, "method_not_allowed".into()));
    assert_eq!(admin.refusal("GET", "/pools/tank/volumes?limit=many", ""), (400, "invalid".into()));
    site.signal(Signal::TERM);
    assert_eq!(code_of(&site, "volume list"), "unavailable");
}

#[test]
fn idempotent_request_succeeds_again_and_changes_nothing_unless_it_differs() {
    let site = Site::exporting(256 * MIB);
    for (words, other) in [
        ("volume create tank/a --size 5000 --iops-limit 100 --label k=v", "volume create tank/a --size 1MiB"),
        ("snapshot create tank/a@one tank/db@one", "snapshot create tank/a@one tank/db@two"),
        ("volume clone tank/a@one tank/b", "volume clone tank/db@one tank/b"),
        ("volume clone tank/a tank/c --label k=v", "volume clone tank/a tank/c --label k=w"),
        (&format!("export create tank/a --host {HOST}"), "export create tank/a --any-host"),
        ("export delete tank/a", ""),
        ("snapshot delete tank/a@one --yes --wait", "snapshot delete tank/a --yes"),
        ("snapshot delete tank/a@one tank/db@one --yes --wait", ""),
        ("volume delete tank/a --yes --wait", "volume delete zoo/a --yes"),
    ] {
        let (first, events) = (site.run(&format!("{words} --idempotent")), site.run("events --json"));
        assert_eq!(site.run(&format!("{words} --idempotent")), first);
        assert!(site.run(&format!("{words} --idempotent --dry-run")).contains("change nothing"), "{words}");
        assert!(!site.output(words).status.success(), "{words}");
        assert!(
            other.is_empty() || !site.output(&format!("{other} --idempotent")).status.success(),
            "{other}"
        );
        assert_eq!(site.run("events --json"), events, "{words}");
    }
    site.run("export create tank/b --no-hosts");
    for words in
        ["add-volume tank/b tank/c", "remove-volume tank/b tank/c", &format!("remove-host tank/b {HOST}")]
    {
        let [first, second] = [(); 2].map(|()| site.run(&format!("export {words} --idempotent")));
        assert_eq!(first, second);
    }
}

#[test]
fn what_a_closed_pool_may_have_is_not_taken_for_gone() {
    let mut site = Site::exporting(256 * MIB);
    site.signal(Signal::TERM);
    std::fs::remove_file(site.path("hdd")).unwrap();
    site.start("");
    for words in ["volume show tank/db", "volume delete tank/db --yes --idempotent"] {
        assert_eq!(code_of(&site, words), "conflict", "{words}");
    }
    site.refuses("export delete tank/db --idempotent", "there is no export");
    assert!(site.run("pool status tank").contains("unavailable"));
}

#[test]
fn lists_are_filtered_and_paged_by_name_and_lean_metrics_leave_out_what_is_idle() {
    let site = Site::exporting(256 * MIB);
    for (name, team) in [("vm-3", "a"), ("vm-1", "b"), ("vm-2", "a")] {
        site.run(&format!("volume create tank/{name} --size 1MiB --label team={team}"));
    }
    site.run("snapshot create tank/vm-1@b tank/vm-2@a --label kept=yes");
    site.run("export create tank/vm-2 --no-hosts");
    let reader = Client::with_token(&site, "reader");
    for (path, names) in [
        ("/pools/tank/volumes", "db vm-3 vm-1 vm-2"),
        ("/pools/tank/volumes?limit=2", "db vm-1"),
        ("/pools/tank/volumes?limit=2&after=vm-1", "vm-2 vm-3"),
        ("/pools/tank/volumes?prefix=vm-&label=team%3Da", "vm-3 vm-2"),
        ("/pools/tank/snapshots?label=kept&after=vm-1@b", "a"),
        ("/pools/tank/snapshots?prefix=vm-1@", "b"),
        ("/exports?label=team", "tank/vm-2"),
    ] {
        assert_eq!(reader.names(path).join(" "), names, "{path}");
    }
    assert_eq!(site.run("volume list tank --label team=b").lines().count(), 2);

    site.host().write(0, &[1; 4096]).unwrap();
    let [full, lean] = ["/metrics", "/metrics?lean=true"].map(|path| get(reader.address, path));
    let of = |text: &str, volume: &str| text.matches(&format!("volume=\"{volume}\"")).count();
    assert!(of(&full, "vm-3") > 40 && of(&lean, "vm-3") == 1, "{lean}");
    assert!(lean.contains("tierline_volume_write_latency_seconds_count{aggr=\"tank\",volume=\"db\"} 1"));
}
