//! Making a pool of format 1 into one of format 2, in two steps that each end with new superblocks.
//!
//! [`recover`] empties format 1's journal into its tables, as format 1 would. [`convert`] then builds format 2's tables without
//! changing a page that format 1 needs, so a crash before the second superblocks leaves a pool of format 1. No data moves: each
//! block keeps its old address as its id and as its place, which also keeps the caches warm.

mod conversion;
mod old_shard;

use std::collections::BTreeMap;
use std::rc::Rc;

pub use conversion::convert;
use tierline_format::address::{CHUNK_BYTES, Shard};
use tierline_format::journal::Change;
use tierline_format::legacy::{Layout, NO_ROW};
use tierline_format::table::Kind;
use tierline_format::{Catalog, Epoch, Error, GroupId, LayerId};

use self::old_shard::OldShard;
use crate::cache::SlotTable;
use crate::reports::check_report::CheckReport;
use crate::store::context::Context;
use crate::store::tables::TableWriter;
use crate::volume::lane::{describe, recover_slots};
use crate::volume::ledger::Ledger;

/// The lane's shards as of the end of the journal, with their slots.
async fn load<'a>(
    context: &'a Context,
    catalog: &Catalog,
    layout: &'a Layout,
) -> Result<Vec<(OldShard<'a>, SlotTable)>, Error> {
    let mut records = BTreeMap::<Shard, Vec<Change>>::new();
    let note = |shard, change: &Change| {
        records.entry(shard).or_default().push(*change);
        change.pages().iter().all(Option::is_none).then_some(())
    };
    let slots = recover_slots(context, catalog.epoch, true, note).await?;
    let mut shards = Vec::new();
    for (shard, slots) in context.shards().zip(slots) {
        shards.push((
            OldShard::load(context, layout, shard, &records.remove(&shard).unwrap_or_default()).await?,
            slots,
        ));
    }
    Ok(shards)
}

/// Leaves a lane of format 1 checkpointed, with an empty journal anchored for the `next` epoch.
pub async fn recover(context: Rc<Context>, catalog: &Catalog, next: Epoch) -> Result<(), Error> {
    let (layout, groups) = (Layout::new(&catalog.geometry, &catalog.hdd), &context.groups);
    for (shard, mut slots) in load(&context, catalog, &layout).await? {
        // The cached pages of the old tables go, and so do blocks whose chunks were freed just before a crash.
        slots.retain(|id| layout.group_of(id.row()).is_some() && shard.is_allocated(id.row()));
        let (table, mut writer, mut from) =
            (context.table(Kind::Slots, shard.shard), TableWriter::default(), 0);
        let location = |_, page| Some((GroupId::Cache, groups.layout.cache.table_page(shard.shard, page)));
        loop {
            let next = slots.take_changed_page(from);
            if next.is_none_or(|(page, payload)| writer.add(table, page, context.next_stamp(), &payload)) {
                writer.locate(location);
                writer.write([&groups.ssd]).await?;
            }
            let Some((page, _)) = next else { break };
            from = page + 1;
        }
        shard.save().await?;
    }
    groups.ssd.flush().await?;
    Ok(context.ring(next, context.index).anchor(0).await?)
}

/// Looks for space that is leaked, owned twice or unreachable in a lane of format 1, without changing it.
pub async fn audit(context: &Context, catalog: &Catalog, report: &mut CheckReport) -> Result<(), Error> {
    let (layout, ledger) = (Layout::new(&catalog.geometry, &catalog.hdd), Ledger::of(catalog));
    for (shard, slots) in load(context, catalog, &layout).await? {
        let (mut owners, mut unreadable) = (BTreeMap::new(), 0);
        for leaves in shard.leaves_in_order().chunks(256) {
            for chunk in shard.chunks(leaves).await? {
                let name = |(at, layer)| describe(catalog, &ledger, at, layer);
                let (own, row) = ((chunk.at, chunk.layer), chunk.entry.map(|entry| entry.row.get()));
                let mut note = |problem: &str| report.add(|| format!("{}: {problem}", name(own)));
                match row {
                    None => {
                        note("its map is unreadable");
                        unreadable += 1;
                    }
                    Some(NO_ROW) => {}
                    Some(row) if !shard.is_allocated(row) => note("its space is not allocated"),
                    Some(row) => match owners.insert(row, own) {
                        Some(other) => note(&format!("it shares space with {}", name(other))),
                        None if chunk.layer >= catalog.next_layer => {
                            note("the catalog is older than its map")
                        }
                        None => {
                            report.freeing_bytes +=
                                u64::from(ledger.is_deleted(LayerId(chunk.layer.0))) * CHUNK_BYTES as u64
                        }
                    },
                }
            }
        }
        let leaked = shard.allocated_rows().saturating_sub(owners.len() as u64 + unreadable);
        if leaked > 0 {
            report.add(|| format!("shard {}: {leaked} MiB is allocated to no volume", shard.shard.0));
        }
        report.used_bytes += shard.allocated_rows() * CHUNK_BYTES as u64;
        report.dirty_bytes += slots.dirty_blocks() * tierline_format::BLOCK_BYTES as u64;
    }
    Ok(())
}
