//! SSDs that are cut into allocation units. To a pool, a unit is a device like any other.

use std::sync::Arc;

use tierline_reactor::device::{Device, Part};

use crate::format::label::LABEL_OFFSETS;
use crate::format::{RaidLevel, SharedTag, UNITS, unit_range};
use crate::pool::{Erasure, check_name, plan_group};
use crate::raid::head::{erase, tag_of, write};
use crate::{Error, NewDevices, Node};

pub fn unit(ssd: &Arc<dyn Device>, unit: u8) -> Arc<dyn Device> {
    Arc::new(Part::new(format!("unit{unit}:{}", ssd.name()), ssd.clone(), unit_range(ssd.size(), unit)))
}

pub async fn read_tag(node: &Node, ssd: Arc<dyn Device>) -> Result<Option<SharedTag>, Error> {
    node.on(0, async move |_| tag_of(&*ssd).await).await?
}

/// Changes no SSD unless it may have them all.
pub async fn format(node: &Node, new: NewDevices, tag: SharedTag) -> Result<(), Error> {
    check_name("set of shared SSDs", &tag.set)?;
    let (NewDevices { devices, force, discard_dirty_data }, own) = (new, node.identity);
    let format = node.on(0, async move |_| {
        let units: Vec<_> = devices.iter().flat_map(|ssd| UNITS.map(|number| unit(ssd, number))).collect();
        units.chunks(1).try_for_each(|unit| plan_group(unit, RaidLevel::None).map(drop))?;
        Erasure { devices: devices.clone(), force, discard_dirty_data, former_pool: None }
            .erase(&own)
            .await?;
        for unit in units {
            erase(&*unit).await?;
        }
        let page = tag.encode();
        for ssd in devices {
            write(&*ssd, &LABEL_OFFSETS.map(|offset| (offset, &page[..]))).await?;
        }
        Ok(())
    });
    format.await?
}

/// Takes the tag off an SSD.
pub async fn retire(node: &Node, ssd: Arc<dyn Device>) -> Result<(), Error> {
    node.on(0, async move |_| erase(&*ssd).await).await?
}
