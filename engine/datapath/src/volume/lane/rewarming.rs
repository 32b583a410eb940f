//! Reading what an earlier cache had back from the HDDs, after a change that could not keep it in place.

use std::rc::Rc;

use super::Lane;
use crate::cache::BlockList;

impl Lane {
    /// Begins to, in the order of the volumes. It evicts nothing for them. An empty list ends that.
    pub fn rewarm(self: &Rc<Self>, blocks: BlockList) {
        if self.forgotten.replace(blocks).count() > 0 || self.blocks_to_rewarm() == 0 {
            return;
        }
        let task = async |lane: &Self| {
            let volumes = Vec::from_iter(lane.volumes.borrow().keys().copied());
            for volume in volumes {
                let is_wanted = |shard, id| {
                    lane.forgotten.borrow_mut().remove(shard, id) && lane.cache.has_spare_slots(shard)
                };
                lane.preload_volume(volume, || lane.blocks_to_rewarm() > 0, is_wanted).await;
            }
            lane.forgotten.take();
        };
        self.spawn(|lane| &lane.workers, task);
    }

    pub fn blocks_to_rewarm(&self) -> u64 {
        self.forgotten.borrow().count()
    }
}
