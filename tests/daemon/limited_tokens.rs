//! Tokens that reach only some volumes.

use rustix::process::Signal;

use crate::client::{Client, operations};
use crate::harness::{MIB, Site};

/// What any token may ask. Lists have only what is in its scope.
const OPEN: &str = "get_caller get_description get_health get_node list_pools get_pool list_volumes list_snapshots \
    list_schedules list_exports";

/// Each with the start of its path, and bodies that name `db` in some place.
const BODIES: &[(&str, &[&str])] = &[
    (
        "create_volume",
        &[r#"{"name": "db2", "size_bytes": 1}"#, r#"{"name": "pvc-far", "origin": "home:tank/db"}"#],
    ),
    (
        "clone_volume",
        &[
            r#"{"snapshot": "db@old", "name": "pvc-x"}"#,
            r#"{"snapshot": "db", "name": "pvc-x"}"#,
            r#"{"snapshot": "pvc-a", "name": "db2"}"#,
        ],
    ),
    ("create_snapshots", &[r#"{"names": ["pvc-a@new", "db@new"]}"#]),
    // A body may be a list of its fields' values.
    ("delete_snapshots", &[r#"{"names": ["db@old"]}"#, r#"[["db@old"]]"#]),
    ("roll_back", &[r#"{"snapshot": "db@old", "force": true}"#]),
    ("set_schedule", &[r#"{"volumes": ["db"], "every_seconds": 3600, "keep": 1}"#]),
    ("remove_schedule", &[r#"{"volumes": ["db"]}"#]),
    (
        "create_export",
        &[
            r#"{"volumes": ["tank/pvc-a", "tank/db@old"], "any_host": true}"#,
            r#"{"volumes": ["zoo/pvc-a"], "any_host": true}"#,
        ],
    ),
];

fn site() -> Site {
    let site = Site::exporting(256 * MIB);
    site.run("snapshot create tank/db@old");
    site.run("pool create zoo --hdd malloc:64MiB");
    for name in ["tank/pvc-a", "zoo/pvc-a"] {
        site.run(&format!("volume create {name} --size 1MiB"));
    }
    site
}

#[test]
fn limited_token_changes_and_finds_nothing_beyond_its_scope_on_any_route() {
    let site = site();
    let token = Client::with_token(&site, "csi --admin --pool tank --prefix pvc-");
    let before = site.run("events --json");
    for (method, path, name) in operations() {
        let bodies = BODIES.iter().find(|(own, _)| *own == name).map_or(&[""][..], |(_, bodies)| bodies);
        let expected = match &*name {
            name if OPEN.split(' ').any(|open| open == name) => (200, ""),
            "get_export" | "change_export" | "delete_export" => (404, "not_found"),
            _ => (403, "forbidden"),
        };
        for body in bodies {
            assert_eq!(token.refusal(&method, &path, body), (expected.0, expected.1.into()), "{name} {body}");
        }
        if path.starts_with("/pools/tank") {
            assert_eq!(
                token.call(&method, &path.replace("tank", "zoo").replace("db", "pvc-a"), "").0,
                403,
                "{name}"
            );
        }
    }
    assert_eq!(token.call("POST", "/pools/tank/volumes/pvc-a/rename", r#"{"name": "mine"}"#).0, 403);
    assert_eq!(token.call("GET", "/pools/tank/snapshots/pvc-a@x/changes?from=db@old", "").0, 403);
    assert_eq!(token.call("DELETE", "/exports/tank%2Fdb?idempotent=true", "").0, 200);
    assert_eq!(site.run("events --json"), before);
    let lists = ["/pools", "/pools/tank/volumes", "/pools/tank/snapshots", "/exports"]
        .map(|path| token.names(path).join(" "));
    assert_eq!(lists, ["tank", "pvc-a", "", ""]);
}

#[test]
fn limited_token_manages_its_own_volumes_and_stays_limited_after_a_restart() {
    let mut site = site();
    let mut token = Client::with_token(&site, "csi --admin --prefix pvc-");
    site.signal(Signal::KILL);
    site.start("");
    token.address = site.status().node.http;
    assert!(site.run("token list").contains("*/pvc-*"));
    let export = "/exports/tank%2Fpvc-b";
    for (method, path, body, status) in [
        ("POST", "/pools/tank/snapshots", r#"{"names": ["pvc-a@one"]}"#, 200),
        ("POST", "/pools/tank/clones", r#"{"snapshot": "pvc-a@one", "name": "pvc-b"}"#, 200),
        ("PATCH", "/pools/tank/volumes/pvc-b", r#"{"size_bytes": 2097152}"#, 200),
        ("POST", "/exports", r#"{"volumes": ["tank/pvc-b"], "no_hosts": true}"#, 200),
        ("PATCH", export, r#"{"add_hosts": [{"name": "iqn.2026-12.com.example:a"}]}"#, 200),
        ("PATCH", export, r#"{"add_volumes": ["tank/db@old"]}"#, 403),
        ("PATCH", export, r#"{"remove_volumes": ["tank/pvc-b"]}"#, 400),
        ("DELETE", export, "", 200),
        ("DELETE", "/pools/tank/volumes/pvc-a?snapshots=true", "", 200),
        ("DELETE", "/pools/tank/volumes/db", "", 403),
    ] {
        assert_eq!(token.call(method, path, body).0, status, "{method} {path} {body}");
    }
    // It must not admit hosts to a volume that shares an export with its own.
    site.run("export add-volume tank/db tank/pvc-b");
    assert_eq!(token.call("PATCH", export, r#"{"any_host": false}"#).0, 404);
    site.refuses("token create wide --prefix db@", "cannot name a prefix");
}
