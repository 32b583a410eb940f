//! How long a pool bears trouble with its devices.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeviceTimeouts {
    /// A device that the pool can do without has failed once it has answered nothing for this long. Linux begins its
    /// own recovery after 30 s, and should have its chance.
    pub silence: Duration,
    /// The same for one that answers with errors, while all others work.
    pub errors: Duration,
    /// How long hosts wait for devices that the pool cannot do without. After that they get errors.
    pub outage: Duration,
}

impl Default for DeviceTimeouts {
    fn default() -> Self {
        Self::new(Duration::from_secs(45), Duration::from_secs(3), Duration::from_secs(300))
    }
}

impl DeviceTimeouts {
    pub const fn new(silence: Duration, errors: Duration, outage: Duration) -> Self {
        Self { silence, errors, outage }
    }

    /// Between two tries of a request, and between two looks at the devices.
    pub(crate) fn retry_interval(&self) -> Duration {
        (self.errors / 4).clamp(Duration::from_millis(1), Duration::from_millis(250))
    }

    /// After this much silence a device is in trouble, and no longer just busy.
    pub(crate) fn suspect_silence(&self) -> Duration {
        self.silence / 4
    }

    /// Between two looks at the requests that a device has.
    pub(crate) fn silence_interval(&self) -> Duration {
        (self.silence / 16).clamp(Duration::from_millis(1), Duration::from_secs(2))
    }
}
