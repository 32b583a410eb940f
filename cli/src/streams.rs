//! `tierline snapshot diff`, `send` and `receive`.

use std::fs::File;
use std::io::{IsTerminal, Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;
use tierline_api_types::{ChangesPage, SnapshotStatus, split_volume_name};

use crate::Printer;
use crate::client::{Client, pool_path, segment};

const PART_BYTES: u64 = 256 << 10;

/// The path of a snapshot's `what`, with a query that names any other of its volume. That may be given as `@SNAPSHOT`.
fn path_of(name: &str, what: &str, from: Option<&str>) -> Result<String> {
    let (pool, snapshot) = split_volume_name(name).map_err(anyhow::Error::msg)?;
    let path = pool_path(pool, &format!("snapshots/{}/{what}?", segment(snapshot)));
    let Some(from) = from else { return Ok(path) };
    let volume = name.split('@').next().unwrap_or(name);
    let own_name = from.strip_prefix(volume).unwrap_or(from);
    ensure!(
        own_name.starts_with('@'),
        "{from:?} is not a snapshot of {volume}; write it as {volume}@SNAPSHOT"
    );
    Ok(format!("{path}from={}&", segment(&format!("{}{own_name}", &volume[pool.len() + 1..]))))
}

/// It shows only on a terminal.
fn progress(total_bytes: Option<u64>) -> Result<ProgressBar> {
    let style = match total_bytes {
        Some(_) => "{bar:20} {bytes} of {total_bytes}, {bytes_per_sec}",
        None => "{spinner} {bytes}, {bytes_per_sec}",
    };
    let bar = total_bytes.map_or_else(ProgressBar::no_length, ProgressBar::new);
    Ok(bar.with_style(ProgressStyle::with_template(style)?).with_finish(ProgressFinish::AndClear))
}

#[derive(clap::Args)]
pub struct Diff {
    /// The older and the newer snapshot. With only one, it lists all that is written
    #[arg(value_name = "POOL/VOLUME@SNAPSHOT", required = true, num_args = 1..=2)]
    names: Vec<String>,
}

impl Diff {
    pub fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let (name, from) = self.names.split_last().context("name a snapshot")?;
        let path = path_of(name, "changes", from.first().map(String::as_str))?;
        let (mut next, mut all, mut output) =
            (Some(0), Vec::new(), std::io::BufWriter::new(std::io::stdout()));
        while let Some(offset) = next {
            let page: ChangesPage = client.get(&format!("{path}offset={offset}"))?;
            next = page.next_offset;
            if printer.json {
                all.extend(page.changes);
                continue;
            } else if offset == 0 {
                writeln!(output, "{:>16}  {:>16}  NOW", "OFFSET", "LENGTH")?;
            }
            for it in page.changes {
                writeln!(
                    output,
                    "{:>16}  {:>16}  {}",
                    it.offset,
                    it.length,
                    if it.written { "data" } else { "zeros" }
                )?;
            }
        }
        output.flush()?;
        if printer.json { printer.print(&all, |_| String::new()) } else { Ok(()) }
    }
}

/// The daemon's warnings come before a stream, which is too early to know of this.
fn warn_of_damage(client: &Client, snapshot: &str) {
    let Ok((pool, unit)) = split_volume_name(snapshot) else { return };
    let pools = client.status().map(|status| status.pools).unwrap_or_default();
    let mut losses = pools.iter().filter(|it| it.name == pool).flat_map(|it| &it.losses);
    if losses.any(|loss| loss.volume.split('@').next() == unit.split('@').next()) {
        eprintln!(
            "tierline: warning: the volume has data that is beyond repair, which a copy lacks too; see `tierline health`"
        );
    }
}

#[derive(clap::Args)]
pub struct Send {
    #[arg(value_name = "POOL/VOLUME@SNAPSHOT")]
    name: String,
    /// Send only what differs from this snapshot, which the receiver must have
    #[arg(long, value_name = "POOL/VOLUME@SNAPSHOT")]
    from: Option<String>,
    /// Compress it with Zstandard
    #[arg(long)]
    compress: bool,
    /// Write a new file, in place of standard output. It gets its name once it is whole
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Send {
    pub fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let path =
            format!("{}compress={}", path_of(&self.name, "stream", self.from.as_deref())?, self.compress);
        let copy_to = |output: &mut dyn Write| {
            let bar = progress(None)?;
            client.download(&path, |bytes| {
                bar.inc(bytes.len() as u64);
                output.write_all(bytes).context("cannot write the stream")
            })?;
            output.flush().context("cannot write the stream")?;
            bar.suspend(|| warn_of_damage(client, &self.name));
            anyhow::Ok(bar.position())
        };
        let Some(name) = &self.output else {
            ensure!(
                !std::io::stdout().is_terminal(),
                "a stream is binary; send it to a file or a pipe, or pass --output"
            );
            crate::HAS_PRINTED.store(true, std::sync::atomic::Ordering::Relaxed);
            // The standard library would look for the end of a line in each part.
            return copy_to(&mut File::from(
                std::os::fd::AsFd::as_fd(&std::io::stdout()).try_clone_to_owned()?,
            ))
            .map(drop);
        };
        ensure!(!name.exists(), "{} exists already", name.display());
        let folder = name.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(".".as_ref());
        let mut file = tempfile::NamedTempFile::new_in(folder)
            .with_context(|| format!("cannot write in {}", folder.display()))?;
        let bytes = copy_to(file.as_file_mut())?;
        file.as_file().sync_all()?;
        file.persist_noclobber(name)?;
        File::open(folder)?.sync_all()?;
        printer.print(&json!({ "sent": self.name, "bytes": bytes }), |_| {
            format!("Wrote {} to {}.", bytesize::ByteSize(bytes), name.display())
        })
    }
}

#[derive(clap::Args)]
pub struct Receive {
    /// A new volume for a full stream, and otherwise one that has the stream's base
    #[arg(value_name = "POOL/VOLUME")]
    name: String,
    /// Read this file, in place of standard input
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
    /// Even if hosts are connected, or the volume has been written since its last snapshot, which is then lost
    #[arg(long)]
    force: bool,
}

/// It is empty at the end.
fn next_part(input: &mut File) -> std::io::Result<Vec<u8>> {
    let mut part = Vec::with_capacity(PART_BYTES as usize);
    input.take(PART_BYTES).read_to_end(&mut part).map(|_| part)
}

impl Receive {
    pub fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let (pool, volume) = split_volume_name(&self.name).map_err(anyhow::Error::msg)?;
        let mut input = match &self.input {
            Some(name) => File::open(name).with_context(|| format!("cannot read {}", name.display()))?,
            None => File::from(std::os::fd::AsFd::as_fd(&std::io::stdin()).try_clone_to_owned()?),
        };
        ensure!(!input.is_terminal(), "pipe a stream from `tierline snapshot send` in, or pass --input");
        let bar = progress(Some(input.metadata()?).filter(|it| it.is_file()).map(|it| it.len()))?;
        let first = next_part(&mut input).context("cannot read the stream")?;
        let ((parts, rest), shown) = (tokio::sync::mpsc::channel(4), bar.clone());
        bar.inc(first.len() as u64);
        // An error cuts the stream short, which the daemon refuses.
        std::thread::spawn(move || {
            while let Ok(part) =
                next_part(&mut input).inspect_err(|it| eprintln!("tierline: cannot read the stream: {it}"))
                && !part.is_empty()
            {
                shown.inc(part.len() as u64);
                if parts.blocking_send(part).is_err() {
                    return;
                }
            }
        });
        let path = pool_path(pool, &format!("volumes/{}/stream?force={}", segment(volume), self.force));
        let received = client.upload(&path, first, rest);
        bar.finish_and_clear();
        printer.print(&received?, |it: &SnapshotStatus| {
            format!("Received {}/{}@{}.", it.pool, it.volume, it.name)
        })
    }
}
