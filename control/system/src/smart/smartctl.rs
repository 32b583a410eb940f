//! Running `smartctl`.
//!
//! SMART commands need `CAP_SYS_RAWIO`, and `CAP_SYS_ADMIN` for NVMe, which a daemon on the network should not have.
//! So under systemd it asks a helper with those, over a socket. The helper takes nothing but a disk's name.

use std::io::{BufRead, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use serde_json::json;

use super::report::EXIT_ASLEEP;

/// Names the helper's socket.
const SOCKET_VARIABLE: &str = "TIERLINE_SMART_SOCKET";
const TIMEOUT: Duration = Duration::from_secs(30);
const OUTPUT_BYTES_MAX: u64 = 1 << 20;
const NAME_BYTES_MAX: u64 = 64;

/// Returns smartctl's JSON, or why there is none.
pub fn ask(device: &Path) -> Result<Vec<u8>, String> {
    match std::env::var_os(SOCKET_VARIABLE) {
        Some(socket) => ask_helper(Path::new(&socket), device),
        None => run(device),
    }
}

fn ask_helper(socket: &Path, device: &Path) -> Result<Vec<u8>, String> {
    let device = device.canonicalize().map_err(|error| error.to_string())?;
    let name = device.strip_prefix("/dev").map_err(|_| "it is not in /dev")?;
    let stream = UnixStream::connect(socket)
        .and_then(|mut stream| writeln!(stream, "{}", name.display()).map(|()| stream))
        .map_err(|error| {
            format!("cannot reach {} ({error}); start tierline-smart.socket", socket.display())
        })?;
    read_output(&stream)
}

/// The helper's side: reads a name such as `sda` from standard input, and prints that disk's report.
pub fn serve_helper() -> Result<()> {
    let mut name = String::new();
    std::io::stdin().lock().take(NAME_BYTES_MAX).read_line(&mut name)?;
    let report = || {
        let name = name.trim_end();
        let is_plain =
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        ensure!(
            is_plain && Path::new("/sys/class/block").join(name).exists(),
            "{name:?} is not a block device"
        );
        run(&Path::new("/dev").join(name)).map_err(|error| anyhow!(error))
    };
    let output = report().unwrap_or_else(|error| {
        json!({ "smartctl": { "messages": [{ "string": error.to_string() }] } }).to_string().into_bytes()
    });
    Ok(std::io::stdout().write_all(&output)?)
}

fn run(device: &Path) -> Result<Vec<u8>, String> {
    // Unlike a pipe, a socket can be read with a timeout.
    let (ours, theirs) = UnixStream::pair().map_err(|error| error.to_string())?;
    // Only root's PATH has /usr/sbin.
    let child = spawn("smartctl", device, &theirs).or_else(|error| match error.kind() {
        ErrorKind::NotFound => spawn("/usr/sbin/smartctl", device, &theirs),
        _ => Err(error),
    });
    drop(theirs);
    let mut child = child.map_err(|error| match error.kind() {
        ErrorKind::NotFound => "smartctl is not installed; install smartmontools".into(),
        _ => format!("cannot run smartctl: {error}"),
    })?;
    let output = read_output(&ours);
    let _ = child.kill();
    // One that is stuck in the kernel does not end until the disk answers.
    std::thread::spawn(move || child.wait());
    output
}

fn spawn(program: &str, device: &Path, output: &UnixStream) -> std::io::Result<Child> {
    Command::new(program)
        .args(["--json=c", "--info", "--health", "--attributes", "--log=ssd"])
        .arg(format!("--nocheck=standby,{EXIT_ASLEEP}"))
        .arg(std::path::absolute(device)?)
        .stdin(Stdio::null())
        .stdout(OwnedFd::from(output.try_clone()?))
        .stderr(Stdio::null())
        .spawn()
}

fn read_output(stream: &UnixStream) -> Result<Vec<u8>, String> {
    let mut output = Vec::new();
    let read = stream
        .set_read_timeout(Some(TIMEOUT))
        .and_then(|()| stream.take(OUTPUT_BYTES_MAX).read_to_end(&mut output));
    read.map(|_| output).map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => format!("smartctl did not answer in {} s", TIMEOUT.as_secs()),
        _ => format!("cannot read smartctl's report: {error}"),
    })
}
