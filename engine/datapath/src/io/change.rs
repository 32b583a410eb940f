//! The ways in which hosts change a volume, and where each is carried out.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, CHUNK_BYTES};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_reactor::Buffer;

use super::quiescer::InFlight;
use super::{Engine, OpenVolume};
use crate::io::remote::Order;
use crate::volume::lane::{Operation, Update};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum How {
    Write,
    SetBits,
    CompareAndWrite,
    Discard,
}

/// It comes with a buffer of the blocks that it touches and, to compare and write, another block with what it expects.
#[derive(Clone, Copy, Debug)]
pub struct Change {
    pub how: How,
    pub offset: u64,
    pub len: u64,
    pub arrival: Arrival,
    pub kind: Kind,
    pub durable: bool,
}

impl Change {
    pub fn of(how: How, offset: u64, len: u64, durable: bool) -> Self {
        Self { how, offset, len, arrival: Arrival::RandomWrite, kind: Kind::METADATA, durable }
    }

    pub fn blocks(&self) -> Range<u64> {
        self.offset / BLOCK_BYTES as u64..(self.offset + self.len).div_ceil(BLOCK_BYTES as u64)
    }
}

/// The buffer for comparing and writing part of one block.
pub fn comparison(offset: u64, data: &[u8], expected: &[u8]) -> Result<Buffer, Failure> {
    let (len, lead) = (data.len(), offset as usize % BLOCK_BYTES);
    if len == 0 || len != expected.len() || lead + len > BLOCK_BYTES {
        return Err(Failure::Range);
    }
    let mut blocks = Buffer::recycled(2 * BLOCK_BYTES);
    blocks[lead..][..len].copy_from_slice(data);
    blocks[BLOCK_BYTES + lead..][..len].copy_from_slice(expected);
    Ok(blocks)
}

impl InFlight {
    /// Whether other nodes have a say in the change. If so, quiescing no longer waits for it, as they may take minutes.
    pub fn needs_coordinator(&mut self) -> bool {
        let needs_coordinator = self.volume.sharing.is_shared.get();
        if needs_coordinator {
            self.leave();
        }
        needs_coordinator
    }
}

impl Engine {
    #[doc(hidden)]
    pub async fn change(
        &self,
        in_flight: &mut InFlight,
        change: Change,
        buffer: &mut Buffer,
    ) -> Result<(), Failure> {
        let changed = if in_flight.needs_coordinator() {
            self.call_coordinator(&in_flight.volume, Order::Change(change), buffer).await.map(drop)
        } else {
            self.change_here(&in_flight.volume, change, buffer).await
        };
        changed.inspect_err(|failure| in_flight.volume.count_failure(failure))
    }

    #[doc(hidden)]
    pub async fn change_here(
        &self,
        volume: &OpenVolume,
        change: Change,
        buffer: &mut Buffer,
    ) -> Result<(), Failure> {
        let Change { how, offset, len, arrival, kind, durable } = change;
        let operation = |offset, len| match how {
            How::SetBits => Operation::Update { offset, len, how: Update::Or, durable },
            How::CompareAndWrite => Operation::Update { offset, len, how: Update::IfEqual, durable },
            _ => Operation::Write { offset, len, arrival, kind, durable },
        };
        match how {
            How::Discard => self.discard_bytes(volume, offset, len).await,
            How::CompareAndWrite => {
                let operation = operation(offset, len as usize);
                self.call(volume.owner_of(offset), volume, operation, buffer, 0..2 * BLOCK_BYTES)
                    .await
                    .map(drop)
            }
            _ => self.by_chunk_of(volume, offset..offset + len, buffer, operation).await.map(drop),
        }
    }

    async fn discard_bytes(&self, volume: &OpenVolume, offset: u64, len: u64) -> Result<(), Failure> {
        let (block, end) = (BLOCK_BYTES as u64, offset + len);
        let first_whole = offset.next_multiple_of(block).min(end);
        let whole = first_whole..(end / block * block).max(first_whole);
        // These come first, as the ends may need the space that they free.
        self.discard_blocks(volume, whole.clone()).await?;
        for part in [offset..whole.start, whole.end..end].into_iter().filter(|part| !part.is_empty()) {
            let operation = Operation::Zero { offset: part.start, len: (part.end - part.start) as usize };
            self.call(
                volume.owner_of(part.start),
                volume,
                operation,
                &mut Buffer::zeroed(BLOCK_BYTES),
                0..BLOCK_BYTES,
            )
            .await?;
        }
        Ok(())
    }

    #[doc(hidden)]
    pub async fn discard_blocks(&self, volume: &OpenVolume, whole: Range<u64>) -> Result<(), Failure> {
        if whole.is_empty() {
            return Ok(());
        }
        // Any two rows' worth of chunks include a whole row, and so one of every shard.
        let chunks = (whole.start / CHUNK_BYTES as u64..whole.end.div_ceil(CHUNK_BYTES as u64))
            .take(2 * volume.pool.shards as usize);
        for owner in &volume.pool.owners {
            if chunks.clone().any(|chunk| volume.owner_of(chunk * CHUNK_BYTES as u64) == *owner) {
                let operation = Operation::Discard { offset: whole.start, end: whole.end };
                self.call(*owner, volume, operation, &mut Buffer::default(), 0..0).await?;
            }
        }
        Ok(())
    }
}
