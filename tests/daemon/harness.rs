use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tierline::api::types::Status;
use tierline_perf::host::{Host, Target};
use tierline_reactor::uring::available_cores;
pub use tierline_testbed::NQN;
use tierline_testbed::iscsi::Initiator;
use tierline_testbed::nvme::{Link, queues_over};
use tierline_testbed::tcp;

pub const MIB: u64 = 1 << 20;

/// `uring`, `spdk`, or `spdk-target` for that runtime with SPDK's NVMe target.
fn runtime() -> String {
    std::env::var("RUNTIME").unwrap_or_else(|_| "uring".into())
}

pub fn has_spdk_target() -> bool {
    runtime() == "spdk-target"
}

/// Waits for something that must happen, however slow the machine is.
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(began.elapsed() < Duration::from_secs(60), "it never happened");
        // Most attempts start a process, so a long wait makes fewer.
        std::thread::sleep(
            (began.elapsed() / 8).clamp(Duration::from_millis(20), Duration::from_millis(250)),
        );
    }
}

/// A folder with a state directory and device files, and the daemon that uses it.
pub struct Site {
    folder: tempfile::TempDir,
    daemon: Option<Child>,
}

impl Site {
    pub fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), daemon: None }
    }

    pub fn started() -> Self {
        let mut site = Self::new();
        site.start("");
        site
    }

    /// With the pool `tank` on the files `hdd` and `ssd`, and its volume `db` exported as [`NQN`].
    pub fn exporting(hdd_bytes: u64) -> Self {
        let site = Self::started();
        site.sparse("hdd", hdd_bytes);
        site.sparse("ssd", 64 * MIB);
        site.export("--hdd hdd --cache ssd");
        site
    }

    pub fn export(&self, devices: &str) {
        self.run(&format!("pool create tank {devices}"));
        self.run("volume create tank/db --size 1GiB");
        self.run("export create tank/db --any-host");
    }

    /// Its name is longer than a socket's path may be.
    pub fn state_dir(&self) -> PathBuf {
        self.path(&"state".repeat(25))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn sparse(&self, name: &str, size: u64) {
        std::fs::File::create(self.path(name)).unwrap().set_len(size).unwrap();
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tierline"));
        command.args(words.split_whitespace()).env("TIERLINE_STATE_DIR", self.state_dir());
        command.current_dir(self.folder.path()).stdin(Stdio::null());
        command
    }

    pub fn start(&mut self, flags: &str) {
        let log = || std::fs::File::options().append(true).create(true).open(self.path("log")).unwrap();
        let mut serve =
            self.command(&format!("serve --nvme 127.0.0.1:0 --iscsi 127.0.0.1:0 --http 127.0.0.1:0 {flags}"));
        if !flags.contains("--memory-cache") {
            serve.args(["--memory-cache", "8MiB"]);
        }
        if !flags.contains("--runtime") {
            serve.args(["--runtime", runtime().trim_end_matches("-target")]);
            serve.args(["--nvme-target", "spdk"].into_iter().filter(|_| has_spdk_target()));
        }
        if let Some(count) =
            std::env::var("CORES").ok().filter(|_| !flags.contains("--cores") && !flags.contains("t.toml"))
        {
            let cores =
                available_cores().into_iter().take(count.parse().unwrap()).map(|core| core.to_string());
            serve.args(["--cores", &cores.collect::<Vec<_>>().join(",")]);
        }
        // A test may put stand-ins for programs there.
        let path = std::env::var("PATH").unwrap_or_default();
        serve.env("PATH", format!("{}:{path}", self.path("bin").display()));
        self.daemon = Some(serve.stdout(log()).stderr(log()).spawn().unwrap());
        eventually(|| {
            assert!(self.daemon.as_mut().unwrap().try_wait().unwrap().is_none(), "{}", self.log());
            serde_json::from_slice::<Status>(&self.output("status --json").stdout)
                .ok()
                .filter(|status| status.ready)
        });
    }

    pub fn signal(&mut self, signal: Signal) -> ExitStatus {
        let mut daemon = self.daemon.take().unwrap();
        kill_process(Pid::from_child(&daemon), signal).unwrap();
        eventually(|| daemon.try_wait().unwrap())
    }

    pub fn daemon_id(&self) -> u32 {
        self.daemon.as_ref().unwrap().id()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub fn output(&self, words: &str) -> Output {
        self.command(words).output().unwrap()
    }

    /// Returns standard output.
    pub fn run(&self, words: &str) -> String {
        let output = self.output(words);
        assert!(
            output.status.success(),
            "{words}: {}\n{}",
            String::from_utf8_lossy(&output.stderr),
            self.log()
        );
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn refuses(&self, words: &str, reason: &str) {
        let output = self.output(words);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && message.contains(reason), "{words}: {message}");
    }

    pub fn status(&self) -> Status {
        serde_json::from_str(&self.run("status --json")).unwrap()
    }

    /// Returns `/metrics`, having checked that docs/metrics.md has every name, after any prefix that a heading gives.
    pub fn documented_metrics(&self) -> String {
        let (metrics, documented) =
            (get(self.status().node.http, "/metrics"), include_str!("../../docs/metrics.md"));
        for name in
            metrics.lines().filter_map(|line| line.strip_prefix("# TYPE tierline_")?.split(' ').next())
        {
            let prefixes =
                ["hybrid_aggr_", "remote_cache_", "origin_", "ext_cache_obj_", "readio_", "writeio_"];
            let rest = prefixes.iter().fold(name, |name, prefix| name.trim_start_matches(prefix));
            assert!(documented.contains(&format!("`{rest}`")), "{name} is not in docs/metrics.md");
        }
        metrics
    }

    pub fn target(&self) -> Target {
        Target::new(self.status().node.nvme[0], NQN)
    }

    pub fn host(&self) -> Host {
        Host::connect(&self.target()).unwrap()
    }

    /// An admin queue and an I/O queue.
    pub fn queues(&self, host_id: u8) -> (Link<TcpStream>, Link<TcpStream>) {
        let address = self.target().address;
        queues_over(|| tcp(address), Default::default(), host_id)
    }

    /// It has yet to log in.
    pub fn initiator(&self, isid: u64) -> Initiator<TcpStream> {
        Initiator::new(tcp(self.status().node.iscsi[0]), isid)
    }

    /// Waits until the log has `text` this many times.
    pub fn logs(&self, text: &str, times: usize) {
        eventually(|| (self.log().matches(text).count() == times).then_some(()));
    }

    pub fn bench(&self, flags: &str) -> serde_json::Value {
        serde_json::from_str(
            &self.run(&format!("bench --json --nvme {} --nqn {NQN} {flags}", self.target().address)),
        )
        .unwrap()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if self.daemon.is_some() {
            self.signal(Signal::KILL);
        }
    }
}

/// The whole response.
pub fn get(address: SocketAddr, path: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}
