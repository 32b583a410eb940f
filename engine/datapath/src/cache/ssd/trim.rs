//! Tells the SSDs which space is free, so that they need not keep it.

use std::time::Duration;

use tierline_format::address::Shard;
use tierline_policies::eviction::free_slots_wanted;
use tierline_reactor::time;

use crate::cache::Cache;

const TRIM_INTERVAL: Duration = Duration::from_secs(5);
/// In runs of 64 slots. Slots freed singly are not worth a command, and are soon used again.
const TRIM_BATCH: usize = 64;
const PAUSE_BETWEEN_BATCHES: Duration = Duration::from_millis(10);

impl Cache {
    /// The task that trims.
    pub async fn trim_continually(&self) {
        let mut runs = Vec::with_capacity(TRIM_BATCH);
        while time::timeout(TRIM_INTERVAL, self.lane.became_closing.until(|| self.lane.closing.get()))
            .await
            .is_none()
        {
            for shard in self.lane.shards() {
                self.trim(shard, &mut runs).await;
            }
        }
    }

    async fn trim(&self, shard: Shard, runs: &mut Vec<usize>) {
        let (geometry, mut from) = (&self.lane.geometry, 0);
        let spare = free_slots_wanted(geometry.slots) as usize;
        while !self.lane.closing.get() {
            runs.extend(
                std::iter::from_fn(|| {
                    self.slots(shard).take_untrimmed(from, spare).inspect(|run| from = run + 1)
                })
                .take(TRIM_BATCH),
            );
            if runs.is_empty() {
                return;
            }
            // Trimming is only advice, which a device may refuse.
            let _ =
                self.trim_slots(shard, runs.iter().map(|run| *run as u32 * 64..(*run as u32 + 1) * 64)).await;
            runs.drain(..).for_each(|run| self.slots(shard).release_trimmed(run));
            time::sleep(PAUSE_BETWEEN_BATCHES).await;
        }
    }
}
