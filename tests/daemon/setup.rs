//! Getting a daemon going, and the commands that help an administrator not to slip.

use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;

use rustix::process::Signal;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::harness::{MIB, Site};

/// As Docker does, for this thread and the processes that it starts.
fn forbid_io_uring() {
    const IO_URING_SETUP: i64 = 425;
    let (rules, architecture) =
        ([(IO_URING_SETUP, Vec::new())].into(), std::env::consts::ARCH.try_into().unwrap());
    let filter =
        SeccompFilter::new(rules, SeccompAction::Allow, SeccompAction::Errno(1), architecture).unwrap();
    seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
}

#[test]
fn daemon_without_io_uring_says_so_and_loses_nothing() {
    let test = || {
        forbid_io_uring();
        let mut site = Site::exporting(256 * MIB);
        assert!(site.run("status").contains("warning: io_uring is not available"));
        assert!(
            site.run("doctor").contains("seccomp profile") && site.run("events").contains("node.warning")
        );
        site.bench("--span 64MiB --prefill --read-percent 50 --requests 4000 --queues 2");
        site.host().write(MIB, &[7; 8192]).unwrap();
        site.host().deallocate(MIB, 4096).unwrap();
        for signal in [Signal::KILL, Signal::TERM] {
            assert_eq!(site.signal(signal).success(), signal == Signal::TERM);
            site.start("");
            assert_eq!(site.host().read(MIB, 8192).unwrap().bytes(), [[0; 4096], [7; 4096]].concat());
        }
    };
    std::thread::spawn(test).join().unwrap();
}

#[test]
fn supervisor_is_told_when_the_pools_are_served_and_when_the_daemon_stops() {
    let mut site = Site::exporting(256 * MIB);
    site.signal(Signal::TERM);
    let supervisor = UnixDatagram::bind(site.path("notify")).unwrap();
    supervisor.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let mut serve = site.command("serve --nvme 127.0.0.1:0 --http 127.0.0.1:0");
    let mut daemon = serve.env("NOTIFY_SOCKET", site.path("notify")).stderr(Stdio::null()).spawn().unwrap();
    let (mut ready, mut stopping) = ([0; 7], [0; 10]);
    let _ = supervisor.recv(&mut ready);
    let status = site.status();
    rustix::process::kill_process(rustix::process::Pid::from_child(&daemon), Signal::TERM).unwrap();
    let _ = supervisor.recv(&mut stopping);
    assert!(daemon.wait().unwrap().success() && status.ready && status.exports.len() == 1);
    assert_eq!((&ready, &stopping), (b"READY=1", b"STOPPING=1"));
}

#[test]
fn dry_run_says_what_would_be_destroyed_or_why_it_would_be_refused_and_changes_nothing() {
    let site = Site::exporting(256 * MIB);
    site.host().write(0, &[1; 4096]).unwrap();
    site.run("snapshot create tank/db@old");
    site.sparse("used", 136 * MIB);
    site.run("pool create old --hdd used");
    site.run("pool release old");
    site.refuses("volume delete tank/db --snapshots --dry-run", "delete that export first");
    site.run("export delete tank/db");
    let (events, labels) = (site.run("events"), std::fs::read(site.path("used")).unwrap());
    for (command, effect) in [
        (
            "volume delete tank/db --snapshots",
            "delete the volume tank/db, which holds 4.0 KiB\n  delete the snapshot tank/db@old",
        ),
        ("snapshot delete tank/db@old", "delete the snapshot tank/db@old"),
        ("snapshot rollback tank/db@old", "lose what was written"),
        ("pool destroy tank --force", "destroy the pool tank\n  delete the volume tank/db"),
    ] {
        assert!(site.run(&format!("{command} --dry-run --yes")).contains(effect), "{command}");
        site.refuses(command, "Pass --yes");
    }
    for command in [
        "pool create new --hdd",
        "pool grow tank --hdd",
        "cache add tank",
        "device replace tank ssd",
        "node-cache add",
        "shared-ssd create fast",
    ] {
        site.refuses(&format!("{command} used --dry-run"), "pass --force");
        assert!(
            site.run(&format!("{command} used --force --dry-run"))
                .contains("136.0 MiB, which holds part of the pool \"old\"")
        );
    }
    assert!(site.run("events") == events && std::fs::read(site.path("used")).unwrap() == labels);

    let at_terminal = |command: &str, answer: &str| {
        let keyboard = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
        let terminal = unlockpt(&keyboard)
            .and_then(|()| ioctl_tiocgptpeer(&keyboard, OpenptFlags::RDWR | OpenptFlags::NOCTTY));
        let mut keyboard = std::fs::File::from(keyboard);
        writeln!(keyboard, "{answer}").unwrap();
        let output = site.command(command).stdin(terminal.unwrap()).output().unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains("Go on? [y/N]"));
        output.status.success()
    };
    for command in ["pool create new --hdd used --force", "snapshot delete tank/db@old"] {
        assert_eq!([at_terminal(command, ""), at_terminal(command, "Y")], [false, true]);
    }
}

#[test]
fn doctor_says_how_to_mend_what_it_finds() {
    let mut site = Site::new();
    let findings = |site: &Site, words: &str| {
        let output = site.command(&format!("doctor {words}")).output().unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap())
    };
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let config = format!(
        "nvme = '{}'\nhttp = '127.0.0.1:0'\ncores = '1000'\nmemory_cache = '1PiB'",
        taken.local_addr().unwrap()
    );
    std::fs::write(site.path("bad.toml"), config).unwrap();
    std::fs::write(site.path("good.toml"), "").unwrap();
    site.sparse("tiny", MIB);
    let (is_fine, text) = findings(&site, "tiny absent . --config bad.toml");
    assert!(!is_fine && text.lines().filter(|line| line.starts_with("problem")).count() == 6, "{text}");
    assert_eq!(
        text.matches("to mend it").count(),
        text.lines().filter(|line| !line.starts_with(['o', ' '])).count()
    );
    site.start("");
    ["a", "b"].iter().for_each(|name| site.sparse(name, 64 * MIB));
    site.run("pool create tank --hdd a b");
    site.run("device fail tank b");
    let (is_fine, text) = findings(&site, "a --config good.toml");
    assert!(
        is_fine && text.contains("in the pool tank") && text.contains("run `tierline device replace`"),
        "{text}"
    );
}

#[test]
fn completions_and_man_pages_cover_the_commands() {
    let site = Site::new();
    for shell in ["bash", "zsh", "fish"] {
        assert!(site.run(&format!("generate completions {shell}")).contains("cache-size-max"));
    }
    site.run("generate man pages");
    let page = std::fs::read_to_string(site.path("pages/tierline-volume-create.1")).unwrap();
    assert!(page.contains("\\-\\-origin") && page.contains("tierline volume create tank/db"));
}
