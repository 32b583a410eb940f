//! The sizes of a pool's parts, and choosing them.

use serde::{Deserialize, Serialize};

use crate::address::{BLOCK_BYTES, CHUNK_BLOCKS, CHUNK_BYTES, PoolBlock, Shard, ShardBlock};
use crate::cache_parts::{CacheLayout, CachePart, PARTS_MAX, PartLayout};
use crate::entries::LogEntry;
use crate::placement::Placement;
use crate::store::{Area, Band, GroupLayout, Root, reserve_rows};
use crate::table::ENTRIES_PER_PAGE;
use crate::{Error, GroupRecord, legacy, sanity};

const BLOCK: u64 = BLOCK_BYTES as u64;
const CHUNK: u64 = CHUNK_BYTES as u64;

const SHARDS_MAX: u32 = 64;
/// A place has 32 bits.
pub(super) const ROWS_MAX: u32 = (1 << 24) - 1;
/// The index keeps at least four bits of each word for a tag.
pub(super) const SLOTS_MAX: u32 = (1 << 28) - 1;
/// Enough for the largest reservations.
const JOURNAL_PAGES_MIN: u32 = 64;
/// The tables name a group in a byte.
const HDD_GROUPS_MAX: usize = 128;
/// A group's heap holds the tables of its rows when they are full of chunks, with this many pages to spare. The tables
/// of scattered blocks take more, and get it from the stripes.
const HEAP_PAGES_PER_8_ROWS: u32 = 11;
const HEAP_PAGES_SPARE: u32 = 64;
const LOG_FRAMES_MAX: u32 = 2048;
const SLICE_CHUNKS: u32 = 256;
/// For its row of ids, its stripe, and the homes and ranges of its pages.
const MEMORY_PER_CHUNK: u64 = 25;
const CACHE_MEMBERS_MAX: usize = 256;
const STASH_PAGES_MAX: u32 = 4096;
/// For each lane there can be: two pages, for each of two alternating epochs.
const ANCHOR_PAGES_PER_SHARD: u64 = 4;
const TOO_LARGE: &str = "a pool takes less than 16 TiB of HDD and 1 TiB of cache for each of its shards";

/// Overrides of what a new pool would choose. Small values make rare events common in tests.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tuning {
    pub shards: Option<u32>,
    pub journal_pages: Option<u32>,
    pub slots_max: Option<u32>,
}

/// Every count but `shards` is for one shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub shards: u32,
    /// How many rows the HDD groups were given.
    pub rows: u32,
    /// How many rows volumes can fill.
    pub data_rows: u32,
    pub hdd_journal_pages: u32,
    /// 0 without a cache.
    pub slots: u32,
    pub cache_journal_pages: u32,
    /// Whether the cache has the journal and may have dirty blocks. If not, the pool can do without it.
    pub write_cache: bool,
}

fn check_shards(shards: u32) -> Result<(), &'static str> {
    let fits = shards.is_power_of_two() && shards <= SHARDS_MAX;
    fits.then_some(()).ok_or("the number of shards is not a power of two up to 64")
}

fn journal_fits(pages: u32) -> bool {
    (JOURNAL_PAGES_MIN..=1 << 20).contains(&pages)
}

impl Geometry {
    /// Gives `hdd` its rows. `write_cache` is left to the caller.
    pub fn plan(hdd: &mut GroupRecord, cache: Option<&GroupRecord>, tuning: Tuning) -> Result<Self, Error> {
        // More shards use more cores, but each must have enough of the cache and of the free space for
        // chance to treat them alike.
        let (hdd_bytes, cache_bytes) = (hdd.bytes(), cache.map_or(0, GroupRecord::bytes));
        let by_size =
            if cache_bytes > 0 { (cache_bytes >> 28).min(hdd_bytes >> 30) } else { hdd_bytes >> 34 };
        let wanted = by_size.max(hdd_bytes >> 42).max(cache_bytes >> 38).clamp(2, SHARDS_MAX.into());
        tuning.shards.map_or(Ok(()), check_shards).map_err(Error::invalid)?;
        let mut geometry = Self { shards: tuning.shards.unwrap_or(1 << wanted.ilog2()), ..Self::default() };
        // Without a cache, small writes pass through the journal.
        let one_in = if cache.is_some() { 1024 } else { 64 };
        geometry.hdd_journal_pages = geometry.journal_pages_for(hdd_bytes, one_in, (512, 4096), tuning);
        let geometry = geometry.with_group(hdd).with_cache(cache, tuning);
        geometry.check(std::slice::from_ref(hdd), cache).map_err(Error::invalid)?;
        Ok(geometry)
    }

    /// With one more HDD group, which gets its rows. The result has yet to be checked.
    pub fn with_group(self, group: &mut GroupRecord) -> Self {
        let shards = u64::from(self.shards);
        let most = (group.bytes() / CHUNK / shards).min(ROWS_MAX.into()) as u32;
        let for_log = if self.rows == 0 { LogEntry::pages_for(self.log_frames()) } else { 0 };
        let pages = most / 8 * HEAP_PAGES_PER_8_ROWS + HEAP_PAGES_SPARE + for_log;
        let start = if self.rows == 0 { self.first_root().pages.end(self.shards) } else { 0 };
        let heap = Area { start, stride: pages, pages };
        let stripes = Placement::new(group, heap.end(self.shards), 0, false).stripes;
        // No block has the place 0.
        let (first_row, rows) = (self.rows.max(1), (stripes.count / shards).min(most.into()) as u32);
        let bands = vec![Band { first_row, rows, first_stripe: 0 }];
        group.layout =
            Some(GroupLayout { stripes_start: stripes.start, bands, heap, ..GroupLayout::default() });
        (group.metadata_rows, group.data_rows) =
            (first_row - self.rows, rows.saturating_sub(reserve_rows(rows)));
        Self { rows: first_row + rows, data_rows: self.data_rows + group.data_rows, ..self }
    }

    /// That of a new pool.
    pub fn first_root(&self) -> Root {
        let pages = Area { start: self.journal_end(self.hdd_journal_pages), stride: 1, pages: 1 };
        Root { group: 0, journal: 0, pages }
    }

    /// The same HDDs under another cache, which is only for reading. The result has yet to be checked.
    pub fn with_cache(self, cache: Option<&GroupRecord>, tuning: Tuning) -> Self {
        let mut geometry = Self { slots: 0, cache_journal_pages: 0, write_cache: false, ..self };
        if let Some(part) = cache.map(|cache| self.plan_slots(cache, true, tuning)) {
            (geometry.slots, geometry.cache_journal_pages) = (part.slots, part.journal_pages);
        }
        geometry
    }

    /// A part of a cache on these SSDs, which is only for reading.
    pub fn plan_part(&self, number: u8, group: &GroupRecord, tuning: Tuning) -> CachePart {
        CachePart { number, ..self.plan_slots(group, group.raid.has_parity(), tuning) }
    }

    fn plan_slots(&self, group: &GroupRecord, has_stash: bool, tuning: Tuning) -> CachePart {
        let journal_pages = self.journal_pages_for(group.bytes(), 128, (1024, 65_536), tuning);
        let (width, member_bytes) = (group.members.len(), group.member_bytes);
        let stash_pages = if has_stash { self.stash_pages(journal_pages) } else { 0 };
        let mut part = CachePart {
            number: 0,
            width,
            member_bytes,
            slots: 0,
            journal_pages,
            stash_pages,
            write_cache: false,
        };
        // The first round leaves no room for the tables, and the second a little too much.
        for _ in 0..2 {
            let stripes = part.placement(self, group).stripes;
            let blocks = stripes.count * stripes.blocks_per_stripe() as u64 / u64::from(self.shards);
            let slots = blocks - blocks % stripes.data_columns as u64;
            part.slots = slots.min(tuning.slots_max.unwrap_or(u32::MAX).into()) as u32 / 64 * 64;
        }
        part
    }

    fn journal_pages_for(
        &self,
        group_bytes: u64,
        one_in: u64,
        (least_max, most): (u64, u64),
        tuning: Tuning,
    ) -> u32 {
        let pages = group_bytes / u64::from(self.shards) / BLOCK;
        // A staged stream takes a record for each block, and each checkpoint takes the arms from it.
        let least = (pages / 16).clamp(JOURNAL_PAGES_MIN.into(), least_max);
        tuning.journal_pages.unwrap_or((pages / one_in).clamp(least, most) as u32)
    }

    /// Makes sure that every place computed from these lies inside its group.
    pub fn check(&self, hdd: &[GroupRecord], cache: Option<&GroupRecord>) -> Result<(), &'static str> {
        let total =
            |rows: fn(&GroupRecord) -> u32| hdd.iter().map(|group| u64::from(rows(group))).sum::<u64>();
        let (metadata_rows, data_rows) = (total(|group| group.metadata_rows), total(|group| group.data_rows));
        let is_legacy = hdd.iter().all(|group| group.layout.is_none());
        hdd.iter().chain(cache).try_for_each(|group| group.raid.check_width(group.members.len()))?;
        check_shards(self.shards)?;
        if !journal_fits(self.hdd_journal_pages)
            || (cache.is_some() && !journal_fits(self.cache_journal_pages))
        {
            return Err("the journal's size is out of range");
        } else if self.rows > ROWS_MAX || self.slots > SLOTS_MAX {
            return Err(TOO_LARGE);
        } else if hdd.len() > HDD_GROUPS_MAX {
            return Err("a pool has at most 128 RAID groups");
        } else if hdd.is_empty()
            || u64::from(self.data_rows) != data_rows
            || (is_legacy && u64::from(self.rows) != metadata_rows + data_rows)
        {
            return Err("the groups' rows do not add up");
        } else if hdd.iter().any(|group| group.data_rows == 0)
            || (is_legacy && !legacy::Layout::new(self, hdd).bands.iter().all(|band| band.fits(self.shards)))
        {
            return Err("the HDDs are too small for a pool, or for one with this many shards");
        } else if !is_legacy {
            sanity::check_layouts(hdd, self.shards)?;
        }
        cache.map_or(Ok(()), |cache| self.check_parts(cache))?;
        let cache_fits = cache.map_or(self.slots == 0 && !self.write_cache, |cache| {
            let fits = |it: &PartLayout| {
                it.part.slots > 0 && it.part.slots.is_multiple_of(64) && it.fits(self.shards)
            };
            CacheLayout::new(self, cache).parts.iter().all(fits)
        });
        if cache_fits { Ok(()) } else { Err("the SSDs are too small for a cache") }
    }

    fn check_parts(
        &self,
        GroupRecord { parts, raid, members, .. }: &GroupRecord,
    ) -> Result<(), &'static str> {
        let is_sound = |part: &CachePart| {
            usize::from(part.number) < PARTS_MAX
                && part.width <= members.len()
                && raid.check_width(part.width).is_ok()
                && (CHUNK..1 << 56).contains(&part.member_bytes)
                && journal_fits(part.journal_pages)
        };
        let add_up = parts.is_sorted_by(|a, b| a.number < b.number)
            && parts.iter().all(is_sound)
            && parts.iter().map(|part| part.width).sum::<usize>() == members.len()
            && self.summing(parts) == *self
            && !raid.has_parity();
        let is_sound = members.len() <= CACHE_MEMBERS_MAX && (parts.is_empty() || add_up);
        is_sound.then_some(()).ok_or("the cache's parts do not add up")
    }

    pub fn has_cache(&self) -> bool {
        self.slots > 0
    }

    /// How many blocks a shard's log holds.
    pub fn log_frames(&self) -> u32 {
        (self.hdd_journal_pages / 2).min(LOG_FRAMES_MAX)
    }

    /// What volumes can fill.
    pub fn capacity_bytes(&self) -> u64 {
        u64::from(self.data_rows) * u64::from(self.shards) * CHUNK
    }

    /// How many rows of ids make a slice.
    pub fn slice_rows(&self) -> u32 {
        (SLICE_CHUNKS / self.shards).min(16)
    }

    pub fn slice_bytes(&self) -> u64 {
        u64::from(self.slice_rows() * self.shards) * CHUNK
    }

    /// How many rows a volume of this size has.
    pub fn rows_of(&self, bytes: u64) -> u32 {
        bytes.div_ceil(u64::from(self.shards) * CHUNK) as u32
    }

    pub fn cache_blocks(&self) -> u64 {
        u64::from(self.slots) * u64::from(self.shards)
    }

    /// The RAM that the pool needs once its cache and its volumes are full.
    pub fn memory_bytes(&self) -> u64 {
        let for_owners = if self.has_cache() { 4 } else { 0 };
        self.cache_blocks() * 16 + self.capacity_bytes() / CHUNK * (MEMORY_PER_CHUNK + for_owners)
    }

    pub fn all_shards(&self) -> impl Iterator<Item = Shard> + use<> {
        (0..self.shards as u8).map(Shard)
    }

    pub fn slot_table_pages(&self) -> u32 {
        self.slots.div_ceil(ENTRIES_PER_PAGE as u32)
    }

    pub fn pool_block(&self, shard: Shard, id: ShardBlock) -> PoolBlock {
        let chunk = u64::from(id.row()) * u64::from(self.shards) + u64::from(shard.0);
        PoolBlock(chunk * CHUNK_BLOCKS as u64 + id.within_chunk() as u64)
    }

    /// The inverse of [`Self::pool_block`].
    pub fn shard_block(&self, block: PoolBlock) -> (Shard, ShardBlock) {
        let (chunk, shards) = (block.0 / CHUNK_BLOCKS as u64, u64::from(self.shards));
        let id = ShardBlock::new((chunk / shards) as u32, (block.0 % CHUNK_BLOCKS as u64) as usize);
        (Shard((chunk % shards) as u8), id)
    }

    // These pages count from where the layout has the journal.

    fn journal_pages(&self) -> u32 {
        if self.write_cache { self.cache_journal_pages } else { self.hdd_journal_pages }
    }

    /// The first of a lane's two anchors.
    pub fn anchors_page(&self, epoch: u64, lane: u32) -> u64 {
        u64::from(lane) * ANCHOR_PAGES_PER_SHARD + epoch % 2 * 2
    }

    /// The first page of a lane's ring, and how many it has.
    pub fn ring(&self, lane: u32, lanes: u32) -> (u64, u64) {
        let pages = u64::from(self.journal_pages()) * u64::from(self.shards) / u64::from(lanes);
        (self.journal_end(0) + u64::from(lane) * pages, pages)
    }

    /// The same of its part of the stash.
    pub fn stash(&self, lane: u32, lanes: u32) -> (u32, u32) {
        let pages = self.stash_pages(self.journal_pages()) / lanes;
        (lane * pages, pages)
    }

    pub(super) fn journal_end(&self, journal_pages: u32) -> u64 {
        u64::from(self.shards) * (ANCHOR_PAGES_PER_SHARD + u64::from(journal_pages))
    }

    pub(super) fn stash_pages(&self, journal_pages: u32) -> u32 {
        self.shards * journal_pages.min(STASH_PAGES_MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Member, RaidLevel};

    fn group(raid: RaidLevel, width: usize, member_bytes: u64) -> GroupRecord {
        let member = Member { uuid: uuid::Uuid::nil(), name: String::new(), failed: false, successor: None };
        GroupRecord { raid, member_bytes, members: vec![member; width], ..GroupRecord::default() }
    }

    #[test]
    fn largest_design_point_fits_in_128_gib_of_ram_and_wastes_little() {
        let (mut hdd, cache) =
            (group(RaidLevel::Raid6, 18, (500 << 40) / 16), group(RaidLevel::Mirror, 4, 8 << 40));
        let geometry = Geometry::plan(&mut hdd, Some(&cache), Tuning::default()).unwrap();
        assert!(geometry.memory_bytes() < 80 << 30);
        assert!(geometry.capacity_bytes() > (500 << 40) / 1000 * 953);
        assert!(geometry.cache_blocks() * BLOCK > (16 << 40) / 1000 * 994);
    }

    #[test]
    fn every_level_and_size_from_16_mib_up_has_a_plan_and_can_grow() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut any = |bits: u32, least: u64| {
                let raid = RaidLevel::ALL[rng.usize(..5)];
                let width = std::iter::repeat_with(|| rng.usize(1..=32))
                    .find(|width| raid.check_width(*width).is_ok());
                group(raid, width.unwrap(), least + (rng.u64(..1 << bits) >> rng.u32(..bits)))
            };
            let mut hdd = any(43, 16 << 20);
            // Every shard needs a journal in the cache, and large pools have many.
            let (cache, mut more) = (any(32, (16 << 20) + (hdd.bytes() >> 20)), any(33, 512 << 20));
            assert!(Geometry::plan(&mut hdd, None, Tuning::default()).is_ok(), "{hdd:?}");
            let grown =
                Geometry::plan(&mut hdd, Some(&cache), Tuning::default()).unwrap().with_group(&mut more);
            more.layout.iter_mut().for_each(|layout| layout.number = 1);
            assert_eq!(grown.check(&[hdd, more], Some(&cache)), Ok(()));
        }
    }
}
