//! A device that is about to be formatted, with what libblkid found on it.

use std::fs::File;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use rustix::fs::{Advice, fadvise};
use tierline_datapath::Node;
use tierline_format::{DEVICE_HEAD_BYTES, Error};
use tierline_reactor::device::{Channel, Device, Signature};

use super::{Edges, blkid, blocking};

struct Probed {
    device: Arc<dyn Device>,
    signatures: Vec<Signature>,
}

/// A device without a `path`, such as a bdev, is judged by a copy of its first 8 MiB and its last one.
pub async fn with_signatures(
    node: &Node,
    device: Arc<dyn Device>,
    path: Option<&Path>,
) -> Result<Arc<dyn Device>, Error> {
    if device.size() < DEVICE_HEAD_BYTES {
        return Ok(device);
    }
    let signatures = if let Some(path) = path.map(Path::to_owned) {
        blocking(move || {
            let file = File::open(path)?;
            // libblkid reads through the page cache, which knows nothing of what was written by another path.
            let _ = fadvise(&file, 0, None, Advice::DontNeed);
            blkid::signatures(&file)
        })
        .await?
    } else {
        let edges = Edges::of_device(node, device.clone(), DEVICE_HEAD_BYTES as usize).await?;
        blocking(move || edges.signatures()).await?
    };
    let signatures = signatures.map_err(|error| {
        Error::Conflict(format!("cannot tell what {} holds: {error}; check it with `wipefs`", device.name()))
    })?;
    Ok(if signatures.is_empty() { device } else { Arc::new(Probed { device, signatures }) })
}

impl Device for Probed {
    fn name(&self) -> &str {
        self.device.name()
    }

    fn size(&self) -> u64 {
        self.device.size()
    }

    fn is_removed(&self) -> bool {
        self.device.is_removed()
    }

    fn part_of(&self) -> Option<&str> {
        self.device.part_of()
    }

    fn signatures(&self) -> &[Signature] {
        &self.signatures
    }

    fn can_drop_writes(&self) -> bool {
        self.device.can_drop_writes()
    }

    fn reservable(&self) -> Option<Arc<dyn tierline_reactor::device::Reservable>> {
        self.device.reservable()
    }

    fn channel(&self) -> Rc<dyn Channel> {
        self.device.channel()
    }
}
