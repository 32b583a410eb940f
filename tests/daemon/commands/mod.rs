//! A command does all that it was asked or nothing, and its dry run agrees with it.

mod rows;
mod state_files;

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::FileExt;

use serde_json::{Value, json};
use tierline::api::types::plans::{DryRunReport, PlannedPool};
use tierline::api::types::{DeviceState, Event, PoolStatus, Status};
use tierline_policies::remote::LinkState;
use tierline_policies::tiering::State;

use self::rows::{Row, STEPS, Step};
use crate::harness::{MIB, Site, eventually};

/// The commands and the routes that change nothing in the daemon, other than its GET routes.
const INQUIRIES: &str = "analyze show, bench, check, device list, doctor, events, export connections, export list, \
    failover role, failover status, \
    generate completions, generate man, generate openapi, generate tls-key, node-cache show, peer status, pool list, pool space, pool status, serve, \
    replica list, shared-ssd list, simulate, snapshot diff, snapshot list, snapshot schedules, snapshot send, \
    stats show, status, tiering status, token list, volume list, volume show, \
    check_pool, survey_devices";

/// The first label, and the start of the first superblock, which has its generation.
const WATCHED_PAGES: [u64; 2] = [0, 64 << 10];

/// Waits until the daemon changes nothing by itself.
fn settled(site: &Site) -> Status {
    let is_idle = |pool: &PoolStatus| {
        pool.jobs.is_empty()
            && !pool.all_jobs.iter().any(|job| matches!(job.kind.name(), "group-removal" | "tidy"))
            && !pool.freeing
            && pool.scrubs.counted_from.is_some()
            && pool.tiering.state != State::Active
    };
    let is_at_rest = |status: &Status| {
        status.pools.iter().all(|pool| pool.locked || is_idle(pool))
            && status.volumes.iter().all(|volume| volume.moving_from.is_none())
            && status.schedules.iter().all(|schedule| schedule.last_taken.is_some())
            && status.replicas.iter().all(|replica| !replica.updating)
            && status.links.remote_caches.iter().all(|it| it.status.state == LinkState::Connected)
    };
    eventually(|| Some(site.status()).filter(is_at_rest))
}

/// All that a command could have changed, by name.
fn fingerprint(site: &Site) -> BTreeMap<String, String> {
    let status = settled(site);
    let events: Vec<Event> = serde_json::from_str(&site.run("events --json")).unwrap();
    // An origin logs a wrong token. A pool notices in its own time that an earlier command has filled it, or linked it.
    let events = events
        .iter()
        .filter(|event| !["peer.refused", "pool.filling", "remote.connected"].contains(&&*event.name));
    let pools = status.pools.iter().map(|pool| {
        let states = pool.groups.iter().flat_map(|group| &group.devices).map(|device| device.state);
        json!([pool.name, pool.state, pool.analyzing, pool.stats.reserved_bytes, Vec::from_iter(states)])
    });
    let mut parts = BTreeMap::from([
        ("events".to_string(), events.count().to_string()),
        ("pools".into(), Value::from_iter(pools).to_string()),
        ("exports".into(), json!(status.exports).to_string()),
        ("node cache".into(), json!(status.node_cache.as_ref().map(|cache| cache.modes)).to_string()),
    ]);
    let in_use = json!(status).to_string();
    for path in [site.state_dir(), site.path("")]
        .iter()
        .flat_map(|folder| folder.read_dir().unwrap())
        .map(|it| it.unwrap().path())
    {
        let (name, metadata) = (path.display().to_string(), path.metadata().unwrap());
        if state_files::FILES.iter().any(|file| name.ends_with(file)) {
            parts.insert(name, std::fs::read_to_string(path).unwrap());
        } else if metadata.len() >= MIB && !name.ends_with("/log") {
            let (file, mut pages) = (std::fs::File::open(path).unwrap(), [[0; 64]; 2]);
            pages
                .iter_mut()
                .zip(WATCHED_PAGES)
                .for_each(|(page, offset)| file.read_exact_at(page, offset).unwrap());
            // A pool renews its lease on its devices, and nothing at all may write to the others.
            let modified = (!in_use.contains(&format!("{name}\""))).then(|| metadata.modified().unwrap());
            parts.insert(name, format!("{pages:?} {modified:?}"));
        }
    }
    parts
}

fn differences(before: &BTreeMap<String, String>, after: &BTreeMap<String, String>) -> BTreeSet<String> {
    before.keys().chain(after.keys()).filter(|name| before.get(*name) != after.get(*name)).cloned().collect()
}

#[track_caller]
fn assert_unchanged(site: &Site, before: &BTreeMap<String, String>, what: &str) {
    assert_eq!(differences(before, &fingerprint(site)), BTreeSet::new(), "{what} has changed something");
}

fn refusal(site: &Site, words: &str) -> String {
    let output = site.command(words).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{words}: {output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn assert_as_planned(planned: &PlannedPool, status: &Status, words: &str) {
    let pool = status.pools.iter().find(|pool| pool.name == planned.name).unwrap();
    let groups = pool.groups.iter().map(|group| {
        let devices = group.devices.iter().filter(|device| device.state != DeviceState::Rebuilding);
        json!({
            "name": group.name, "raid": group.raid, "tier": group.tier, "tolerance": group.tolerance,
            "devices": Vec::from_iter(devices.map(|device| &device.name)),
        })
    });
    let spares: BTreeSet<_> = pool.spares.iter().chain(&pool.cache_spares).map(|spare| &spare.name).collect();
    assert_eq!(
        json!([
            planned.size_bytes,
            planned.cache_bytes,
            planned.write_cache,
            planned.groups,
            BTreeSet::from_iter(&planned.spares)
        ]),
        json!([
            pool.stats.size_bytes,
            pool.stats.ssd_size_bytes,
            pool.write_cache,
            Value::from_iter(groups),
            spares
        ]),
        "{words}"
    );
}

/// Tries a command until it meets the short job that one of `beginnings` begins. They start together, as a busy machine
/// can take longer to start a process than the job lasts.
fn run_during(site: &Site, beginnings: &[&str], words: &str) {
    let succeeds = |words: &str| site.output(words).status.success();
    eventually(|| {
        settled(site);
        std::thread::scope(|scope| {
            scope.spawn(|| beginnings.iter().any(|words| succeeds(words)));
            std::thread::sleep(std::time::Duration::from_millis(fastrand::u64(..40)));
            succeeds(words).then_some(())
        })
    });
}

fn try_row(site: &Site, row: &Row, expand: impl Fn(&str) -> String) {
    let before = fingerprint(site);
    for (words, reason) in row.refused.iter().map(|(words, reason)| (expand(words), reason)) {
        let (dry, real) = (refusal(site, &format!("{words} --dry-run")), refusal(site, &words));
        assert!(real.contains(reason) && dry == real, "{words}:\n{dry}{real}");
    }
    let words = expand(row.accepted);
    if !row.during.is_empty() {
        assert_unchanged(site, &before, &format!("a refusal before {words}"));
        let interruptions = || ["cancelled", "is paused"].map(|text| site.log().matches(text).count());
        let before = interruptions();
        run_during(site, row.during, &format!("{words} --dry-run"));
        assert_eq!(interruptions(), before, "the dry run of {words} has changed something");
        run_during(site, row.during, &words);
        return eventually(|| (interruptions() != before).then_some(()));
    }
    let report: DryRunReport = serde_json::from_str(&site.run(&format!("{words} --dry-run --json"))).unwrap();
    assert!(report.would.join("\n").contains(row.says), "{words}: {:#?}", report.would);
    assert_unchanged(site, &before, &format!("the dry run of {words}, or a refusal before it,"));

    site.run(&words);
    let changed = differences(&before, &fingerprint(site));
    assert!(!changed.is_empty(), "{words} has changed nothing");
    for device in &report.erases {
        let file = device.name.rsplit(':').next().unwrap();
        assert!(changed.contains(file) || file != device.name, "{words} has not erased {file}");
        assert!(
            file != device.name || std::fs::metadata(file).unwrap().len() == device.size_bytes,
            "{words}"
        );
    }
    report.pools.iter().for_each(|pool| assert_as_planned(pool, &settled(site), &words));
}

#[test]
fn refusal_changes_nothing_and_dry_run_agrees_with_the_real_run() {
    // SPDK's own target cannot stand by.
    let (mut site, runtime) =
        (Site::new(), if crate::harness::has_spdk_target() { "--runtime spdk" } else { "" });
    let flags = &format!("--peer 127.0.0.1:0 --failover-node 1 {runtime}");
    site.start(flags);
    let mut token = String::new();
    for step in STEPS {
        match step {
            Step::Files(names, mebibytes) => {
                names.split(' ').for_each(|name| site.sparse(name, mebibytes * MIB))
            }
            Step::Text(name, text) => std::fs::write(site.path(name), text).unwrap(),
            Step::Restart => {
                site.signal(rustix::process::Signal::TERM);
                site.start(flags);
            }
            Step::Run(words) => _ = site.run(words),
            Step::Invite(volume) => token = site.run(&format!("peer invite {volume}")),
            Step::Try(row) => try_row(&site, row, |words| words.replace("TOKEN", &token)),
        }
    }
}

#[test]
fn every_command_and_route_that_changes_something_has_a_row() {
    let rows = || STEPS.iter().filter_map(|step| if let Step::Try(row) = step { Some(row) } else { None });
    let is_inquiry = |name: &str| INQUIRIES.split(", ").any(|inquiry| inquiry == name);
    for (command, help) in crate::interface::commands(&Site::new()) {
        let is_it = |words: &str| format!("{words} ").starts_with(&format!("{command} "));
        let has_row = rows().any(|row| is_it(row.accepted));
        assert!(has_row != is_inquiry(&command) && has_row == help.contains("-n, --dry-run"), "{command}");
        // It takes nothing that could be wrong.
        let is_refused =
            command == "dashboard" || rows().flat_map(|row| row.refused).any(|(words, _)| is_it(words));
        assert!(is_refused || !has_row, "{command} is never refused");
    }
    for methods in tierline::api::document()["paths"].as_object().unwrap().values() {
        for (_, operation) in methods.as_object().unwrap().iter().filter(|(method, _)| *method != "get") {
            let name = operation["operationId"].as_str().unwrap();
            let has_row = rows().any(|row| row.operation == name);
            let has_dry_run =
                operation["parameters"].as_array().into_iter().flatten().any(|it| it["name"] == "dry_run");
            assert!(has_row != is_inquiry(name) && has_row == has_dry_run, "{name}");
        }
    }
}
