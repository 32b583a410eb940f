//! Repeating a request until it succeeds, its drive is failed, or the pool has waited for long enough.

use std::time::Duration;

use tierline_reactor::device::{Device, IoError};
use tierline_reactor::time;

use super::sectors::BAD_SECTOR;
use super::{Drive, Membership};

/// An error that is gone after these is not reported.
const FIRST_PAUSES_MS: [u64; 2] = [1, 10];

/// What each try has to wait for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fence {
    /// For reads, which may meet bad sectors, and for the heartbeats.
    None,
    Lease,
    /// For saying that devices have failed, which may be why the lease has run out.
    PartOfLease,
}

impl Membership {
    /// It fails with `ENODEV` only if the drive has failed, and passes on the bad sectors of a read at once.
    pub async fn retry<T>(
        &self,
        drive: &Drive,
        fence: Fence,
        mut attempt: impl AsyncFnMut() -> Result<T, IoError>,
    ) -> Result<T, IoError> {
        let (condition, mut first_pauses) = (&drive.condition, FIRST_PAUSES_MS.into_iter());
        let mut reported = None;
        while !drive.is_failed() {
            match fence {
                Fence::None => {}
                Fence::Lease => self.lease.await_valid().await?,
                Fence::PartOfLease => self.lease.await_valid_in_part().await?,
            }
            let began = time::now();
            let error = match attempt().await {
                Err(error) if error != BAD_SECTOR || fence != Fence::None => error,
                result => {
                    reported.inspect(|lasting| condition.report_recovery(*lasting));
                    return result;
                }
            };
            if let Some(pause) = first_pauses.next() {
                time::sleep(Duration::from_millis(pause)).await;
            } else if let Some(timeouts) = condition.timeouts() {
                // The report has to last until the next try has failed, however slowly.
                let lasting = *reported.insert(3 * timeouts.retry_interval());
                condition.report_error(error, lasting + 2 * (time::now() - began));
                if self.lease.is_overdue() && !drive.is_failed() {
                    return Err(of_working_drive(error));
                }
                time::sleep(timeouts.retry_interval()).await;
            } else if !self.fail(drive, format_args!("its requests fail: {error}")) {
                return Err(of_working_drive(error));
            }
        }
        Err(IoError::NODEV)
    }

    /// Durably writes parts of a drive's label area. It succeeds without a drive that has failed.
    pub async fn write_head(
        &self,
        drive: &Drive,
        fence: Fence,
        parts: &[(u64, &[u8])],
    ) -> Result<(), IoError> {
        let channel = drive.channel();
        let write = async || {
            let cache_losses = drive.condition.cache_losses();
            for (offset, data) in parts {
                channel.write(*offset, data).await?;
            }
            channel.flush().await.inspect_err(|_| drive.condition.note_cache_loss())?;
            if drive.condition.cache_losses() == cache_losses { Ok(()) } else { Err(IoError::AGAIN) }
        };
        unless_failed(self.retry(drive, fence, write).await)
    }
}

/// A write need not reach a drive that has failed.
pub fn unless_failed(result: Result<(), IoError>) -> Result<(), IoError> {
    if result == Err(IoError::NODEV) { Ok(()) } else { result }
}

/// Keeps an error from being taken for a verdict.
fn of_working_drive(error: IoError) -> IoError {
    match error {
        IoError::NODEV => IoError::NXIO,
        BAD_SECTOR => IoError::IO,
        error => error,
    }
}
