//! What hosts that share a volume need beyond reads and writes: atomic updates, and a fence.

use std::time::Duration;

use tierline_reactor::{Buffer, Payload, time};

use super::gate::{Effect, Ticket};
use super::{Engine, VolumeHandle};
use crate::Failure;
use crate::address::BLOCK_BYTES;
use crate::lane::{Operation, Update};

const SETTLE_INTERVAL: Duration = Duration::from_micros(200);

impl Engine {
    /// Writes `data` if the volume holds `expected` there, with no other write in between. Both are the same
    /// part of one block.
    pub async fn compare_and_write(
        &self,
        volume: VolumeHandle,
        expected: &[u8],
        offset: u64,
        data: &[u8],
        force: bool,
    ) -> Result<(), Failure> {
        let (len, lead) = (data.len(), offset as usize % BLOCK_BYTES);
        let Ticket { volume, times: (came, _), .. } =
            &self.admit(volume, Effect::Write, offset, len as u64).await?;
        if len == 0 || len != expected.len() || lead + len > BLOCK_BYTES {
            return Err(Failure::Range);
        }
        let mut blocks = Buffer::recycled(2 * BLOCK_BYTES);
        blocks[lead..][..len].copy_from_slice(data);
        blocks[BLOCK_BYTES + lead..][..len].copy_from_slice(expected);
        let operation = Operation::Update { offset, len, how: Update::IfEqual, durable: volume.syncs(force) };
        self.call(volume.owner_of(offset), volume, operation, &mut blocks, 0..2 * BLOCK_BYTES).await?;
        volume.count_write(*came, offset, len as u64);
        Ok(())
    }

    /// Sets the bits that are set in `data`, each block with no other write in between.
    pub async fn set_bits(
        &self,
        volume: VolumeHandle,
        data: &mut Payload,
        force: bool,
    ) -> Result<(), Failure> {
        let (offset, len) = (data.offset(), data.bytes().len() as u64);
        let Ticket { volume, times: (came, _), .. } = &self.admit(volume, Effect::Write, offset, len).await?;
        let durable = volume.syncs(force);
        self.by_chunk(volume, data, |offset, len| Operation::Update {
            offset,
            len,
            how: Update::Or,
            durable,
        })
        .await?;
        volume.count_write(*came, offset, len);
        Ok(())
    }

    /// Waits for the changes that have been begun from this reactor, but not for later ones.
    pub(crate) async fn settle(&self, volumes: &[VolumeHandle]) {
        let open = volumes.iter().filter_map(|volume| self.follow(*volume).ok());
        let open = open.inspect(|volume| volume.release_throttled());
        for (era, volume) in open.map(|volume| (volume.changes.era(), volume)).collect::<Vec<_>>() {
            while !volume.changes.have_left(era) {
                time::sleep(SETTLE_INTERVAL).await;
            }
        }
    }
}
