//! Whether the kernel, the limits and the memory suit the daemon.

use std::path::Path;

use bytesize::ByteSize;
use rustix::fs::{Access, access};
use rustix::process::{Resource, getrlimit};
use tierline_config::{Runtime, Settings};
use tierline_reactor::uring;

use super::Finding;
use tierline_system::choices;
use tierline_system::machine;

/// For the most connections that it takes, and its devices.
const FILES_WANTED: u64 = 16_384;
pub const IO_URING_REMEDY: &str = "use Linux 5.13 or later, set the sysctl kernel.io_uring_disabled to 0, and give a container \
                                   a seccomp profile that allows io_uring_setup, io_uring_enter and io_uring_register";

/// A daemon that is running has taken its memory already.
pub fn check(settings: &Settings, is_running: bool, has_spdk: bool) -> Vec<Finding> {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let kernel = match uring::check() {
        Ok(()) => Finding::ok("kernel", format!("Linux {release}, with io_uring")),
        Err(error) => {
            Finding::ok("kernel", format!("Linux {release}, without io_uring ({error}), so I/O is slower"))
                .warning(IO_URING_REMEDY)
        }
    };
    let files = match getrlimit(Resource::Nofile).maximum {
        Some(limit) if limit < FILES_WANTED => {
            Finding::ok("open files", format!("at most {limit}, which limits the hosts"))
                .warning(format!("raise the hard limit to {FILES_WANTED}, as by LimitNOFILE in its unit"))
        }
        limit => {
            Finding::ok("open files", limit.map_or("no limit".into(), |limit| format!("at most {limit}")))
        }
    };
    let cores = choices::cores(settings);
    let core_count = cores.as_ref().map_or(1, Vec::len);
    let cores = match cores {
        Ok(cores) => Finding::ok("cores", format!("a reactor on each of {cores:?}")),
        Err(error) => Finding::ok("cores", error.to_string()).problem("change `cores`"),
    };
    let available = machine::memory_available().unwrap_or(0);
    let memory = match choices::memory_cache(settings, false) {
        Err(error) if !is_running => Finding::ok("memory", error.to_string()).problem("lower `memory_cache`"),
        // At 16 bytes for each 4 KiB.
        _ => Finding::ok(
            "memory",
            format!("{} is free, enough for {} of SSD cache", ByteSize(available), ByteSize(available * 256)),
        ),
    };
    [kernel, files, cores, memory]
        .into_iter()
        .chain(for_spdk(settings, core_count, is_running, has_spdk))
        .collect()
}

fn for_spdk(settings: &Settings, cores: usize, is_running: bool, has_spdk: bool) -> Vec<Finding> {
    if settings.runtime != Some(Runtime::Spdk) {
        return vec![Finding::ok("hugepages", "the uring runtime needs none")];
    } else if !has_spdk {
        let remedy = "install SPDK and build again, or use the runtime uring";
        return vec![Finding::ok("runtime", "this build has no SPDK").problem(remedy)];
    }
    let spdk = settings.spdk.clone().unwrap_or_default();
    let (needed, free) = (spdk.memory_bytes(cores), machine::free_hugepage_bytes().unwrap_or(0));
    let hugepages =
        Finding::ok("hugepages", format!("{} are free, and SPDK takes {}", ByteSize(free), ByteSize(needed)));
    let pages = needed.div_ceil(machine::hugepage_bytes().unwrap_or(2 << 20));
    let remedy = format!("run `sysctl vm.nr_hugepages={pages}`, and mount hugetlbfs at /dev/hugepages");
    let hugepages = match spdk.hugepages {
        _ if free >= needed || is_running => hugepages,
        Some(true) => hugepages.problem(remedy),
        _ => hugepages.warning(remedy),
    };
    let locked = getrlimit(Resource::Memlock).current.filter(|limit| *limit < needed).map(|limit| {
        Finding::ok(
            "locked memory",
            format!("at most {}, which is too little for PCIe and RDMA", ByteSize(limit)),
        )
        .warning("set LimitMEMLOCK=infinity in its unit, or `ulimit -l unlimited`")
    });
    [hugepages].into_iter().chain(locked).collect()
}

/// What a daemon would meet if this user started it now.
pub fn check_start(settings: &Settings, state_dir: &Path) -> Vec<Finding> {
    let nearest = state_dir.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    let mut findings = vec![match access(nearest, Access::WRITE_OK | Access::EXEC_OK) {
        Ok(()) => Finding::ok("daemon", format!("none is running in {}", state_dir.display())),
        Err(error) => Finding::ok("daemon", format!("cannot use {}: {error}", state_dir.display()))
            .problem("run this as root or as the daemon's user, or pass --state-dir"),
    }];
    let hosts = choices::addresses(settings).into_iter().flatten().map(|(_, address)| address);
    for address in hosts.chain(choices::http(settings)).chain(settings.peer.iter().map(|address| address.0)) {
        if let Err(error) = std::net::TcpListener::bind(address) {
            let remedy = "stop what has the port, such as another target, or choose another address";
            findings.push(
                Finding::ok("listener", format!("cannot listen on {address}: {error}")).problem(remedy),
            );
        }
    }
    findings
}
