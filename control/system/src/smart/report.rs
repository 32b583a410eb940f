//! Reading smartctl's JSON, in its ATA, SCSI and NVMe forms, from version 7.0 on.

use serde_json::Value;
use tierline_api_types::{DiskStatus, SmartState};

/// What smartctl is told to exit with if it leaves a disk asleep. It has no other use for that status.
pub const EXIT_ASLEEP: u64 = 3;
/// For disks that state no limit of their own.
const HDD_LIMIT_CELSIUS: i16 = 60;
const SSD_LIMIT_CELSIUS: i16 = 70;
/// The bit of NVMe's Critical Warning field that is about temperature.
const NVME_TEMPERATURE_WARNING: u64 = 1 << 1;
/// SCSI's additional sense code and qualifier for "specified temperature exceeded".
const SCSI_TEMPERATURE_WARNING: (u64, u64) = (0x0b, 0x01);
/// The ATA attributes whose normalized value falls from 100 as an SSD wears.
const LIFE_LEFT_ATTRIBUTES: [&str; 4] =
    ["Percent_Lifetime_Remain", "SSD_Life_Left", "Media_Wearout_Indicator", "Wear_Leveling_Count"];
const TEXT_CHARS_MAX: usize = 200;

#[derive(Debug, PartialEq, Eq)]
pub enum Report {
    Read(DiskStatus),
    Asleep,
    /// It is not a kind of device that has SMART.
    Unsupported,
    Failed(String),
}

fn text(value: &Value) -> Option<String> {
    let text = value.as_str()?.trim();
    (!text.is_empty()).then(|| text.chars().take(TEXT_CHARS_MAX).collect())
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

impl Report {
    pub fn parse(output: &[u8]) -> Self {
        let Ok(report) = serde_json::from_slice::<Value>(output) else {
            return Self::Failed("smartctl printed no JSON; install smartmontools 7.0 or later".into());
        };
        if report["smartctl"]["exit_status"] == EXIT_ASLEEP {
            return Self::Asleep;
        }
        let status = disk_status(&report);
        let messages = items(&report["smartctl"]["messages"]).filter_map(|message| text(&message["string"]));
        match messages.last().filter(|_| status.smart == SmartState::Unknown) {
            None => Self::Read(status),
            Some(message) if message.contains("Unable to detect device type") => Self::Unsupported,
            Some(message) if message.contains("Permission denied") || message.contains("not permitted") => {
                Self::Failed(format!("{message}; run the daemon as root, or with tierline-smart.socket"))
            }
            Some(message) => Self::Failed(message),
        }
    }
}

fn disk_status(report: &Value) -> DiskStatus {
    let verdict = &report["smart_status"];
    // smartctl fails a disk for heat alone, which passes and is no reason to replace it.
    let nvme_warning = report["nvme_smart_health_information_log"]["critical_warning"].as_u64();
    let scsi_warning = verdict["scsi"]["asc"].as_u64().zip(verdict["scsi"]["ascq"].as_u64());
    let is_only_hot =
        nvme_warning == Some(NVME_TEMPERATURE_WARNING) || scsi_warning == Some(SCSI_TEMPERATURE_WARNING);
    let smart = match verdict["passed"].as_bool() {
        None => SmartState::Unknown,
        Some(passed) if passed || is_only_hot => SmartState::Passed,
        Some(_) => SmartState::Failing,
    };

    // SCSI disks give 0 and 255 for what they do not know.
    let celsius = |name| {
        let degrees = i16::try_from(report["temperature"][name].as_i64()?).ok();
        degrees.filter(|degrees| ![0, 255].contains(degrees))
    };
    let is_hdd = report["rotation_rate"].as_u64().is_some_and(|rate| rate > 0);
    let usual_limit = if is_hdd { HDD_LIMIT_CELSIUS } else { SSD_LIMIT_CELSIUS };
    let limit = celsius("op_limit_max").or(celsius("drive_trip")).unwrap_or(usual_limit);
    let temperature = celsius("current");
    DiskStatus {
        model: text(&report["model_name"]).or_else(|| text(&report["scsi_model_name"])),
        serial: text(&report["serial_number"]),
        smart,
        temperature_celsius: temperature,
        temperature_limit_celsius: temperature.map(|now| if is_only_hot { limit.min(now) } else { limit }),
        wear_percent: wear(report).filter(|_| !is_hdd).map(|wear| u8::try_from(wear).unwrap_or(u8::MAX)),
        ..DiskStatus::default()
    }
}

fn wear(report: &Value) -> Option<u64> {
    let ata_statistic = || {
        let mut all = items(&report["ata_device_statistics"]["pages"]).flat_map(|page| items(&page["table"]));
        all.find(|entry| entry["name"] == "Percentage Used Endurance Indicator")?["value"].as_u64()
    };
    let ata_attribute = |name: &&str| {
        let attribute =
            items(&report["ata_smart_attributes"]["table"]).find(|entry| entry["name"] == *name)?;
        Some(100u64.saturating_sub(attribute["value"].as_u64()?))
    };
    (report["endurance_used"]["current_percent"].as_u64())
        .or(report["nvme_smart_health_information_log"]["percentage_used"].as_u64())
        .or(report["scsi_percentage_used_endurance_indicator"].as_u64())
        .or_else(ata_statistic)
        .or_else(|| LIFE_LEFT_ATTRIBUTES.iter().find_map(ata_attribute))
}

#[cfg(test)]
mod tests {
    use SmartState::{Failing, Passed, Unknown};
    use serde_json::json;

    use super::*;

    fn parse(report: &Value) -> Report {
        Report::parse(report.to_string().as_bytes())
    }

    #[test]
    fn each_form_gives_its_verdict_temperature_limit_and_wear() {
        let (passed, failed) = (json!({ "passed": true }), json!({ "passed": false }));
        let nvme = |warning| json!({ "critical_warning": warning, "percentage_used": 300 });
        let attributes = json!({ "table": [{ "name": "Wear_Leveling_Count", "value": 93 }] });
        let statistics = json!({ "pages": [{ "table": [{ "name": "Percentage Used Endurance Indicator", "value": 9 }] }] });
        let at_65 = json!({ "current": 65 });
        for (report, expected) in [
            (
                json!({ "smart_status": failed, "rotation_rate": 7200, "temperature": { "current": 41 } }),
                (Failing, Some(41), Some(60), None),
            ),
            (
                json!({ "smart_status": passed, "ata_smart_attributes": attributes }),
                (Passed, None, None, Some(7)),
            ),
            (
                json!({ "ata_smart_attributes": attributes, "ata_device_statistics": statistics }),
                (Unknown, None, None, Some(9)),
            ),
            (
                json!({ "smart_status": passed, "temperature": { "current": 30, "drive_trip": 0 },
                    "scsi_percentage_used_endurance_indicator": 4 }),
                (Passed, Some(30), Some(70), Some(4)),
            ),
            (
                json!({ "smart_status": { "passed": false, "scsi": { "asc": 11, "ascq": 1 } },
                    "temperature": { "current": 58, "drive_trip": 55 } }),
                (Passed, Some(58), Some(55), None),
            ),
            (
                json!({ "smart_status": failed, "nvme_smart_health_information_log": nvme(2), "temperature": at_65 }),
                (Passed, Some(65), Some(65), Some(255)),
            ),
            (
                json!({ "smart_status": failed, "nvme_smart_health_information_log": nvme(6), "temperature": at_65 }),
                (Failing, Some(65), Some(70), Some(255)),
            ),
            (json!([{ "temperature": "warm" }]), (Unknown, None, None, None)),
        ] {
            let Report::Read(it) = parse(&report) else { panic!("{report}") };
            let found = (it.smart, it.temperature_celsius, it.temperature_limit_celsius, it.wear_percent);
            assert_eq!(found, expected, "{report}");
        }
    }

    #[test]
    fn report_without_a_verdict_says_why() {
        let ending = |status: u64, message: &str| {
            parse(&json!({ "smartctl": { "exit_status": status, "messages": [{ "string": message }] } }))
        };
        assert_eq!(ending(3, "Device is in STANDBY mode, exit(3)"), Report::Asleep);
        assert_eq!(ending(1, "/dev/vda: Unable to detect device type"), Report::Unsupported);
        let denied = ending(2, "NVME_IOCTL_ADMIN_CMD: Permission denied");
        assert!(matches!(denied, Report::Failed(reason) if reason.contains("as root")));
        assert!(matches!(Report::parse(b"smartctl 6.6"), Report::Failed(_)));
    }
}
