//! What a catalog must satisfy beyond its checksum, since places, sizes and new ids are worked out from it.

use std::collections::BTreeSet;

use crate::address::CHUNK_BYTES;
use crate::{Catalog, GroupRecord, NodeCacheRecord, RaidLevel, SECTOR_SIZES, Volume, volume_size};

type Verdict = Result<(), &'static str>;

fn require(holds: bool, otherwise: &'static str) -> Verdict {
    holds.then_some(()).ok_or(otherwise)
}

fn are_distinct<T: Ord>(mut items: impl Iterator<Item = T>) -> bool {
    let mut seen = BTreeSet::new();
    items.all(|item| seen.insert(item))
}

fn check_size(bytes: u64) -> Verdict {
    require(volume_size(bytes) == Some(bytes), "a volume's size is out of range")
}

fn check_group(group: &GroupRecord) -> Verdict {
    require((CHUNK_BYTES as u64..1 << 56).contains(&group.member_bytes), "a device's size is out of range")?;
    require(are_distinct(group.devices().map(|member| member.uuid)), "a group has a device twice")?;
    group.raid.check_width(group.members.len())
}

fn check_volume(volume: &Volume) -> Verdict {
    require(
        SECTOR_SIZES.contains(&volume.sector_bytes),
        "a volume's sectors have neither 512 nor 4096 bytes",
    )?;
    volume.origin.iter().try_for_each(|origin| origin.settings.check())?;
    check_size(volume.size_bytes).and(volume.settings.check())
}

impl Catalog {
    pub fn check(&self) -> Verdict {
        self.check_devices()?;
        self.check_layers()?;
        self.volumes.iter().try_for_each(check_volume)?;
        for snapshot in &self.snapshots {
            check_size(snapshot.size_bytes)?;
            require(self.volume(snapshot.volume).is_some(), "a snapshot has no volume")?;
        }
        let mut ids = self.volumes.iter().map(|it| it.id).chain(self.snapshots.iter().map(|it| it.id));
        require(are_distinct(ids.clone()), "two volumes have one id")?;
        require(ids.all(|id| (1..self.next_volume.0).contains(&id.0)), "a volume's id is out of range")?;
        self.cache_settings.check()
    }

    fn check_devices(&self) -> Verdict {
        self.groups().map(|(_, group)| group).chain(self.next_cache()).try_for_each(check_group)?;
        require(are_distinct(self.members().map(|member| member.uuid)), "a device has two places")?;
        self.geometry.check(&self.hdd, self.cache.as_ref())?;
        self.cache_change.iter().try_for_each(|next| next.geometry.check(&self.hdd, next.cache.as_ref()))?;
        require(
            (1..=self.geometry.shards).contains(&self.epoch.lanes),
            "the number of journals is out of range",
        )
    }

    fn check_layers(&self) -> Verdict {
        let has = |id| self.layers.binary_search_by_key(&id, |layer| layer.id).is_ok();
        let ids = self.layers.iter().map(|layer| layer.id).chain([self.next_layer]);
        require(ids.is_sorted_by(|earlier, later| earlier < later), "the layers are out of order")?;
        for layer in &self.layers {
            require(layer.parent.is_none_or(|it| it < layer.id && has(it)), "a layer's parent is missing")?;
        }
        let mut tops = self.volumes.iter().map(|it| it.layer).chain(self.snapshots.iter().map(|it| it.layer));
        require(tops.all(has), "a volume's layer is missing")?;
        require(
            are_distinct(self.volumes.iter().map(|volume| volume.layer)),
            "two volumes write to one layer",
        )
    }
}

impl NodeCacheRecord {
    pub fn check(&self) -> Verdict {
        require(self.group.raid == RaidLevel::None, "a node cache has no RAID")?;
        check_group(&self.group)
    }
}
