//! A pool whose disks are away holds up nothing but its own commands. Its disks never return in these tests, so whatever
//! waited for it would not end at all.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use tierline::api::types::ProblemCode;
use tierline_testbed::iscsi::sectors;

use crate::harness::{MIB, Site, eventually};
use crate::outages::while_unplugged;

fn in_background(site: &Site, words: &str) -> Child {
    site.command(words).stdout(Stdio::null()).spawn().unwrap()
}

fn await_problem(site: &Site, code: ProblemCode) {
    let is_it = |problem: &&tierline::api::types::HealthProblem| {
        problem.code == code && problem.pool.as_deref() == Some("tank")
    };
    eventually(|| site.status().health.problems.iter().find(is_it).map(drop));
}

#[test]
fn stalled_pool_holds_up_no_status_no_fence_and_no_command_on_another() {
    let site = Site::started();
    "a b c d e f g h".split(' ').for_each(|name| site.sparse(name, 32 * MIB));
    site.export("--hdd a b");
    site.run("pool create vault --hdd c d");
    site.run("volume create vault/db --size 1GiB");
    site.run("export create vault/db --any-host");
    let iqn = site
        .status()
        .exports
        .into_iter()
        .find(|export| export.volumes[0].volume == "vault/db")
        .unwrap()
        .iqn
        .unwrap();

    while_unplugged(&site, &["a", "b"], || {
        await_problem(&site, ProblemCode::PoolStalled);
        let mut snapshot =
            site.command("snapshot create tank/db@now").stderr(Stdio::piped()).spawn().unwrap();
        await_problem(&site, ProblemCode::ManagementHeldUp);
        let notice = BufReader::new(snapshot.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
        assert!(notice.contains("even if you interrupt"), "{notice}");
        site.refuses("volume move vault/db --to tank", "the pool tank waits for its devices");
        let spare = in_background(&site, "spare add tank e");

        assert!(site.documented_metrics().contains("tierline_pool_online{aggr=\"vault\"} 1"));
        let mut host = site.initiator(1).logged_in(&format!("TargetName={iqn}"));
        let register = [[0; 8], 7_u64.to_be_bytes(), [0; 8]].concat();
        host.call(&[0x5f, 0, 0, 0, 0, 0, 0, 0, 24, 0], &register).unwrap();
        host.call(&sectors(0x2a, 0, 1), &[1; 512]).unwrap();
        for words in [
            "snapshot create vault/db@now",
            "spare add vault f",
            "pool create third --hdd g h",
            "pool release third",
            "pool open g h",
        ] {
            site.run(words);
        }
        let status = site.status();
        assert_eq!((status.pools.len(), status.snapshots.len()), (3, 1));
        assert!(
            status
                .volumes
                .iter()
                .any(|volume| volume.pool == "vault" && volume.reservations.registrants.len() == 1)
        );
        assert!(status.health.problems.iter().all(|problem| problem.pool.as_deref() == Some("tank")));

        for mut command in [snapshot, spare] {
            assert_eq!(command.try_wait().unwrap(), None, "a command has not waited for its pool");
            command.kill().and_then(|()| command.wait()).unwrap();
        }
    });
}

#[test]
fn of_commands_that_race_for_one_disk_or_one_name_exactly_one_wins() {
    let site = Site::started();
    "a b c".split(' ').for_each(|name| site.sparse(name, 32 * MIB));
    let winners = |commands: [&str; 2]| {
        let racers = commands.map(|words| in_background(&site, words));
        racers.into_iter().map(|mut racer| racer.wait().unwrap()).filter(|exit| exit.success()).count()
    };
    assert_eq!(winners(["pool create one --hdd a --force", "pool create two --hdd a --force"]), 1);
    assert_eq!(winners(["pool create tank --hdd b", "pool create tank --hdd c"]), 1);
    let other = site.status().pools.into_iter().find(|pool| pool.name != "tank").unwrap().name;
    for pool in ["tank", &other] {
        site.run(&format!("volume create {pool}/{pool} --size 1MiB"));
    }
    let exports = ["tank", &other]
        .map(|pool| format!("export create {pool}/{pool} --any-host --nqn nqn.2026-12.org.example:one"));
    assert_eq!(winners([&exports[0], &exports[1]]), 1);
    assert_eq!((site.status().pools.len(), site.status().exports.len()), (2, 1));
}
