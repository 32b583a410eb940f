//! Commands, their refusals, and what the daemon reports.

use std::os::unix::fs::{FileExt, PermissionsExt};

use rustix::process::Signal;
use tierline_perf::host::{Host, Target};

use crate::harness::{MIB, NQN, Site, eventually, get};

#[test]
fn demo_serves_a_volume_says_what_it_is_and_keeps_its_data() {
    let mut site = Site::new();
    let connect = |site: &Site| {
        Host::connect(&Target { nqn: site.target().discover().unwrap().remove(0), ..site.target() }).unwrap()
    };
    site.start("--demo");
    connect(&site).write(0, &[5; 512]).unwrap();
    for words in [
        "sparse files",
        "model of a 7,200 rpm disk",
        "nvme connect -t tcp -a 127.0.0.1",
        " bench ",
        "stats show -p hybrid_aggr",
    ] {
        assert!(site.log().contains(words), "{}", site.log());
    }
    assert!(site.signal(Signal::INT).success());
    site.start("--demo");
    assert_eq!(connect(&site).read(0, 512).unwrap().bytes(), [5; 512]);
}

#[test]
fn pool_volume_and_export_go_through_their_whole_life() {
    let site = Site::exporting(256 * MIB);
    site.host().write(0, &[1; 4096]).unwrap();
    let status = site.run("status");
    for line in [
        "tank  online  224.0 MiB",
        "tank/db  1.0 GiB  4.0 KiB        0 B  4.0 KiB  4.0 KiB     512  auto     always",
        NQN,
    ] {
        assert!(status.contains(line), "{status}");
    }
    site.refuses("volume delete tank/db --yes", "delete that export first");
    site.run("export delete tank/db");
    site.refuses("volume delete tank/db", "Pass --yes");
    site.refuses("pool destroy tank --yes", "has volumes");
    site.run("volume delete tank/db --yes");
    eventually(|| (site.status().pools[0].stats.used_bytes == 0).then_some(()));
    site.run("pool destroy tank --yes");
    assert_eq!(site.run("pool list --json"), "[]\n");
    site.run("pool create again --hdd ssd hdd --raid none");
}

#[test]
fn mistakes_get_a_message_that_names_the_cause() {
    let site = Site::exporting(256 * MIB);
    site.sparse("tiny", MIB);
    site.sparse("used", 64 * MIB);
    std::fs::File::options()
        .write(true)
        .open(site.path("used"))
        .unwrap()
        .write_all_at(b"EFI PART", 512)
        .unwrap();
    site.run("volume create tank/logs --size 1G");
    for (words, reason) in [
        ("pool create tank --hdd malloc:64M", "the pool tank exists already"),
        ("pool create p --hdd absent", "absent: No such file"),
        ("pool create p --hdd .", "neither a block device nor a regular file"),
        ("pool create p --hdd tiny", "a device needs at least 24.0 MiB"),
        ("pool create p --hdd used", "holds a GPT partition table; pass --force to erase it"),
        ("pool create p --hdd used --cache ./used", "is named twice"),
        ("pool create p --hdd malloc:64M --raid raid9", "expected one of `none`, `mirror`"),
        ("pool create a/b --hdd malloc:64M", "cannot name a pool"),
        ("pool open used", "belongs to no pool"),
        ("volume create db --size 1G", "write it as POOL/VOLUME"),
        ("volume create sea/db --size 1G", "there is no pool \"sea\""),
        ("volume create tank/v --size 1G --sector-size 1024", "512 or 4096"),
        ("volume create tank/v --size big", "is not a size"),
        ("volume create tank/v --size 1G --caching-policy all_reads", "the nearest is `all_read`"),
        ("export create tank/logs", "--any-host"),
        ("export create tank/logs --host server1", "is not an NQN"),
        ("export create tank/db --any-host", "is exported already"),
        ("export create tank/logs --any-host --nqn nqn.2014-08.org.nvmexpress.discovery", "is in use"),
        ("export delete tank/logs", "there is no export"),
        ("status --state-dir nowhere", "no daemon answers in nowhere"),
        ("serve --state-dir other --cores 1000", "cannot run on cores [1000]"),
        ("serve --state-dir other --memory-cache 900T", "lower --memory-cache"),
        ("serve --runtime dpdk", "use uring or spdk"),
        ("serve --state-dir other --nvme-rdma 127.0.0.1:1 --http 127.0.0.1:0", "needs --runtime spdk"),
        ("volume resize tank/db --size 1MiB", "can only grow"),
        ("export create tank/logs --host nqn.2014-08.org.nvmexpress:uuid:1234", "is not an NQN"),
        ("export create tank/logs --host nqn.2026-12.com.example", "is not an NQN"),
    ] {
        site.refuses(words, reason);
    }
    assert_eq!(site.status().pools.len(), 1);
}

#[cfg(not(feature = "spdk"))]
#[test]
fn build_without_spdk_says_how_to_get_one() {
    Site::new().refuses("serve --runtime spdk --nvme 127.0.0.1:0 --http 127.0.0.1:0", "install SPDK v26.05");
}

#[test]
fn config_file_is_used_and_its_errors_stop_the_daemon_with_their_line() {
    let mut site = Site::new();
    std::fs::write(site.path("t.toml"), "log = \"info\"\ncoers = \"0\"\n").unwrap();
    site.refuses("serve --config t.toml", "t.toml, line 2: unknown field `coers`");

    let core = tierline_reactor::uring::available_cores()[0];
    std::fs::write(site.path("t.toml"), format!("cores = {core}\nmemory_cache = \"1GiB\"\n")).unwrap();
    site.start("--config t.toml");
    let node = site.status().node;
    assert_eq!((node.cores, node.memory_cache_bytes), (vec![core], 8 * MIB));
}

#[test]
fn metrics_and_stats_count_what_hosts_did() {
    let site = Site::exporting(256 * MIB);
    let mut host = site.host();
    for byte in 1..=3 {
        host.write(8192, &[byte; 8192]).unwrap();
    }
    host.read(8192, 4096).unwrap();
    host.read(64 * MIB, 4096).unwrap();

    let http = site.status().node.http;
    assert!(get(http, "/readyz").starts_with("HTTP/1.1 200"));
    let metrics = site.documented_metrics();
    for (name, value) in [
        ("read_ops_total", 2),
        ("read_ops_replaced_total", 1),
        ("write_blks_total", 6),
        ("write_blks_replaced_total", 4),
        ("write_cache_inserts_total", 2),
        ("wc_write_blks_overwritten_total", 2),
        ("ssd_write_cached_bytes", 8192),
        ("ssd_used_bytes", 8192),
        ("read_hit_latency_seconds_count", 1),
        ("read_miss_latency_seconds_count", 0),
    ] {
        assert!(
            metrics.contains(&format!("\ntierline_hybrid_aggr_{name}{{aggr=\"tank\"}} {value}\n")),
            "{name} in {metrics}"
        );
    }
    let table = site.run("stats show -p hybrid_aggr -i 0.1 -n 1");
    assert_eq!(
        table.lines().last().unwrap().split_whitespace().take(5).collect::<Vec<_>>(),
        ["tank", "2", "0", "2", "0"]
    );
    assert!(
        site.run("stats show -p hybrid_aggr -i 0.1 -n 1 --json").contains("\"ssd_blocks_write_cached\":2,")
    );
}

#[test]
fn management_is_for_the_daemon_s_user_and_on_the_network_needs_a_token() {
    let site = Site::started();
    assert!(get(site.status().node.http, "/api/v1/status").starts_with("HTTP/1.1 401"));
    let mode = |path: std::path::PathBuf| path.metadata().unwrap().permissions().mode() & 0o777;
    let state = site.state_dir();
    assert_eq!((mode(state.join("control.sock")), mode(state)), (0o600, 0o700));
}
