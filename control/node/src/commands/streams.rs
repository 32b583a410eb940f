//! Listing changed blocks, and sending and receiving snapshots. The pool's actor only begins and ends each.

use std::time::Duration;

use futures::{Stream, StreamExt};
use tierline_api_types::{
    CHANGES_PER_PAGE_MAX, ChangedRange, ChangesPage, ListChanges, ReceiveSnapshot, SendSnapshot,
    SnapshotStatus,
};
use tierline_format::compression::Codecs;
use tierline_format::stream::{Decoder, Encoder, Header, Record};
use tierline_format::{Error, Failure};
use tierline_pool::Pool;
use tierline_pool::backup::reading::{self, Change, Reader};
use tierline_pool::backup::receiving;
use tierline_system::disks::blocking;
use tokio::time::timeout;

use crate::hosts::exporting::{check_no_hosts, keeping_hosts_informed};
use crate::manager::Manager;
use crate::request::warn;
use crate::run::{Halt, Run};
use crate::{now, status};

/// A restore from tape or object storage may pause for long.
const SILENCE_MAX: Duration = Duration::from_secs(600);

async fn open(
    manager: &Manager,
    pool: &str,
    name: String,
    from: Option<String>,
) -> Result<(Header, Reader), Error> {
    manager.pools.get(pool)?.call(async move |_, pool| reading::open(pool, &name, from.as_deref())).await
}

fn explain(error: Error) -> Error {
    match error {
        Error::Io(Failure::Gone) => {
            Error::Conflict("a snapshot or its volume has been deleted or moved, or its pool closed".into())
        }
        error => error,
    }
}

pub async fn list_changes(
    manager: &Manager,
    pool: &str,
    name: String,
    request: ListChanges,
) -> Result<ChangesPage, Error> {
    let limit = Some(request.limit.unwrap_or(CHANGES_PER_PAGE_MAX))
        .filter(|it| (1..=CHANGES_PER_PAGE_MAX).contains(it));
    let limit = limit
        .ok_or_else(|| Error::Invalid(format!("a page has from 1 to {CHANGES_PER_PAGE_MAX} changes")))?;
    let (header, reader) = open(manager, pool, name, request.from).await?;
    let (changes, next_offset) = reader.changes(request.offset, limit).await.map_err(explain)?;
    let range = |Change { bytes, is_written }| ChangedRange {
        offset: bytes.start,
        length: bytes.end - bytes.start,
        written: is_written,
    };
    Ok(ChangesPage {
        size_bytes: header.size_bytes,
        changes: changes.into_iter().map(range).collect(),
        next_offset,
    })
}

struct Sender {
    name: String,
    header: Option<Header>,
    /// Until the stream has ended.
    reader: Option<Reader>,
    encoder: Encoder,
    codecs: Option<Codecs>,
    lost_blocks: u64,
}

impl Sender {
    async fn next_record(&mut self) -> Result<Option<Record>, Error> {
        let Some(reader) = &mut self.reader else { return Ok(None) };
        if let Some(header) = self.header.take() {
            return Ok(Some(Record::Header(header)));
        }
        let Some(mut extent) = reader.next_extent().await.map_err(explain)? else {
            if self.lost_blocks > 0 {
                warn(format!(
                    "the stream of {} marks {} blocks as beyond repair",
                    self.name, self.lost_blocks
                ));
            }
            self.reader = None;
            return Ok(Some(Record::End));
        };
        self.lost_blocks += extent.lost.count();
        if let Some(mut codecs) = self.codecs.take() {
            let compress = move || {
                extent.compress(&mut codecs);
                (extent, Some(codecs))
            };
            (extent, self.codecs) = blocking(compress).await?;
        }
        Ok(Some(Record::Extent(extent)))
    }
}

/// A stream that fails lacks its end.
pub async fn send(
    manager: &Manager,
    pool: &str,
    name: String,
    SendSnapshot { from, compress }: SendSnapshot,
) -> Result<impl Stream<Item = Result<Vec<u8>, Error>> + use<>, Error> {
    let (full_name, (header, reader)) = (format!("{pool}/{name}"), open(manager, pool, name, from).await?);
    tracing::info!(event = "snapshot.sent", pool, "began to send the snapshot {full_name}");
    let (encoder, codecs) = (Encoder::default(), compress.then(Codecs::default));
    let sender = Sender {
        name: full_name,
        header: Some(header),
        reader: Some(reader),
        encoder,
        codecs,
        lost_blocks: 0,
    };
    Ok(futures::stream::try_unfold(sender, async |mut sender| {
        let record = sender.next_record().await;
        let record = record.inspect_err(|error| {
            tracing::error!(
                event = "snapshot.send_failed",
                "the stream of {} has broken off: {error}",
                sender.name
            )
        })?;
        Ok(record.map(|record| (sender.encoder.encode(&record), sender)))
    }))
}

/// Returns `None` at the end of a stream that is whole.
async fn next_record<B: AsRef<[u8]>>(
    decoder: &mut Decoder,
    input: &mut (impl Stream<Item = B> + Unpin),
) -> Result<Option<Record>, Error> {
    loop {
        if let Some(record) = decoder.decode()? {
            return Ok(Some(record));
        }
        let silent =
            |_| Error::Invalid(format!("nothing of the stream has come for {} s", SILENCE_MAX.as_secs()));
        match timeout(SILENCE_MAX, input.next()).await.map_err(silent)? {
            Some(bytes) => decoder.feed(bytes.as_ref()),
            None => return decoder.finish().map(|()| None),
        }
    }
}

async fn check_hosts(manager: &Manager, pool: &Pool, name: &str, force: bool) -> Result<(), Error> {
    let volumes = Vec::from_iter(pool.volume(name).ok().filter(|_| !force).map(|volume| volume.id));
    check_no_hosts(manager, pool.catalog(), &volumes).await
}

/// A dry run reads only the header.
pub async fn receive<B: AsRef<[u8]>>(
    (manager, run): (&Manager, Run),
    (pool, name): (String, String),
    ReceiveSnapshot { force }: ReceiveSnapshot,
    input: &mut (impl Stream<Item = B> + Unpin),
) -> Result<SnapshotStatus, Halt> {
    let (owner, mut decoder, own_name) = (manager.pools.get(&pool)?, Decoder::default(), name.clone());
    let Some(Record::Header(header)) = next_record(&mut decoder, input).await? else {
        return Err(Error::invalid("the stream has no header").into());
    };
    let what = format!("{}@{} as {pool}/{name}@{1}", header.volume, header.snapshot.name);
    let would = vec![
        format!("receive {what}"),
        match &header.base {
            None => format!("create the volume {pool}/{name}, of {}", bytesize::ByteSize(header.size_bytes)),
            Some(_) if force => {
                format!("make {pool}/{name} read as that, and lose what was written since its last snapshot")
            }
            Some(_) => format!("make {pool}/{name} read as that"),
        },
    ];
    let begin = async move |manager: &Manager, pool: &mut Pool| {
        check_hosts(manager, pool, &own_name, force).await?;
        run.apply(receiving::plan(pool, &own_name, &header, force, now()).await?, would).await
    };
    let (mut writer, mut lost_blocks) = (owner.command(begin).await?, 0);
    while let Some(record) = next_record(&mut decoder, input).await? {
        if let Record::Extent(extent) = record {
            lost_blocks += extent.lost.count();
            writer.write(extent).await.map_err(explain)?;
        }
    }
    writer.flush().await.map_err(explain)?;
    let finish = async move |manager: &Manager, owner: &mut Pool| {
        check_hosts(manager, owner, &name, force).await?;
        let finish = async |pool: &mut Pool| receiving::finish(pool, writer, force).await;
        let snapshot = keeping_hosts_informed(manager, owner, finish).await.map_err(explain)?;
        tracing::info!(event = "snapshot.received", pool, "received {what}");
        if lost_blocks > 0 {
            warn(format!(
                "{lost_blocks} blocks of {pool}/{name} give errors, as they were beyond repair at the sender"
            ));
        }
        Ok(status::of_snapshot(owner.catalog(), &snapshot, &owner.stats().await.unwrap_or_default()))
    };
    owner.command(finish).await
}
