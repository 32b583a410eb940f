//! What the kernel says of this machine.

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

fn memory_figure(name: &str) -> Option<u64> {
    let figures = std::fs::read_to_string("/proc/meminfo").ok()?;
    figures.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

pub fn hugepage_bytes() -> Option<u64> {
    Some(memory_figure("Hugepagesize:")? * 1024)
}

pub fn free_hugepage_bytes() -> Option<u64> {
    Some(memory_figure("HugePages_Free:")? * hugepage_bytes()?)
}

/// The RAM that the machine, and this process's control group, still have.
pub fn memory_available() -> Option<u64> {
    let read = |path: &str| std::fs::read_to_string(path).ok();
    let machine = memory_figure("MemAvailable:")? * 1024;
    let group = read("/proc/self/cgroup").and_then(|groups| {
        let group = groups.lines().find_map(|line| line.strip_prefix("0::"))?;
        read(&format!("/sys/fs/cgroup{group}/memory.max"))?.trim().parse().ok()
    });
    Some(machine.min(group.unwrap_or(u64::MAX)))
}
