//! What only the SPDK runtime has: bdevs, its NVMe driver and its RPC socket.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::Signal;
use serde_json::{Value, json};
use tierline::api::types::PoolState;
use tierline::runtime::spdk::rpc::Rpc;
use tierline_nvme::command::opcode;
use tierline_reactor::Payload;

use crate::harness::{MIB, Site, eventually};

fn try_rpc(socket: &Path, method: &str, params: Value) -> Option<Value> {
    let folder = std::fs::File::open(socket.parent()?).ok()?;
    let rpc =
        Rpc { socket: Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(socket.file_name()?) };
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(rpc.call(method, params))
        .ok()
}

const OUR_TARGET: &str = "tierline";
const SPDK_TARGET: &str = "spdk";

fn rpc(site: &Site, method: &str, params: Value) -> Value {
    try_rpc(&site.state_dir().join("spdk.sock"), method, params)
        .unwrap_or_else(|| panic!("{method}: {}", site.log()))
}

fn malloc(name: &str, mebibytes: u64) -> Value {
    json!({ "method": "bdev_malloc_create", "params": { "name": name, "block_size": 512, "num_blocks": mebibytes * 2048 } })
}

/// Starts the SPDK runtime with these calls in its JSON config, and these lines in its `[spdk]` table.
fn start(site: &mut Site, target: &str, calls: &[Value], settings: &str) {
    std::fs::write(
        site.path("bdevs.json"),
        json!({ "subsystems": [{ "subsystem": "bdev", "config": calls }] }).to_string(),
    )
    .unwrap();
    std::fs::write(
        site.path("spdk.toml"),
        format!(
            "outage_timeout = \"1s\"\n[spdk]\nhugepages = false\njson_config = \"bdevs.json\"\n{settings}"
        ),
    )
    .unwrap();
    site.start(&format!("--runtime spdk --nvme-target {target} --config spdk.toml"));
}

fn on_malloc_bdevs(target: &str, more: &[Value]) -> Site {
    let mut site = Site::new();
    start(&mut site, target, &[more, &[malloc("hdd", 128), malloc("ssd", 48)]].concat(), "");
    site.export("--hdd spdk:hdd --cache spdk:ssd");
    site
}

#[test]
fn pool_killed_on_one_runtime_opens_on_the_other_with_its_data_identities_and_cache() {
    let mut site = Site::new();
    site.sparse("hdd", 256 * MIB);
    site.sparse("ssd", 64 * MIB);
    site.start("--runtime uring");
    site.export("--hdd hdd --cache ssd");
    let identity = |site: &Site| {
        let host = site.host();
        (host.namespace.nguid, host.controller.serial, host.controller.model, host.controller.nqn)
    };
    let first = identity(&site);
    for (round, next) in [(1, "spdk"), (2, "uring")] {
        let (mut host, offset) = (site.host(), |index: u64| index * 37 % 200 * 38 * 4096);
        for index in (0..200).chain(0..200) {
            host.write(offset(index), &[round; 8192]).unwrap();
        }
        site.signal(Signal::KILL);
        site.start(&format!("--runtime {next}"));

        let mut host = site.host();
        assert!((0..200).all(|index| host.read(offset(index), 8192).unwrap().bytes() == [round; 8192]));
        assert!(identity(&site) == first);
        assert_eq!(site.status().pools[0].stats.read_ops_replaced, 200);
    }
}

#[test]
fn rpc_socket_shows_our_bdevs_and_threads_and_the_options_that_keep_data_safe() {
    let no_flush = json!({ "method": "bdev_nvme_set_options", "params": { "enable_flush": false } });
    let site = on_malloc_bdevs(SPDK_TARGET, &[no_flush]);
    assert_eq!(site.state_dir().join("spdk.sock").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(
        rpc(&site, "bdev_get_bdevs", json!({ "name": "tank/db" }))[0]["uuid"],
        site.status().volumes[0].uuid.to_string()
    );
    assert!(rpc(&site, "thread_get_stats", Value::Null).to_string().contains("tierline_"));
    let config = rpc(&site, "framework_get_config", json!({ "name": "bdev" })).to_string();
    assert!(
        config.contains("\"enable_flush\":true") && config.contains("\"bdev_auto_examine\":false"),
        "{config}"
    );
    assert_eq!(rpc(&site, "framework_get_pci_devices", Value::Null), json!([]));
    assert!(site.log().contains("SPDK runs without hugepages"));

    site.refuses("pool create other --hdd spdk:hdd", "spdk:hdd is in use");
    site.refuses("pool create other --hdd spdk:tank/db", "spdk:tank/db is in use");
    site.refuses("pool create other --hdd spdk:absent", "there is no bdev \"absent\"");
}

#[test]
fn io_waits_its_turn_when_spdk_runs_out_of_requests() {
    let site = on_malloc_bdevs(
        SPDK_TARGET,
        &[
            json!({ "method": "bdev_set_options", "params": { "bdev_io_pool_size": 64, "bdev_io_cache_size": 2 } }),
        ],
    );
    let report =
        site.bench("--erase --span 64MiB --block-size 66048 --depth 128 --read-percent 50 --requests 3000");
    assert!(report["reads_verified"].as_u64().unwrap() > 1000);
    assert_eq!(site.status().pools[0].stats.device_errors, 0);
}

#[test]
fn removing_a_bdev_under_load_gives_errors_and_an_event() {
    for (bdev, target) in [("ssd", OUR_TARGET), ("hdd", SPDK_TARGET)] {
        let mut site = on_malloc_bdevs(target, &[]);
        let (mut host, (progress, going)) = (site.host(), std::sync::mpsc::channel());
        let load = std::thread::spawn(move || {
            let mut failures = 0;
            for request in 0u64.. {
                if request >= 32 {
                    failures += u32::from(host.wait().unwrap().succeeded().is_err());
                    let _ = progress.send(());
                }
                let command = host.command(
                    [opcode::READ, opcode::WRITE][request as usize % 2],
                    request / 2 * 7919 % 20_000 * 4096,
                    4096,
                );
                host.queues[0].submit(command, Payload::copy_of(0, &[1; 4096]), 0);
                if failures >= 100 {
                    return;
                }
            }
        });
        going.iter().take(2000).count();
        rpc(&site, "bdev_malloc_delete", json!({ "name": bdev }));
        eventually(|| load.is_finished().then_some(()));
        load.join().unwrap();

        let pool = site.status().pools.remove(0);
        assert_eq!(
            (pool.state, &*pool.notes[0]),
            (PoolState::Failed, &*format!("these devices were removed: spdk:{bdev}"))
        );
        assert!(site.log().contains(&format!("the device \"spdk:{bdev}\" was removed")));
        assert_eq!(site.signal(Signal::TERM).code(), Some(1), "{}", site.log());
    }
}

#[test]
fn bdevs_are_found_by_label_under_new_names() {
    let mut site = Site::new();
    let aio = |site: &Site, name: &str, file: &str| json!({ "method": "bdev_aio_create", "params": { "name": name, "filename": site.path(file), "block_size": 4096 } });
    site.sparse("hdd", 128 * MIB);
    site.sparse("ssd", 48 * MIB);
    let (before, after) =
        ([aio(&site, "a", "hdd"), aio(&site, "b", "ssd")], [aio(&site, "c", "hdd"), aio(&site, "a", "ssd")]);
    start(&mut site, OUR_TARGET, &before, "");
    site.export("--hdd spdk:a --cache spdk:b");
    site.host().write(512, &[9; 512]).unwrap();
    assert!(site.signal(Signal::TERM).success(), "{}", site.log());

    start(&mut site, OUR_TARGET, &after, "");
    assert_eq!(site.host().read(512, 512).unwrap().bytes(), [9; 512]);
    assert_eq!(site.status().pools[0].hdd, ["spdk:c"]);
}

struct Killed(Child);

impl Drop for Killed {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn cache_runs_on_spdk_s_nvme_driver_attached_to_a_second_target() {
    let (mut site, nqn) = (Site::new(), "nqn.2026-12.io.tierline:shelf");
    let (socket, core) = (site.path("shelf.sock"), tierline_reactor::uring::available_cores().pop().unwrap());
    let mut shelf = Command::new("nvmf_tgt");
    shelf
        .args([
            "--no-huge",
            "--no-pci",
            "--disable-cpumask-locks",
            "--num-trace-entries",
            "0",
            "-s",
            "1024",
            "-m",
            &format!("[{core}]"),
            "-r",
        ])
        .arg(&socket);
    let Ok(shelf) = shelf.stdout(Stdio::null()).stderr(Stdio::null()).spawn().map(Killed) else {
        return writeln!(std::io::stderr(), "skipped: nvmf_tgt is not on PATH").unwrap();
    };
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let address =
        json!({ "trtype": "TCP", "adrfam": "IPv4", "traddr": "127.0.0.1", "trsvcid": port.to_string() });
    for (method, params) in [
        ("bdev_malloc_create", malloc("flash", 48)["params"].take()),
        ("nvmf_create_transport", json!({ "trtype": "TCP" })),
        ("nvmf_create_subsystem", json!({ "nqn": nqn, "allow_any_host": true })),
        ("nvmf_subsystem_add_ns", json!({ "nqn": nqn, "namespace": { "bdev_name": "flash" } })),
        ("nvmf_subsystem_add_listener", json!({ "nqn": nqn, "listen_address": address })),
    ] {
        eventually(|| try_rpc(&socket, method, params.clone()));
    }

    let settings =
        format!("[[spdk.nvme]]\nname = \"shelf\"\naddress = \"127.0.0.1:{port}\"\nnqn = \"{nqn}\"\n");
    site.sparse("hdd", 256 * MIB);
    start(&mut site, OUR_TARGET, &[], &settings);
    site.export("--hdd hdd --cache spdk:shelfn1");
    let report = site.bench("--erase --span 2MiB --block-size 5120 --read-percent 50 --requests 1500");
    assert!(
        report["reads_verified"].as_u64().unwrap() > 500
            && site.status().pools[0].stats.read_ops_replaced > 100
    );
    site.host().write(64 * MIB, &[9; 512]).unwrap();

    site.signal(Signal::KILL);
    start(&mut site, OUR_TARGET, &[], &settings);
    let mut host = site.host();
    assert_eq!(host.read(64 * MIB, 512).unwrap().bytes(), [9; 512]);

    drop(shelf);
    assert!(host.write(0, &[1; 4096]).unwrap_err().downcast_ref::<tierline_nvme::Status>().is_some());
    eventually(|| site.log().contains("the device \"spdk:shelfn1\" was removed").then_some(()));
}
