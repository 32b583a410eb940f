//! Writing behind a stream that is staged on the SSDs: a burst of its chunks at a time, in the order of the disks.

use std::ops::Range;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tierline_format::address::{CHUNK_BYTES, Shard};
use tierline_reactor::sync::Workers;
use tierline_reactor::{Buffer, time};

use super::{Engine, OpenVolume};
use crate::volume::lane::Operation;
use crate::volume::map::VolumeChunk;

/// Another reactor may end the chunk that one waits for, so it looks this often. The disks have work for much longer.
const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Some chunks of a volume, and the first of their tickets.
type Burst = (Rc<OpenVolume>, Range<u64>, u64);

pub struct WriteBehind(Workers<Burst>);

impl WriteBehind {
    pub fn new(engine: Weak<Engine>) -> Self {
        let destage = async move |(volume, offset): &mut (Rc<OpenVolume>, u64)| {
            if let Some(engine) = engine.upgrade() {
                let (owner, operation) = (volume.owner_of(*offset), Operation::Destage { offset: *offset });
                // Whatever is left is still due.
                let _ = engine.call(owner, volume, operation, &mut Buffer::default(), 0..0).await;
            }
        };
        let chunks = Workers::new(destage, |(volume, _), ()| volume.pool.streams.turns.end());
        let send = async move |(volume, burst, first): &mut Burst| {
            for (ticket, offset) in (*first..).zip(in_disk_order(volume, burst.clone())) {
                while !volume.pool.streams.turns.has_come(ticket) {
                    time::sleep(POLL_INTERVAL).await;
                }
                chunks.push((volume.clone(), offset));
            }
        };
        Self(Workers::new(send, |_, ()| {}))
    }

    /// For a stream's write that the SSDs have taken. It waits if the HDDs are behind.
    pub async fn follow(&self, volume: &Rc<OpenVolume>, offset: u64, len: u64) {
        let turns = &volume.pool.streams.turns;
        let burst = turns.burst_after(offset, len);
        if !burst.is_empty() {
            self.0.push((volume.clone(), burst.clone(), turns.issue(volume.handle.volume.0, &burst)));
        }
        let since = time::now().0;
        let is_let_go = || volume.is_detached.get() || volume.attached.is_awaited.get();
        while !turns.admits(volume.handle.volume.0, offset + len, since, time::now().0) && !is_let_go() {
            time::sleep(POLL_INTERVAL).await;
        }
        turns.stop_asking(since);
    }
}

/// The offsets of some chunks. Each row of a volume is dealt from another shard on, but lies on the disks by shard.
fn in_disk_order(volume: &OpenVolume, chunks: Range<u64>) -> impl Iterator<Item = u64> {
    let (record, shards) = (&volume.attached.record, volume.pool.shards);
    let rows = chunks.start / u64::from(shards)..chunks.end.div_ceil(shards.into());
    let of_row = move |row: u64| {
        let (family, row) = (record.family, row as u32);
        (0..shards)
            .map(move |shard| VolumeChunk { family, shard: Shard(shard as u8), row }.offset(record, shards))
    };
    rows.flat_map(of_row).filter(move |offset| chunks.contains(&(offset / CHUNK_BYTES as u64)))
}
