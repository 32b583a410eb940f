//! Asking a drive whether it works.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use tierline_format::Label;
use tierline_format::address::BLOCK_BYTES;
use tierline_format::label::{LABEL_OFFSETS, PROBE_OFFSET};
use tierline_reactor::device::{Device, IoError};
use tierline_reactor::time::{self, Instant};
use tierline_reactor::{Buffer, spawn};

use super::Drive;
use super::sectors::{self, BAD_SECTOR};
use crate::raid::timeouts::DeviceTimeouts;

/// The probes of one drive, of which one is out at a time. Between them it does not keep the device open.
#[derive(Default)]
pub struct Probe {
    /// When the one that is out began.
    pub pending_since: Cell<Option<Instant>>,
    /// When the last one that succeeded began.
    pub passed_at: Cell<Option<Instant>>,
    /// Whether that found neither copy of the label.
    pub lacks_label: Cell<bool>,
    has_failed: Cell<bool>,
}

impl Probe {
    /// Reads the label and, if it `writes`, writes a page that holds nothing.
    pub fn send(self: &Rc<Self>, drive: Arc<Drive>, writes: bool, timeouts: DeviceTimeouts) {
        let (probe, began) = (self.clone(), time::now());
        self.pending_since.set(Some(began));
        spawn(async move {
            let lasting = 3 * timeouts.retry_interval();
            match ask(&drive, writes).await {
                Ok(has_label) => {
                    probe.passed_at.set(Some(began));
                    probe.lacks_label.set(!has_label);
                    if probe.has_failed.take() {
                        drive.condition.report_recovery(lasting);
                    }
                }
                Err(error) => {
                    probe.has_failed.set(true);
                    drive.condition.report_error(error, lasting + 2 * (time::now() - began));
                }
            }
            probe.pending_since.set(None);
        });
    }
}

/// Says whether the drive has its label.
async fn ask(drive: &Drive, writes: bool) -> Result<bool, IoError> {
    let (channel, mut page) = (drive.channel(), Buffer::zeroed(BLOCK_BYTES));
    if writes {
        channel.write(PROBE_OFFSET, &page).await?;
    }
    for offset in LABEL_OFFSETS {
        match sectors::read(&*channel, offset, &mut page).await {
            Ok(()) if Label::decode(&page).is_some_and(|label| label.device == drive.uuid) => {
                return Ok(true);
            }
            Ok(()) | Err(BAD_SECTOR) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(false)
}
