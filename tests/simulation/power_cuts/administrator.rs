//! What is changed while the hosts work.

use std::time::Duration;

use tierline_engine::{CacheOptions, Engine, Error, NodeCache, Pool, VolumeOptions};
use tierline_reactor::device::Device;
use tierline_reactor::{Payload, time};

use super::{VOLUME_BYTES, World};
use crate::rig::{MIB, Running, devices};
use crate::settings;

impl World {
    pub(super) async fn change_a_setting(
        &self,
        running: &Running,
        pool: &mut Pool,
        node_cache: &mut Option<NodeCache>,
    ) -> Result<(), Error> {
        let mut rng = self.rng.borrow_mut().fork();
        match (rng.u8(..8), &mut *node_cache) {
            (0, _) => pool.configure_cache(settings::of_cache(&mut rng)).await?,
            (1 | 2, _) => {
                let name = &self.volumes[rng.usize(..2)].name;
                pool.change_volume(name, VOLUME_BYTES, settings::of_volume(&mut rng)).await?;
            }
            (3, Some(cache)) => cache.set_modes(settings::of_node_cache(&mut rng)).await?,
            (3, None) => {
                self.open_node_cache(running).await;
                *node_cache = self.node_cache.take();
            }
            _ => return Ok(()),
        }
        self.tally.borrow_mut().settings_changed += 1;
        Ok(())
    }

    pub(super) async fn change_the_cache(&self, pool: &mut Pool) -> Result<(), Error> {
        let had_cache = pool.catalog().cache.is_some();
        if pool.progress().is_some() {
            if self.one_in(20) { pool.cancel_cache_change().await? } else { pool.advance().await? }
        } else if self.one_in(if had_cache { 40 } else { 20 }) {
            let ssd = &self.disks[self.disks.len() - 1 - self.pick(0..2) as usize];
            let mut options = CacheOptions {
                force: true,
                discard_dirty_data: true,
                tuning: self.tuning,
                ..CacheOptions::default()
            };
            match pool.catalog().members().find(|member| member.name == ssd.name()) {
                Some(member) => options.remove.push(member.uuid),
                None => options.add = devices([ssd]),
            }
            pool.change_cache(options).await?;
        }
        let (has_cache, tally) = (pool.catalog().cache.is_some(), &mut *self.tally.borrow_mut());
        tally.caches_added += u64::from(has_cache && !had_cache);
        tally.caches_removed += u64::from(had_cache && !has_cache);
        Ok(())
    }

    /// Fills chunks and leaves with another volume's data, and frees them for the volumes under test.
    pub(super) async fn churn_a_volume(&self, engine: &Engine, pool: &mut Pool) -> Result<(), Error> {
        time::sleep(Duration::from_millis(self.pick(1..100))).await;
        if let Ok(volume) = pool.volume("churn").map(|volume| volume.id) {
            return pool.delete_volume(volume).await;
        }
        // Only a volume this small can be pinned in these caches.
        let pinned =
            pool.catalog().geometry.cache_blocks() >= 256 && pool.progress().is_none() && self.one_in(3);
        let mut options = VolumeOptions::new("churn", if pinned { 64 * 4096 } else { VOLUME_BYTES });
        options.settings.pinned = pinned;
        let volume = pool.create_volume(options).await?;
        for _ in 0..3 {
            let (offset, len) = if pinned {
                (self.pick(0..32) * 4096, 4096 << self.pick(0..6))
            } else {
                (self.pick(0..2040) * MIB + self.pick(0..256) * 4096, 4096 << self.pick(0..9))
            };
            let mut junk = Payload::copy_of(offset, &vec![0xee; len]);
            self.note(engine.write(pool.handle(volume.id), &mut junk, false).await);
        }
        Ok(())
    }
}
