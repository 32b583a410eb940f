//! Stopping, killing and starting the daemon, and devices that move or are missing.

use rustix::process::Signal;
use tierline::api::types::PoolState;
use tierline_reactor::uring::available_cores;

use crate::harness::{MIB, Site, eventually, get};

fn written_site() -> Site {
    let site = Site::exporting(256 * MIB);
    site.host().write(512, &[9; 1024]).unwrap();
    site
}

#[track_caller]
fn assert_intact(site: &Site) {
    assert_eq!(site.host().read(512, 1024).unwrap().bytes(), [9; 1024]);
}

#[test]
fn writes_acknowledged_before_a_signal_survive_it_on_any_core_count() {
    let mut site = Site::exporting(256 * MIB);
    let one_core = format!("--cores {}", available_cores()[0]);
    let identity = (site.host().namespace.nguid, site.host().controller.serial);
    for (round, (signal, flags)) in (1..).zip([
        (Signal::KILL, &*one_core),
        (Signal::TERM, ""),
        (Signal::KILL, ""),
        (Signal::TERM, &one_core),
    ]) {
        let offset = |index: u64| index * 7919 % 40_000 * 4608;
        let (mut host, (progress, enough)) = (site.host(), std::sync::mpsc::channel());
        let writer = std::thread::spawn(move || {
            (0..40_000)
                .take_while(|index| host.write(offset(*index), &[round; 4608]).is_ok())
                .inspect(|_| _ = progress.send(()))
                .count()
        });
        assert_eq!(enough.iter().take(200).count(), 200);
        assert_eq!(site.signal(signal).success(), signal == Signal::TERM, "{}", site.log());
        let acknowledged = writer.join().unwrap() as u64;

        site.start(flags);
        let mut host = site.host();
        assert!(
            (0..acknowledged).all(|index| host.read(offset(index), 4608).unwrap().bytes() == [round; 4608])
        );
        assert_eq!((host.namespace.nguid, host.controller.serial), identity);
    }
}

#[test]
fn second_daemon_is_refused_the_state_directory_and_the_devices() {
    let (first, second) = (written_site(), Site::started());
    first.refuses("serve --nvme 127.0.0.1:0 --http 127.0.0.1:0", "another tierline is running");
    let [hdd, ssd] = ["hdd", "ssd"].map(|name| first.path(name).display().to_string());
    second.refuses(&format!("pool open {hdd} {ssd}"), "is in use");
    second.refuses(&format!("pool create other --hdd {hdd} --force --discard-dirty-data"), "is in use");
    assert_intact(&first);
}

#[test]
fn devices_are_found_by_label_after_they_swap_and_move() {
    let mut site = written_site();
    site.signal(Signal::KILL);
    for (from, to) in [("hdd", "elsewhere"), ("ssd", "hdd")] {
        std::fs::rename(site.path(from), site.path(to)).unwrap();
    }
    site.start("");
    assert_intact(&site);
    assert!(site.status().pools[0].hdd[0].ends_with("/elsewhere"));
}

#[test]
fn pool_names_its_missing_device_and_opens_when_that_appears() {
    let mut site = written_site();
    site.signal(Signal::KILL);
    std::fs::create_dir(site.path("away")).unwrap();
    std::fs::rename(site.path("ssd"), site.path("away/ssd")).unwrap();
    site.start("");
    let status = site.status();
    assert_eq!(status.pools[0].state, PoolState::Unavailable);
    assert_eq!(
        status.pools[0].notes,
        [format!("these devices of the pool are missing: {}", site.path("ssd").display())]
    );
    assert!(get(status.node.http, "/metrics").contains("tierline_pool_online{aggr=\"tank\"} 0"));
    site.refuses("pool create tank --hdd malloc:64M", "exists already");

    std::fs::rename(site.path("away/ssd"), site.path("ssd")).unwrap();
    eventually(|| (site.status().pools[0].state == PoolState::Online).then_some(()));
    assert_intact(&site);
}

#[test]
fn devices_alone_bring_volumes_and_exports_to_another_node() {
    let (mut first, second) = (written_site(), Site::started());
    first.signal(Signal::KILL);
    second.run(&format!("pool open {} {}", first.path("ssd").display(), first.path("hdd").display()));
    assert_intact(&second);
}

#[test]
fn pool_in_memory_is_forgotten_with_the_daemon() {
    let mut site = Site::started();
    assert!(
        site.run("pool create tank --hdd hdd-model:malloc:64MiB --cache malloc:32MiB")
            .contains("lost when the daemon stops")
    );
    assert!(site.signal(Signal::TERM).success());
    site.start("");
    assert!(site.status().pools.is_empty());
}
