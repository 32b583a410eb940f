//! Fetching a pool's key from where the settings say.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process_group};
use tierline_config::{KeySource, read_key};
use tierline_policies::access::Secret;

const COMMAND_TIME_MAX: Duration = Duration::from_secs(20);
const EXIT_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// It blocks. No error quotes a command's arguments or output.
pub fn fetch(source: &KeySource) -> Result<Secret> {
    let key = match source {
        KeySource::File(path) => from_file(path),
        KeySource::Credential(name) => {
            let folder = std::env::var_os("CREDENTIALS_DIRECTORY").with_context(|| {
                format!("the service has no credential {name:?}; give it one with LoadCredential")
            })?;
            from_file(&Path::new(&folder).join(name))
        }
        KeySource::Command(words) => {
            let (program, arguments) = words.split_first().context("the command for its key is empty")?;
            from_command(program, arguments).with_context(|| format!("{program} gave no key"))
        }
        _ => bail!("this kind of source is not known"),
    };
    key.map(Secret::new)
}

fn from_file(path: &Path) -> Result<String> {
    let read = || {
        // Opening a FIFO would hang.
        ensure!(path.metadata()?.is_file(), "it is not a regular file");
        Ok(read_key(File::open(path)?)?)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

fn from_command(program: &str, arguments: &[String]) -> Result<String> {
    // Unlike a pipe, a socket can be read with a timeout.
    let ((ours, theirs), deadline) = (UnixStream::pair()?, Instant::now() + COMMAND_TIME_MAX);
    let mut child = Command::new(program)
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(OwnedFd::from(theirs))
        .stderr(Stdio::null())
        .process_group(0)
        .spawn()?;
    let key = read_key(Until { stream: ours, deadline });
    let status = await_exit(&mut child, deadline);
    if status.is_none() {
        let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
        std::thread::spawn(move || child.wait());
    }
    let timed_out = key.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    match status.filter(|_| !timed_out) {
        Some(status) if status.success() => key.context("its output is of no use"),
        Some(status) => bail!("it ended with {status}"),
        None => bail!("it did not end in {} s", COMMAND_TIME_MAX.as_secs()),
    }
}

/// Its reads together end by the deadline.
struct Until {
    stream: UnixStream,
    deadline: Instant,
}

impl Read for Until {
    fn read(&mut self, into: &mut [u8]) -> std::io::Result<usize> {
        let left = self.deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero());
        self.stream.set_read_timeout(Some(left.ok_or(ErrorKind::WouldBlock)?))?;
        self.stream.read(into)
    }
}

fn await_exit(child: &mut Child, deadline: Instant) -> Option<ExitStatus> {
    loop {
        match child.try_wait().ok()? {
            None if Instant::now() < deadline => std::thread::sleep(EXIT_POLL_INTERVAL),
            status => return status,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn output_that_goes_on_does_not_put_off_the_deadline() {
        let (stream, mut theirs) = UnixStream::pair().unwrap();
        theirs.write_all(b"more").unwrap();
        let error = read_key(Until { stream, deadline: Instant::now() }).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::WouldBlock);
    }
}
