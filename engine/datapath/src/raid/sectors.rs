//! Telling bad sectors from a device that does not work.
//!
//! The errno cannot be trusted with that. Linux gives `ENODATA` or `EILSEQ` if the disk said why, but behind a bridge, a
//! filesystem or SPDK it is `EIO`, and a disk that tries for too long gives a timeout. So sectors are bad if reading
//! them keeps failing while, in between, the device's label area can be read.

use std::time::Duration;

use tierline_format::address::BLOCK_BYTES;
use tierline_format::label::{LABEL_OFFSETS, SUPERBLOCK_OFFSETS};
use tierline_reactor::device::{Channel, IoError};
use tierline_reactor::{Buffer, time};

/// What [`read`] fails with for bad sectors, and for nothing else.
pub const BAD_SECTOR: IoError = IoError::NODATA;
const PAUSES_MS: [u64; 3] = [1, 10, 50];

fn blames_the_medium(error: IoError) -> bool {
    matches!(error, IoError::NODATA | IoError::ILSEQ)
}

pub async fn read(channel: &(dyn Channel + 'static), offset: u64, into: &mut [u8]) -> Result<(), IoError> {
    let Err(error) = channel.read(offset, into).await else { return Ok(()) };
    // A disk takes seconds over a sector that it has to give up.
    let tries = if blames_the_medium(error) { 1 } else { PAUSES_MS.len() };
    for pause in &PAUSES_MS[..tries] {
        check_device(channel).await?;
        time::sleep(Duration::from_millis(*pause)).await;
        if channel.read(offset, into).await.is_ok() {
            return Ok(());
        }
    }
    check_device(channel).await.and(Err(BAD_SECTOR))
}

/// Succeeds if any of some pages of the device's label area can be read.
pub async fn check_device(channel: &(dyn Channel + 'static)) -> Result<(), IoError> {
    let (mut page, mut error) = (Buffer::recycled(BLOCK_BYTES), IoError::IO);
    for offset in LABEL_OFFSETS.into_iter().chain(SUPERBLOCK_OFFSETS) {
        match channel.read(offset, &mut page).await {
            Ok(()) => return Ok(()),
            Err(other) if !blames_the_medium(other) => error = other,
            Err(_) => {}
        }
    }
    Err(error)
}
