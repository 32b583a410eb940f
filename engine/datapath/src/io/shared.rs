//! What hosts that share a volume need beyond reads and writes: atomic updates, and a fence.

use std::time::Duration;

use tierline_format::Failure;
use tierline_reactor::{Payload, time};

use super::change::{Change, How, comparison};
use super::quiescer::Effect;
use super::{Engine, VolumeHandle};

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
        let len = data.len() as u64;
        let mut in_flight = self.admit(volume, Effect::Write, offset, len).await?;
        let change = Change::of(How::CompareAndWrite, offset, len, in_flight.volume.syncs(force));
        self.change(&mut in_flight, change, &mut comparison(offset, data, expected)?).await?;
        in_flight.volume.count_write(in_flight.times.0, offset, len);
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
        let mut in_flight = self.admit(volume, Effect::Write, offset, len).await?;
        let change = Change::of(How::SetBits, offset, len, in_flight.volume.syncs(force));
        self.change(&mut in_flight, change, &mut data.pages).await?;
        in_flight.volume.count_write(in_flight.times.0, offset, len);
        Ok(())
    }

    /// Waits for the changes that have been begun from this reactor, but not for later ones.
    pub(crate) async fn settle(&self, volumes: &[VolumeHandle]) {
        let open = volumes.iter().filter_map(|volume| self.follow(*volume).ok());
        let open = open.inspect(|volume| volume.release_throttled());
        for (period, volume) in open.map(|volume| (volume.changes.period(), volume)).collect::<Vec<_>>() {
            while !volume.changes.has_ended(period) {
                time::sleep(SETTLE_INTERVAL).await;
            }
        }
    }
}
