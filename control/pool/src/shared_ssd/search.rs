//! Finds the units of a shared SSD whose tag does not say how large they are, and whose size may have changed.
//!
//! A unit that is in use has a label, and a catalog that calls it `unit2:...` or the like. Its number and its
//! offset give the size of all four. Unit 1 never moves, so it only gives a least size.

use std::sync::Arc;

use futures::StreamExt;
use tierline_datapath::raid::superblocks::{label_of, superblock_of};
use tierline_format::address::{BLOCK_BYTES, CHUNK_BYTES};
use tierline_format::label::LABEL_OFFSETS;
use tierline_format::shared_ssd::{unit_bytes, unit_start};
use tierline_format::{DEVICE_HEAD_BYTES, Error, Label, Member, NODE_CACHE_UUID, UNITS};
use tierline_reactor::Buffer;
use tierline_reactor::device::{Channel, Device, Partition};

const STEP: u64 = CHUNK_BYTES as u64;
/// By how much a unit may be larger than the SSD's size now suggests. Growth has no limit.
const SHRINKAGE_MAX: u64 = 16 << 30;
const READS_IN_FLIGHT: usize = 64;
const SECOND_LABEL: u64 = LABEL_OFFSETS[1];

/// What a unit's own catalog says of it.
struct Unit {
    number: u8,
    bytes_min: u64,
}

pub async fn unit_bytes_of(ssd: &Arc<dyn Device>) -> Result<u64, Error> {
    let least = unit_at(ssd, DEVICE_HEAD_BYTES).await.map_or(DEVICE_HEAD_BYTES, |first| first.bytes_min);
    let likely = unit_bytes(ssd.size()).max(least);
    let smaller = (least / STEP..=likely / STEP).rev();
    let larger = likely / STEP + 1..=(likely + SHRINKAGE_MAX).min(ssd.size()) / STEP;
    let offsets = smaller
        .chain(larger)
        .flat_map(|steps| UNITS.skip(1).map(move |number| unit_start(steps * STEP, number)))
        .filter(|offset| offset + DEVICE_HEAD_BYTES <= ssd.size());

    let channel = ssd.channel();
    // A read must not be dropped while it is in flight, so each batch is awaited whole.
    let mut batches = futures::stream::iter(offsets).chunks(READS_IN_FLIGHT);
    while let Some(batch) = batches.next().await {
        let labels = futures::future::join_all(batch.iter().map(|offset| label_at(&*channel, *offset))).await;
        if labels.iter().all(Result::is_err) {
            // Bad sectors are passed over, but an SSD that has stopped answering must not pass for unused.
            label_of(&**ssd).await?;
        }
        for (offset, label) in batch.into_iter().zip(labels) {
            if let Ok(Some(label)) = label
                && let Some(bytes) =
                    implied_unit_bytes(ssd, offset, label).await.filter(|bytes| *bytes >= least)
            {
                return Ok(bytes);
            }
        }
    }
    Ok(likely)
}

async fn label_at(channel: &(dyn Channel + 'static), offset: u64) -> Result<Option<Label>, Error> {
    let mut page = Buffer::recycled(BLOCK_BYTES);
    channel.read(offset, &mut page).await?;
    Ok(Label::decode(&page))
}

/// The size of the units, if the `label` at `offset` is either of those of unit 2, 3 or 4.
async fn implied_unit_bytes(ssd: &Arc<dyn Device>, offset: u64, label: Label) -> Option<u64> {
    let channel = ssd.channel();
    let is_at = async |offset| label_at(&*channel, offset).await.is_ok_and(|found| found == Some(label));
    let is_first = if is_at(offset + SECOND_LABEL).await {
        true
    } else if is_at(offset - SECOND_LABEL).await {
        false
    } else {
        // The other label has decayed. Its superblock still shows on which side it was.
        superblocks_follow(ssd, offset + SECOND_LABEL, label).await
    };
    let start = if is_first { offset } else { offset - SECOND_LABEL };
    let unit = unit_at(ssd, start).await?;
    let before = u64::from(unit.number - UNITS.start);
    let bytes = (start - DEVICE_HEAD_BYTES).checked_div(before)?;
    (unit_start(bytes, unit.number) == start && bytes.is_multiple_of(STEP) && bytes >= unit.bytes_min)
        .then_some(bytes)
}

fn head_at(ssd: &Arc<dyn Device>, start: u64) -> Partition {
    Partition::new(ssd.name().into(), ssd.clone(), start..start + DEVICE_HEAD_BYTES)
}

async fn superblocks_follow(ssd: &Arc<dyn Device>, offset: u64, label: Label) -> bool {
    superblock_of(&head_at(ssd, offset), label).await.is_ok_and(|superblock| superblock.is_some())
}

async fn unit_at(ssd: &Arc<dyn Device>, start: u64) -> Option<Unit> {
    let head = head_at(ssd, start);
    let label = label_of(&head).await.ok()??;
    let superblock = superblock_of(&head, label).await.ok()??;
    let mut unit = None;
    let note = |member: &mut Member, member_bytes: u64| {
        if member.uuid == label.device
            && let Some(number) =
                UNITS.into_iter().find(|number| member.name.starts_with(&format!("unit{number}:")))
            && member_bytes < 1 << 60
        {
            unit =
                Some(Unit { number, bytes_min: (DEVICE_HEAD_BYTES + member_bytes).next_multiple_of(STEP) });
        }
    };
    if label.pool == NODE_CACHE_UUID {
        superblock.header.node_cache(&superblock.body).ok()?.group.edit_members(note);
    } else {
        superblock.header.catalog(&superblock.body).ok()?.edit_members(note);
    }
    unit
}
