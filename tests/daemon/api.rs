//! The API over the network: its tokens, its limits and its description.

use rustix::process::Signal;
use serde_json::{Value, json};
use tierline::api::types::Event;

use crate::client::{Client, operations};
use crate::harness::{MIB, Site, eventually};

fn events(site: &Site) -> Vec<Event> {
    serde_json::from_str(&site.run("events --json")).unwrap()
}

#[test]
fn every_route_needs_a_token_and_every_change_an_administrators() {
    let site = Site::exporting(256 * MIB);
    site.run("snapshot create tank/db@old");
    site.run("analyze start tank");
    let (reader, admin) = (Client::with_token(&site, "reader"), Client::with_token(&site, "admin --admin"));
    let token = admin.headers.trim().rsplit(' ').next().unwrap();
    let strangers = [
        String::new(),
        format!("Authorization: Bearer {}\r\n", &token[..token.len() - 1]),
        format!("Authorization: Basic {token}\r\n"),
        format!("Cookie: token={token}\r\nOrigin: http://example.com\r\n"),
    ]
    .map(|headers| Client::new(&site, &headers));
    let before = events(&site).len();
    for (method, path, name) in operations() {
        for stranger in &strangers {
            assert_eq!(stranger.refusal(&method, &path, ""), (401, "unauthorized".into()), "{name}");
        }
        let expected = match &*name {
            _ if method != "GET" || name == "send_snapshot" => 403,
            "get_failover" => 409,
            "get_replica" | "get_peer" => 404,
            _ => 200,
        };
        assert_eq!(reader.call(&method, &path, "").0, expected, "{name}");
    }
    assert!(operations().len() > 60 && events(&site).len() == before);
    assert_eq!([&strangers[0], &admin].map(|client| client.call("GET", "/nothing", "").0), [401, 404]);
    assert_eq!([&strangers[0], &admin].map(|client| client.call("PUT", "/pools", "").0), [401, 405]);
    for path in ["/", "/main.js", "/metrics", "/readyz"] {
        let (status, head, _) = strangers[0].exchange("GET", path, "\r\n");
        assert!(
            status == 200 && head.contains("default-src 'self'") && head.contains("frame-ancestors 'none'"),
            "{path}"
        );
    }
    let (status, head, _) =
        strangers[3].exchange("OPTIONS", "/api/v1/pools", "Access-Control-Request-Method: POST\r\n\r\n");
    assert!(status == 401 && !head.contains("access-control"));
    assert!(
        !(site.log() + &std::fs::read_to_string(site.state_dir().join("tokens.json")).unwrap())
            .contains(token)
    );
}

#[test]
fn token_outlives_a_restart_until_it_expires_or_is_deleted_and_its_changes_are_logged_in_its_name() {
    let mut site = Site::exporting(256 * MIB);
    let (mut admin, brief) =
        (Client::with_token(&site, "robot --admin"), Client::with_token(&site, "brief --expires 1s"));
    site.refuses("token create robot", "exists already");
    eventually(|| (brief.call("GET", "/status", "").0 == 401).then_some(()));
    site.signal(Signal::KILL);
    site.start("");
    admin.address = site.status().node.http;
    let before = events(&site).len();
    let (status, volume) =
        admin.call("POST", "/pools/tank/volumes", r#"{"name": "new", "size_bytes": 4096}"#);
    assert_eq!((status, &volume["uuid"]), (200, &admin.call("GET", "/pools/tank/volumes/new", "").1["uuid"]));
    assert_eq!(admin.call("POST", "/pools/tank/analysis", "").0, 200);
    for (query, body, status) in
        [("?dry_run=true", "", 200), ("?dryrun=true", "", 400), ("", r#"{"dry_run": true}"#, 400)]
    {
        assert_eq!(admin.call("DELETE", &format!("/pools/tank/volumes/new{query}"), body).0, status);
    }
    assert_eq!(admin.call("GET", "/pools/none/volumes", "").0, 404);
    let logged: Vec<_> =
        events(&site).drain(before..).map(|event| json!([event.name, event.pool, event.by])).collect();
    assert_eq!(logged, [json!(["volume.created", "tank", "robot"]), json!(["api.changed", "tank", "robot"])]);
    site.logs(r#"api{token="robot"}: created the volume tank/new"#, 1);
    site.run("token delete robot");
    assert_eq!((admin.call("GET", "/status", "").0, &*site.run("token list --json")), (401, "[]\n"));
}

#[test]
fn dry_run_is_asked_for_in_the_query_or_the_body_and_a_misspelt_one_is_refused() {
    let site = Site::exporting(256 * MIB);
    site.run("snapshot create tank/db@old");
    let admin = Client::with_token(&site, "admin --admin");
    let (volume, before) = (r#"{"name": "new", "size_bytes": 1}"#, events(&site).len());
    let would = |method, path, body| admin.call(method, path, body).1["would"][0].clone();
    let creates = "create the volume tank/new, of 4.0 KiB";
    assert_eq!(would("POST", "/pools/tank/volumes?dry_run=true", volume), creates);
    assert_eq!(
        would("POST", "/pools/tank/volumes", r#"{"name": "new", "size_bytes": 1, "dry_run": true}"#),
        creates
    );
    assert!(would("DELETE", "/pools/tank/snapshots/db@old?dry%5Frun=true&explain=true", "").is_string());
    for (method, path, body) in [
        ("DELETE", "/pools/tank?force=true&dry_run=true", ""),
        ("DELETE", "/pools/tank/snapshots/db@old?dry_run=true", ""),
        ("POST", "/pools/tank/rollbacks", r#"{"snapshot": "db@old", "dry_run": true}"#),
    ] {
        assert_eq!(admin.call(method, path, body), (200, Value::Null), "{path}");
    }
    for query in ["dryrun=true", "dry_run=yes", "dry_run", "explain=true"] {
        assert_eq!(admin.call("POST", &format!("/pools/tank/volumes?{query}"), volume).0, 400, "{query}");
        assert_eq!(admin.call("DELETE", &format!("/exports/tank%2Fdb?{query}"), "").0, 400, "{query}");
    }
    assert_eq!(events(&site).len(), before);
}

#[test]
fn oversized_and_deeply_nested_bodies_are_refused_without_being_read_whole() {
    let site = Site::started();
    let admin = Client::with_token(&site, "admin --admin");
    // None of it is sent, so waiting for it would end in 408.
    assert_eq!(admin.exchange("POST", "/api/v1/pools", "Content-Length: 10000000000\r\n\r\n").0, 413);
    let unending = format!("Transfer-Encoding: chunked\r\n\r\nfffffff\r\n{}", " ".repeat((1 << 20) + 1));
    assert_eq!(admin.exchange("POST", "/api/v1/pools", &unending).0, 413);
    for path in ["/pools", "/exports", "/pools/tank/relocation", "/pools/tank/volumes"] {
        for key in ["name", "hosts", "rate", "retention", "unknown"] {
            for opening in ["[", "{\"a\":"] {
                let body = format!("{{\"{key}\":{}", opening.repeat(200_000));
                assert_eq!(admin.call("POST", path, &body).0, 400, "{path} {key}");
            }
        }
    }
    assert!(site.status().ready);
}

#[test]
fn description_in_the_docs_is_the_one_that_the_code_gives() {
    let stored: Value = serde_json::from_str(include_str!("../../docs/openapi.json")).unwrap();
    assert!(stored == tierline::api::document(), "run `tierline generate openapi >docs/openapi.json`");
}
