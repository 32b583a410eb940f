//! The features that every controller must have, and that change nothing here (NVMe 5.21.1). A host reads what it has set.

use crate::Status;

/// A volume has no sensor, and tools take 0 K for a fault. This is 20 °C.
pub const NOMINAL_KELVINS: u16 = 293;
/// As NVMe recommends.
pub const WARNING_KELVINS: u16 = 343;

const ARBITRATION: u8 = 0x01;
const POWER_MANAGEMENT: u8 = 0x02;
const TEMPERATURE_THRESHOLD: u8 = 0x04;
const ERROR_RECOVERY: u8 = 0x05;
const WRITE_ATOMICITY: u8 = 0x0a;

#[derive(Default)]
pub struct InertFeatures {
    arbitration: u32,
    workload_hint: u32,
    /// `None` until it is set.
    over_temperature: Option<u32>,
    under_temperature: u32,
    recovery_time: u32,
    write_atomicity: u32,
}

impl InertFeatures {
    /// With the bits that it keeps, and those that it refuses.
    fn place(&mut self, feature: u8, dword11: u32) -> Result<(&mut u32, u32, u32), Status> {
        const ONLY_POWER_STATE_0: u32 = 0x1f;
        const ERROR_ON_UNWRITTEN_BLOCKS: u32 = 1 << 16;
        // The composite temperature, or all sensors, and then which threshold.
        Ok(match (feature, dword11 >> 16 & 0xf, dword11 >> 20 & 0b11) {
            (ARBITRATION, ..) => (&mut self.arbitration, 0xffff_ff07, 0),
            (POWER_MANAGEMENT, ..) => (&mut self.workload_hint, 0xe0, ONLY_POWER_STATE_0),
            (TEMPERATURE_THRESHOLD, 0 | 0xf, 0) => {
                (self.over_temperature.get_or_insert(WARNING_KELVINS.into()), 0xffff, 0)
            }
            (TEMPERATURE_THRESHOLD, 0 | 0xf, 1) => (&mut self.under_temperature, 0xffff, 0),
            (ERROR_RECOVERY, ..) => (&mut self.recovery_time, 0xffff, ERROR_ON_UNWRITTEN_BLOCKS),
            (WRITE_ATOMICITY, ..) => (&mut self.write_atomicity, 1, 0),
            _ => return Err(Status::INVALID_FIELD),
        })
    }

    pub fn get(&mut self, feature: u8, dword11: u32) -> Result<u32, Status> {
        self.place(feature, dword11).map(|(value, ..)| *value)
    }

    pub fn set(&mut self, feature: u8, dword11: u32) -> Result<(), Status> {
        let (value, kept, refused) = self.place(feature, dword11)?;
        (dword11 & refused == 0).then(|| *value = dword11 & kept).ok_or(Status::INVALID_FIELD)
    }

    pub fn is_past_a_threshold(&self) -> bool {
        let kelvins = u32::from(NOMINAL_KELVINS);
        self.over_temperature.is_some_and(|over| kelvins >= over) || kelvins <= self.under_temperature
    }
}
