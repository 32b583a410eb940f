//! The problems that one device can have.

use super::count;
use tierline_api_types::HealthState::{Critical, Warning};
use tierline_api_types::{DeviceState, DeviceStatus, DiskStatus, HealthProblem, ProblemCode, SmartState};

/// Of its rated endurance, from which an SSD is worn out.
const WORN_PERCENT: u8 = 90;

fn wear_if_worn(disk: &DiskStatus) -> Option<u8> {
    disk.wear_percent.filter(|wear| *wear >= WORN_PERCENT)
}

pub fn should_be_replaced(disk: &DiskStatus) -> bool {
    disk.smart == SmartState::Failing || wear_if_worn(disk).is_some()
}

/// What SMART says. `is_vital` is whether data is lost with the disk, and `replace` says how to replace it.
pub fn disk_problems(name: &str, disk: &DiskStatus, is_vital: bool, replace: &str) -> Vec<HealthProblem> {
    let failing = (disk.smart == SmartState::Failing).then(|| {
        let severity = if is_vital { Critical } else { Warning };
        let message = "it predicts its own failure";
        HealthProblem::new(ProblemCode::DiskFailing, severity, message, replace)
    });
    let worn = wear_if_worn(disk).map(|wear| {
        let message = format!("it has used {wear}% of its rated endurance");
        HealthProblem::new(ProblemCode::DiskWorn, Warning, message, replace)
    });
    let temperatures = disk.temperature_celsius.zip(disk.temperature_limit_celsius);
    let hot = temperatures.filter(|(current, limit)| current >= limit).map(|(current, limit)| {
        let message = format!("it is at {current} °C, and its limit is {limit} °C");
        HealthProblem::new(ProblemCode::DiskHot, Warning, message, "check the fans and the airflow")
    });
    [failing, worn, hot].into_iter().flatten().map(|problem| problem.of_device(name)).collect()
}

/// For a device that has not failed. `is_vital` is whether the pool cannot do without it.
pub fn device_problems(
    pool: &str,
    device: &DeviceStatus,
    is_vital: bool,
    successor: Option<&str>,
) -> Vec<HealthProblem> {
    let DeviceStatus { name, read_errors, write_errors, checksum_errors, .. } = device;
    let replace = match successor {
        Some(successor) => format!("wait until it has been copied to {successor}"),
        None if device.state == DeviceState::Spare => format!("run `tierline spare remove {pool} {name}`"),
        None => format!("run `tierline device replace {pool} {name} NEW`, or add a spare"),
    };
    let watch = format!("replace it if the count grows; `tierline health clear {pool} {name}` resets it");
    let unresponsive = device.unresponsive.then(|| {
        let (severity, stake) =
            if is_vital { (Critical, ", and the pool cannot do without it") } else { (Warning, "") };
        let message = format!("it hangs or fails its requests{stake}");
        HealthProblem::new(
            ProblemCode::DeviceUnresponsive,
            severity,
            message,
            "check its cable and its power",
        )
    });
    let errors = (*read_errors > 0 || *write_errors > 0).then(|| {
        let message =
            format!("it has failed {} and {}", count(*read_errors, "read"), count(*write_errors, "write"));
        HealthProblem::new(ProblemCode::DeviceErrors, Warning, message, &watch)
    });
    let damage = (*checksum_errors > 0).then(|| {
        let message = format!("it has returned {}", count(*checksum_errors, "damaged block"));
        HealthProblem::new(ProblemCode::ChecksumErrors, Warning, message, &watch)
    });
    (unresponsive.into_iter())
        .chain(disk_problems(name, &device.disk, is_vital, &replace))
        .chain(errors)
        .chain(damage)
        .map(|problem| problem.of_pool(pool).of_device(name))
        .collect()
}
