//! The cache's settings, and the node's read cache.

use rustix::process::Signal;
use serde_json::{Value, json};
use tierline::api::types::PoolState;

use crate::harness::{MIB, Site, eventually};

#[test]
fn settings_change_under_a_connected_host_and_outlast_a_crash() {
    let mut site = Site::exporting(256 * MIB);
    let mut host = site.host();
    host.write(0, &[1; 4096]).unwrap();
    site.run("pool set tank --cache-algorithm PROMOTION --dirty-share 40%");
    site.run("volume set tank/db --caching-policy All_Read-Random_Write --retention HIGH --min-share 10");
    site.run(
        "volume set tank/db --max-share 50% --node-cache keep --iops-limit 5000 --bandwidth-limit 200MiB/s",
    );
    site.run("volume create tank/boot --size 8MiB --pin");
    assert_eq!(host.read(0, 4096).unwrap().bytes(), [1; 4096]);

    site.signal(Signal::KILL);
    site.start("");
    let status = site.status();
    assert_eq!(
        json!([status.pools[0].cache_settings, status.volumes[0].settings]),
        json!([
            { "cache_algorithm": "promotion", "dirty_share_percent": 40 },
            {
                "caching_policy": "all_read-random_write", "retention": "high", "pinned": false, "node_cache": "keep",
                "tiering_policy": "start-high-then-auto", "reserve_space": false,
                "min_share_percent": 10, "max_share_percent": 50, "iops_limit": 5000, "bandwidth_limit": 200 * MIB,
            },
        ])
    );
    let table = site.run("volume list");
    assert!(table.contains("retention high, min 10%, max 50%, keep, 5000 IOPS, 200.0 MiB/s\n"), "{table}");
    assert!(table.ends_with("pinned\n"), "{table}");
    site.run("volume set tank/db --iops-limit none");
    site.run("volume set tank/boot --unpin");
    let volumes = site.status().volumes;
    assert_eq!((volumes[0].settings.iops_limit, volumes[1].settings.pinned), (0, false));
}

#[test]
fn bad_setting_is_refused_and_changes_nothing() {
    let site = Site::exporting(256 * MIB);
    for (words, reason) in [
        ("volume set tank/db", "required"),
        ("volume set tank/db --caching-policy all-read-random-write", "`all_read_random_write`"),
        ("volume set tank/db --retention forever", "`low`, `normal`, `high`"),
        ("volume set tank/db --retention high --min-share 60 --max-share 50", "above the maximum"),
        ("volume set tank/db --min-share 80", "may take"),
        ("volume set tank/db --max-share 0", "use the caching policy `none`"),
        ("volume set tank/db --pin", "may take"),
        ("volume set tank/db --bandwidth-limit 200", "write it with a unit"),
        ("volume set tank/absent --pin", "absent"),
        ("pool set tank", "required"),
        ("pool set tank --cache-algorithm lru", "`adaptive`, `promotion` and `temperature`"),
        ("pool set tank --cache-algorithm temperature --dirty-share 95", "from 5% to 90%"),
        ("node-cache set --enable off", "`tierline node-cache add` makes one"),
        ("node-cache add ssd", "ssd"),
        ("stats show -p ext_cache_obj", "no read cache"),
    ] {
        site.refuses(words, reason);
    }
    let status = site.status();
    assert_eq!((status.pools[0].cache_settings, status.volumes[0].settings), Default::default());
}

/// With no DRAM cache, a pool of one HDD whose first 8 MiB are written, and a node cache.
fn with_node_cache() -> Site {
    let mut site = Site::new();
    site.start("--memory-cache 0");
    site.sparse("hdd", 256 * MIB);
    site.sparse("ssd", 64 * MIB);
    site.export("--hdd hdd");
    site.bench("--pattern sequential --read-percent 0 --block-size 1MiB --requests 8");
    site.run("node-cache add ssd");
    site
}

/// Reads a hundred blocks, and returns their first bytes and how many came from the node cache.
fn read_scattered(site: &Site) -> (Vec<u8>, u64) {
    let (mut host, hits) = (site.host(), || site.status().volumes[0].stats.reads_from_node_cache);
    let before = hits();
    let bytes = (0..100).map(|step| host.read(step * 733 % 2048 * 4096, 4096).unwrap().bytes()[0]).collect();
    (bytes, hits() - before)
}

fn warm_up(site: &Site) {
    assert_eq!(read_scattered(site).1, 0);
    eventually(|| (site.status().node_cache?.stats.normal_lev0.inserts == 100).then_some(()));
    assert_eq!(read_scattered(site).1, 100);
}

#[test]
fn node_cache_serves_reads_and_shows_every_counter() {
    let site = with_node_cache();
    warm_up(&site);
    site.host().write(0, &[7; 4096]).unwrap();
    let metrics = site.documented_metrics();
    for sample in [
        "ext_cache_obj_online 1",
        "ext_cache_obj_hit_total{class=\"normal_lev0\"} 100",
        "ext_cache_obj_miss_total{class=\"normal_lev0\"} 100",
        "ext_cache_obj_inserts_total{class=\"normal_lev0\"} 100",
        "ext_cache_obj_disk_reads_replaced_total 100",
        "ext_cache_obj_invalidates_total 1",
        "ext_cache_obj_readio_solitary_total 100",
        "ext_cache_obj_readio_latency_seconds_count 100",
        "volume_read_ops_total{aggr=\"tank\",volume=\"db\",source=\"node_cache\"} 100",
    ] {
        assert!(metrics.contains(&format!("\ntierline_{sample}\n")), "{sample} in {metrics}");
    }

    let list = site.run("stats show -p ext_cache_obj -i 0.1 -n 1");
    for name in ["usage", "hit_percent", "total_metadata_hits", "miss_indirect", "writeio_avg_chainlength"] {
        assert!(list.contains(&format!("\next_cache_obj:ec0:{name}:")), "{list}");
    }
    let table = site.run("stats show -p flexscale-access -i 0.1 -n 1");
    assert_eq!(table.lines().last().unwrap().split_whitespace().count(), 13, "{table}");
    let line: Value =
        serde_json::from_str(&site.run("stats show -p flexscale-access -i 0.1 -n 1 --json")).unwrap();
    assert!(line["usage"].as_f64().unwrap() > 0.5 && line["hit_percent"].is_null(), "{line}");

    assert!(site.run("node-cache set --enable OFF").contains("\noff "));
    assert_eq!(read_scattered(&site).1, 0);
    site.run("node-cache remove");
    assert_eq!(read_scattered(&site).0[0], 7);
    site.run("pool create other --hdd ssd");
}

#[test]
fn node_cache_is_warm_after_a_clean_stop_unless_its_pool_has_changed_without_it() {
    let mut site = with_node_cache();
    site.run("node-cache set --readahead-blocks on");
    warm_up(&site);
    let restart = |site: &mut Site, (from, to): (&str, &str)| {
        assert!(site.signal(Signal::TERM).success());
        std::fs::create_dir_all(site.path("shelf")).unwrap();
        std::fs::rename(site.path(from), site.path(to)).unwrap();
        site.start("--memory-cache 0");
        site.status().node_cache.unwrap()
    };
    assert!(restart(&mut site, ("ssd", "renamed")).modes.readahead_blocks);
    assert_eq!(read_scattered(&site).1, 100);

    let absent = restart(&mut site, ("renamed", "shelf/ssd"));
    assert!(absent.state == PoolState::Unavailable && absent.notes[0].contains("missing"), "{absent:?}");
    site.host().write(0, &[7; 4096]).unwrap();
    assert_eq!(restart(&mut site, ("shelf/ssd", "ssd")).state, PoolState::Online);
    let (bytes, hits) = read_scattered(&site);
    assert_eq!((bytes[0], hits), (7, 0));
}
