//! SSDs that are cut into allocation units. To a pool, a unit is a device like any other.

mod search;

use std::sync::Arc;

use tierline_datapath::Node;
use tierline_datapath::raid::superblocks::{erase, tag_of, write};
use tierline_format::address::BLOCK_BYTES;
use tierline_format::label::LABEL_OFFSETS;
use tierline_format::shared_ssd::unit_bytes;
use tierline_format::{Error, RaidLevel, SharedTag, UNITS, UnitLayout, unit_range};
use tierline_reactor::device::{Device, Partition};
use tierline_reactor::{Buffer, random};

use crate::create::plan_group;
use crate::devices::erasure::Erasure;
use crate::{NewDevices, check_name};

/// `ssd` must have the size that it had when it was tagged, as [`as_tagged`] sees to.
pub fn unit(ssd: &Arc<dyn Device>, unit: u8) -> Arc<dyn Device> {
    unit_within(ssd, ssd.size(), unit)
}

/// A unit where it was written. If the SSD has shrunk, it has only what is left of it.
pub fn unit_in(ssd: &Arc<dyn Device>, layout: &UnitLayout, unit: u8) -> Arc<dyn Device> {
    unit_within(ssd, layout.ssd_bytes(), unit)
}

fn unit_within(ssd: &Arc<dyn Device>, tagged_bytes: u64, unit: u8) -> Arc<dyn Device> {
    let bytes = unit_range(tagged_bytes, unit);
    let bytes = bytes.start.min(ssd.size())..bytes.end.min(ssd.size());
    Arc::new(Partition::new(format!("unit{unit}:{}", ssd.name()), ssd.clone(), bytes))
}

/// The SSD with a size for which [`unit`] and [`unit_range`] give the units where they were written.
pub fn as_tagged(ssd: &Arc<dyn Device>, layout: &UnitLayout) -> Arc<dyn Device> {
    if unit_bytes(ssd.size()) == layout.unit_bytes {
        return ssd.clone();
    }
    Arc::new(Partition::new(ssd.name().into(), ssd.clone(), 0..layout.ssd_bytes()))
}

pub async fn read_tag(node: &Node, ssd: Arc<dyn Device>) -> Result<Option<SharedTag>, Error> {
    node.on(0, async move |_| tag_of(&*ssd).await).await?
}

/// The layout that an SSD's tag records, if it does.
pub async fn read_layout(node: &Node, ssd: Arc<dyn Device>) -> Result<Option<UnitLayout>, Error> {
    node.on(0, async move |_| {
        let (mut page, mut unread) = (Buffer::recycled(BLOCK_BYTES), Vec::new());
        for offset in LABEL_OFFSETS {
            match ssd.channel().read(offset, &mut page).await.map(|()| UnitLayout::decode(&page)) {
                Ok(None) => {}
                Ok(layout) => return Ok(layout),
                Err(error) => unread.push(error),
            }
        }
        match unread[..] {
            [error, _] => Err(Error::Device { device: ssd.name().into(), error }),
            _ => Ok(None),
        }
    })
    .await?
}

/// Works out the layout of an SSD whose tag records none, from its units' labels. It writes nothing.
pub async fn find_layout(node: &Node, ssd: Arc<dyn Device>) -> Result<UnitLayout, Error> {
    node.on(0, async move |_| search::unit_bytes_of(&ssd).await.map(new_layout)).await?
}

/// Adds a layout to an SSD's tag.
pub async fn record_layout(node: &Node, ssd: Arc<dyn Device>, layout: UnitLayout) -> Result<(), Error> {
    node.on(0, async move |_| match tag_of(&*ssd).await? {
        Some(tag) => write_tag(&*ssd, &tag, &layout).await,
        None => Err(Error::Invalid(format!("{} is not a shared SSD", ssd.name()))),
    })
    .await?
}

fn new_layout(unit_bytes: u64) -> UnitLayout {
    UnitLayout { ssd: uuid::Builder::from_random_bytes(random::bytes()).into_uuid(), unit_bytes }
}

async fn write_tag(ssd: &dyn Device, tag: &SharedTag, layout: &UnitLayout) -> Result<(), Error> {
    let page = tag.encode(layout);
    write(ssd, &LABEL_OFFSETS.map(|offset| (offset, &page[..]))).await
}

fn plan(new: NewDevices, tag: &SharedTag) -> Result<Erasure, Error> {
    check_name("set of shared SSDs", &tag.set)?;
    let NewDevices { devices, force, discard_dirty_data } = new;
    let mut units = devices.iter().flat_map(|ssd| UNITS.map(|number| unit(ssd, number)));
    units.try_for_each(|unit| plan_group(&[unit], RaidLevel::None).map(drop))?;
    Ok(Erasure { devices, force, discard_dirty_data, former_pool: None })
}

/// Fails where [`format`] would, and otherwise says what each SSD holds. It writes nothing.
pub async fn check(node: &Node, new: NewDevices, tag: &SharedTag) -> Result<Vec<Option<String>>, Error> {
    let (tag, own) = (tag.clone(), node.identity);
    node.on(0, async move |_| plan(new, &tag)?.vet(&own).await).await?
}

/// Changes no SSD unless it may have them all.
pub async fn format(node: &Node, new: NewDevices, tag: SharedTag) -> Result<(), Error> {
    let own = node.identity;
    let format = node.on(0, async move |_| {
        let erasure = plan(new, &tag)?;
        erasure.erase(&own).await?;
        for ssd in &erasure.devices {
            for number in UNITS {
                erase(&*unit(ssd, number)).await?;
            }
        }
        for ssd in &erasure.devices {
            write_tag(&**ssd, &tag, &new_layout(unit_bytes(ssd.size()))).await?;
        }
        Ok(())
    });
    format.await?
}

/// Takes the tag off an SSD.
pub async fn retire(node: &Node, ssd: Arc<dyn Device>) -> Result<(), Error> {
    node.on(0, async move |_| erase(&*ssd).await).await?
}
