//! Snapshots, clones, space and moves, through the command line.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::Signal;
use tierline_perf::host::{Host, Target};

use crate::harness::{MIB, Site};

fn connect(site: &Site, name: &str) -> Host {
    Host::connect(&Target::new(site.target().address, &format!("nqn.2026-12.io.tierline:{name}"))).unwrap()
}

fn first_byte(host: &mut Host) -> u8 {
    host.read(0, 4096).unwrap().bytes()[0]
}

#[test]
fn snapshot_is_exported_cloned_rolled_back_to_and_deleted_across_a_kill() {
    let mut site = Site::exporting(256 * MIB);
    site.run("volume create tank/log --size 16MiB --reserve-space");
    let mut host = site.host();
    host.write(0, &[1; 8192]).unwrap();
    assert_eq!(
        site.run("snapshot create tank/db@monday tank/log@monday"),
        "Took tank/db@monday, tank/log@monday.\n"
    );
    host.write(0, &[2; 4096]).unwrap();
    site.run("volume clone tank/db@monday tank/test --tiering-policy lowest");
    site.refuses("export add-volume tank/db tank/db@monday", "read-only");
    site.refuses("snapshot rollback tank/db@monday --yes", "is connected");
    site.refuses("snapshot create tank/db@a other/db@a", "must be in one pool");
    site.refuses("volume delete tank/db --yes", "pass --snapshots");
    site.run("export create tank/db@monday --any-host");
    site.run("export create tank/test --any-host");

    site.signal(Signal::KILL);
    site.start("");
    let (mut snapshot, mut clone) = (connect(&site, "tank:db:monday"), connect(&site, "tank:test"));
    clone.write(0, &[3; 512]).unwrap();
    assert!(snapshot.write(0, &[4; 4096]).is_err());
    assert_eq!([&mut snapshot, &mut site.host(), &mut clone].map(first_byte), [1, 2, 3]);
    let listed = site.run("snapshot list tank/db");
    assert!(
        listed.lines().count() == 2
            && listed.contains("tank/db@monday")
            && listed.ends_with("4.0 KiB     0 B\n"),
        "{listed}"
    );
    let space: Vec<serde_json::Value> = serde_json::from_str(&site.run("pool space --json")).unwrap();
    let parts = ["volume", "snapshot", "reserved", "free", "size"]
        .map(|part| space[0][format!("{part}_bytes")].as_u64().unwrap() / 4096);
    assert_eq!(parts, [3, 1, 4096, parts[4] - 4100, parts[4]]);
    assert!(site.run("volume set tank/db --retention high --json").contains(r#""snapshot_bytes":4096"#));
    let used = r#"tierline_snapshot_used_bytes{aggr="tank",volume="db",snapshot="monday"} 4096"#;
    assert!(site.documented_metrics().contains(used));

    site.run("snapshot rollback tank/db@monday --yes --force");
    assert_eq!(first_byte(&mut site.host()), 1);
    site.refuses("snapshot delete tank/db@monday --yes", "is exported");
    site.run("export delete tank/db@monday");
    site.run("export delete tank/db");
    site.run("volume delete tank/db --snapshots --yes --wait");
    assert_eq!(clone.read(0, 8192).unwrap().bytes(), [&[3; 512][..], &[1; 7680]].concat());
    assert_eq!(site.status().pools[0].stats.used_bytes, 8192);

    site.run("pool set tank --space-warning 5");
    site.logs("event=\"pool.filling\"", 1);
}

#[test]
fn snapshots_say_what_deleting_them_frees_and_stay_within_their_limit() {
    let mut site = Site::exporting(256 * MIB);
    let overwrite = |site: &Site, pieces: std::ops::Range<u64>| {
        let mut host = site.host();
        pieces.take_while(|piece| host.write(piece << 16, &[1; 1 << 16]).is_ok()).count()
    };
    site.refuses("volume set tank/db --snapshot-limit 4KiB", "at least 1 MiB");
    site.refuses("volume set tank/db --snapshot-limit 0", "or none");
    assert!(
        site.run("volume create tank/log --size 1GiB --snapshot-limit 1GiB --json")
            .contains(r#"limit_bytes":1073741824"#)
    );
    assert!(site.run("volume set tank/db --snapshot-limit 2MiB").contains("snapshot limit 2.0 MiB"));
    overwrite(&site, 0..64);
    site.run("snapshot create tank/db@a");
    overwrite(&site, 0..4);
    site.run("snapshot create tank/db@b");
    assert_eq!(overwrite(&site, 4..64), 28);

    site.signal(Signal::KILL);
    site.start("");
    assert_eq!((overwrite(&site, 63..64), overwrite(&site, 4..32)), (0, 28));
    site.refuses("snapshot create tank/db@c --dry-run", "have reached their limit of 2.0 MiB");
    site.refuses("snapshot delete tank/db@a", "delete the snapshot tank/db@a, and free 256.0 KiB");
    assert!(site.run("snapshot delete tank/db@b --dry-run --json").contains(r#""freed_bytes":0"#));
    let words = |command| Vec::from_iter(site.run(command).split_whitespace()).join(" ");
    assert!(words("snapshot list").contains("1.0 GiB 4.0 MiB 256.0 KiB 2.0 MiB 0 B tank/db@b"));
    assert!(words("volume list").contains("tank/db 1.0 GiB 4.0 MiB 2.0 MiB 4.0 MiB 1.8 MiB"));
    let metrics = site.documented_metrics();
    for line in [
        r#"snapshot_own_bytes{aggr="tank",volume="db",snapshot="a"} 262144"#,
        r#"volume_snapshot_space_bytes{aggr="tank",volume="db"} 2097152"#,
        r#"volume_snapshot_limit_bytes{aggr="tank",volume="db"} 2097152"#,
        r#"volume_snapshot_limit_refusals_total{aggr="tank",volume="db"} 1"#,
        r#"pool_refused_writes_total{aggr="tank"} 0"#,
    ] {
        assert!(metrics.contains(line), "{line}");
    }
    assert!(site.run("volume set tank/db --snapshot-limit 1MiB --dry-run").contains("hold 2.0 MiB already"));

    let used = site.status().pools[0].stats.used_bytes;
    site.run("snapshot delete tank/db@a --yes --wait");
    assert_eq!(used - site.status().pools[0].stats.used_bytes, 256 << 10);
    assert_eq!(overwrite(&site, 32..64), 4);
    site.run("volume set tank/db --snapshot-limit none");
    assert_eq!(overwrite(&site, 32..64), 32);
}

#[test]
fn volume_moves_with_its_export_under_a_host_that_notices_nothing() {
    let mut site = Site::exporting(256 * MIB);
    site.sparse("other", 256 * MIB);
    site.run("pool create fast --hdd other");
    site.run("volume create tank/log --size 16MiB");
    site.run("export add-volume tank/db tank/log");
    site.refuses("volume move tank/db --to fast", "shares its export with log");
    site.refuses("volume move tank/db --to tank", "already");
    let (mut host, mut latest, stop, uuid) =
        (site.host(), [0; 512], AtomicBool::new(false), site.status().volumes[0].uuid);
    let offset = |index: usize| index as u64 * 13 * 4096;

    std::thread::scope(|scope| {
        scope.spawn(|| {
            for index in (0..512).cycle().take_while(|_| !stop.load(Relaxed)) {
                assert!(host.read(offset(index), 4096).unwrap().bytes() == [latest[index]; 4096]);
                latest[index] = latest[index] % 200 + 1;
                host.write(offset(index), &[latest[index]; 4096]).unwrap();
            }
        });
        let moves = scope.spawn(|| {
            for (from, to) in [("tank", "fast"), ("fast", "tank"), ("tank", "fast")] {
                assert!(
                    site.run(&format!("volume move {from}/db {from}/log --to {to} --wait"))
                        .starts_with("Moved")
                );
            }
            site.run("volume create tank/db --size 1GiB");
            site.run("export create tank/db --any-host --nqn nqn.2026-12.io.tierline:new");
            site.run("pool destroy tank --force --yes");
            site.run("volume resize fast/db --size 2GiB");
        });
        let moved = moves.join();
        stop.store(true, Relaxed);
        moved.unwrap();
    });

    site.signal(Signal::KILL);
    site.start("");
    let (mut host, status) = (site.host(), site.status());
    assert!((0..512).all(|index| host.read(offset(index), 4096).unwrap().bytes() == [latest[index]; 4096]));
    assert_eq!((status.volumes[0].uuid, &*status.exports[0].volumes[1].volume), (uuid, "fast/log"));
}
