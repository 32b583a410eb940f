//! What scripts rely on, as it was released: released.txt and released.toml list it, and the binary must still have it all.
//!
//! A line of released.txt is `KIND SUBJECT: ITEM...`. The binary may have more lines, and more items in a line. To list a
//! new release, run these tests with `INTERFACE_OUT=FILE`, and add the file's lines. Those of the kind `accepts` are
//! written by hand, since `--help` does not list aliases, or most values.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde_json::Value;
use tierline_config::Settings;

use crate::harness::{MIB, Site, eventually, get};

const RELEASED: &str = include_str!("released.txt");

/// The items of each subject.
type Listing = BTreeMap<String, BTreeSet<String>>;

fn released(kind: &str) -> impl Iterator<Item = (&'static str, impl Iterator<Item = &'static str>)> {
    let lines =
        RELEASED.lines().filter_map(move |line| line.strip_prefix(kind)?.strip_prefix(' ')?.split_once(": "));
    lines.map(|(subject, items)| (subject, items.split(' ')))
}

#[track_caller]
fn assert_kept(kind: &str, present: &Listing) {
    if let Some(path) = std::env::var_os("INTERFACE_OUT") {
        let line = |(subject, items): (_, &BTreeSet<_>)| {
            format!("{kind} {subject}: {}\n", Vec::from_iter(items.clone()).join(" "))
        };
        let mut file = std::fs::File::options().append(true).create(true).open(path).unwrap();
        return std::io::Write::write_all(&mut file, String::from_iter(present.iter().map(line)).as_bytes())
            .unwrap();
    }
    let items: Vec<_> =
        released(kind).flat_map(|(subject, items)| items.map(move |item| (subject, item))).collect();
    let is_gone =
        |(subject, item): &&(&str, &str)| present.get(*subject).is_none_or(|items| !items.contains(*item));
    let gone: Vec<_> = items.iter().filter(is_gone).collect();
    assert!(
        !items.is_empty() && gone.is_empty(),
        "of the kind {kind}, these are gone or have changed: {gone:?}"
    );
}

/// The lines under a heading of `-h` that begin an entry, without their descriptions.
fn entries<'a>(help: &'a str, heading: &'a str) -> impl Iterator<Item = &'a str> {
    let lines = help.lines().skip_while(move |line| *line != heading).skip(1);
    let lines = lines.take_while(|line| line.is_empty() || line.starts_with(' '));
    lines
        .filter(|line| !line.is_empty() && !line.starts_with("       "))
        .filter_map(|line| line.trim().split("  ").next())
}

/// The help of every command that has no subcommands, by its words.
pub fn commands(site: &Site) -> BTreeMap<String, String> {
    let (mut open, mut found) = (vec![String::new()], BTreeMap::new());
    while let Some(words) = open.pop() {
        let help = site.run(&format!("{words} -h"));
        let inner: Vec<_> = entries(&help, "Commands:").filter(|name| *name != "help").collect();
        open.extend(inner.iter().map(|name| format!("{words} {name}").trim().to_string()));
        if inner.is_empty() {
            found.insert(words, help);
        }
    }
    found
}

#[test]
fn commands_keep_their_flags_and_need_no_more_of_them() {
    let site = Site::new();
    let describe = |(words, help): (String, String)| {
        let usage = help.lines().find_map(|line| line.strip_prefix("Usage: tierline ")).unwrap();
        let usage = usage.strip_prefix(&words).unwrap().replace(" [OPTIONS]", "");
        // A choice, such as of settings, may gain alternatives.
        let needed = if usage.contains('|') { usage.rsplit(' ').next().unwrap() } else { usage.trim() };
        // An argument may come to take several values.
        // One that may be left out may be added.
        let shortest = needed.split('[').next().unwrap().trim();
        let needed =
            [needed, needed.trim_end_matches("..."), shortest].into_iter().filter(|it| !it.contains('|'));
        let needed = needed.map(|it| format!("usage={}", it.replace(' ', ",")));
        let flags = entries(&help, "Options:").map(|flag| flag.replace(", ", "/").replace(' ', "="));
        let is_global = |flag: &String| ["--state-dir=<DIR>", "--json", "-h/--help"].contains(&&**flag);
        assert_eq!(
            entries(&help, "Options:")
                .filter(|flag| flag.starts_with("--state-dir") || *flag == "--json")
                .count(),
            2
        );
        (words.clone(), flags.filter(|flag| !is_global(flag)).chain(needed).collect())
    };
    assert_kept("command", &commands(&site).into_iter().map(describe).collect());
}

#[test]
fn flags_keep_their_values_and_aliases() {
    let site = Site::new();
    // `--help` ends the parsing, but only once what comes before it has been accepted.
    site.refuses("pool create --raid raid7 --help", "invalid value");
    for (words, values) in released("accepts") {
        values.for_each(|value| _ = site.run(&format!("{words} {value} --help")));
    }
}

fn type_of(schema: &Value) -> String {
    let each = |list: &Value| Vec::from_iter(list.as_array().unwrap().iter().map(type_of)).join("|");
    match (&schema["$ref"], &schema["type"], &schema["anyOf"]) {
        _ if schema.is_string() => schema.as_str().unwrap().into(),
        (Value::String(path), ..) => path.rsplit('/').next().unwrap().into(),
        (_, Value::String(kind), _) if kind == "array" && schema["items"].is_object() => {
            format!("[{}]", type_of(&schema["items"]))
        }
        (_, Value::String(kind), _) => kind.clone(),
        (_, kinds @ Value::Array(_), _) | (.., kinds @ Value::Array(_)) => each(kinds),
        _ => "any".into(),
    }
}

/// Its fields, with `?` on those that may be left out, and its values.
fn members(schema: &Value) -> BTreeSet<String> {
    let list = |key: &str| schema[key].as_array().into_iter().flatten();
    let field = |(name, field): (&String, &Value)| {
        let mark = if list("required").any(|required| required == name) { "" } else { "?" };
        format!("{name}{mark}={}", field["const"].as_str().map_or_else(|| type_of(field), String::from))
    };
    let fields = schema["properties"].as_object().into_iter().flatten().map(field);
    let values = list("enum").chain([&schema["const"]]).filter_map(Value::as_str).map(String::from);
    let all: BTreeSet<_> = fields.chain(values).chain(list("oneOf").flat_map(members)).collect();
    if all.is_empty() { [type_of(schema)].into() } else { all }
}

#[test]
fn routes_keep_their_parameters_fields_and_values() {
    let document: Value = serde_json::from_str(&Site::new().run("generate openapi")).unwrap();
    let (schemas, mut routes) = (&document["components"]["schemas"], Listing::new());
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let schema = |part: &Value| type_of(&part["content"]["application/json"]["schema"]);
            let mut items = BTreeSet::from([
                type_of(&operation["operationId"]),
                format!("answer={}", schema(&operation["responses"]["200"])),
            ]);
            if let Some(body) = operation.get("requestBody").map(schema) {
                let needed = BTreeSet::from_iter(
                    schemas[&body]["required"].as_array().into_iter().flatten().map(type_of),
                );
                items.insert(format!("body={body}({})", Vec::from_iter(needed).join(",")));
            }
            let query =
                operation["parameters"].as_array().into_iter().flatten().filter(|it| it["in"] == "query");
            items.extend(query.map(|it| format!("?{}={}", type_of(&it["name"]), type_of(&it["schema"]))));
            routes.insert(format!("{} {path}", method.to_uppercase()), items);
        }
    }
    assert_kept("route", &routes);
    assert_kept(
        "schema",
        &schemas.as_object().unwrap().iter().map(|(name, it)| (name.clone(), members(it))).collect(),
    );
}

#[test]
fn config_file_keeps_its_keys() {
    // A key that is not known is refused.
    Settings::load(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/daemon/released.toml")).unwrap();
}

/// Most events need a fault, and have tests of their own. This finds the names that the code can give.
#[test]
fn events_keep_their_names() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let mut open = ["api", "bindings", "control", "engine", "reactor", "remote", "server", "targets"]
        .map(|name| root.join(name))
        .to_vec();
    let mut events = Listing::new();
    while let Some(path) = open.pop() {
        if path.is_dir() && !path.ends_with("node_modules") {
            open.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            for rest in std::fs::read_to_string(path).unwrap().split("event = \"").skip(1) {
                let Some((subject, name)) = rest.split('"').next().unwrap().split_once('.') else { continue };
                events.entry(subject.into()).or_default().insert(name.into());
            }
        }
    }
    assert_kept("event", &events);
}

/// The keys of an object, or of a list's first, and those of what they hold.
fn keys(value: &Value, depth: usize) -> BTreeSet<String> {
    let fields = value.get(0).unwrap_or(value).as_object().into_iter().flatten().filter(|_| depth > 0);
    let with_inner = |(key, value): (&String, _)| {
        let inner = keys(value, depth - 1).into_iter().map(|inner| format!("{key}.{inner}"));
        inner.chain([key.clone()]).collect::<Vec<_>>()
    };
    fields.flat_map(with_inner).collect()
}

fn metrics(site: &Site) -> Listing {
    // The values of the other labels are the names of things.
    let is_fixed = |label: &str| {
        ["class", "direction", "kind", "level", "role", "source", "state", "tier"].contains(&label)
    };
    let (text, mut metrics, mut family) =
        (get(site.status().node.http, "/metrics"), Listing::new(), String::new());
    for line in text.lines() {
        if let Some((name, kind)) =
            line.strip_prefix("# TYPE tierline_").and_then(|rest| rest.split_once(' '))
        {
            family = name.into();
            metrics.insert(name.into(), [kind.into()].into());
        } else if line.starts_with("tierline_") {
            let labels = line
                .split_once('{')
                .and_then(|(_, rest)| rest.rsplit_once("\"}"))
                .map_or("", |(labels, _)| labels);
            let labels: BTreeMap<_, _> =
                labels.split("\",").filter_map(|label| label.split_once("=\"")).collect();
            let items = metrics.get_mut(&family).unwrap();
            items.insert(format!("{{{}}}", Vec::from_iter(labels.keys().copied()).join(",")));
            items.extend(
                labels
                    .iter()
                    .filter(|(label, _)| is_fixed(label))
                    .map(|(label, value)| format!("{label}={value}")),
            );
        }
    }
    metrics
}

#[test]
fn daemon_keeps_its_metrics_and_commands_keep_the_json_that_no_route_gives() {
    let mut site = Site::new();
    site.start("--peer 127.0.0.1:0");
    ["h0", "h1", "f0", "f1", "s0", "s1", "plain", "ssd"]
        .into_iter()
        .for_each(|name| site.sparse(name, 128 * MIB));
    site.export("--hdd h0 h1 --cache s0 s1");
    for words in [
        "pool grow tank --tier flash --hdd f0 f1",
        "pool scrub tank --wait",
        "snapshot create tank/db@now",
        "node-cache add ssd",
        "pool create plain --hdd plain",
        &format!("peer join home {}", site.run("peer invite tank/db")),
        "volume create plain/far --origin home:tank/db",
        "volume create tank/other --size 1MiB",
        "snapshot create tank/other@now",
        "token create robot",
    ] {
        site.run(words);
    }
    site.host().write(0, &[1; 4096]).unwrap();
    eventually(|| site.status().links.remote_caches[0].status.round_trip_seconds);
    let during_a_job = || {
        // It is refused while the last one runs.
        site.output("pool scrub tank");
        Some(metrics(&site)).filter(|metrics| metrics.contains_key("job_done_bytes"))
    };
    assert_kept("metric", &eventually(during_a_job));

    std::fs::write(site.path("trace.csv"), "128166372003061629,web,0,Read,4096,4096,100\n").unwrap();
    let mut printed = Listing::new();
    for words in [
        "pool space",
        "tiering status tank",
        "stats show -p hybrid_aggr -i 1 -n 1",
        "stats show -p ext_cache_obj -i 1 -n 1",
        "simulate trace.csv --cache-size 16MiB",
        "dashboard",
        "token delete robot",
        "volume resize tank/other --size 2MiB",
        "snapshot rollback tank/other@now --yes",
        "snapshot delete tank/other@now --yes",
        "volume delete tank/other --dry-run",
        "volume delete tank/other --yes",
        "volume prepopulate plain/far --cancel",
        "peer remove home",
        "node-cache remove",
        "pool release plain",
    ] {
        let output = site.run(&format!("{words} --json"));
        printed.insert(words.into(), keys(&serde_json::from_str(output.lines().next().unwrap()).unwrap(), 2));
    }
    printed.insert("bench".into(), keys(&site.bench("--requests 1"), 2));
    let findings = site.command("doctor --json").output().unwrap().stdout;
    printed.insert("doctor".into(), keys(&serde_json::from_slice(&findings).unwrap(), 1));
    assert_kept("prints", &printed);
}
