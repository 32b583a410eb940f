//! When a schedule takes its snapshots. Times are in seconds since 1970.

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::tiering::TimeOfDay;

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;
const INTERVAL_MAX: u64 = 366 * DAY;
/// A Monday, from which intervals of several days are counted.
const FIRST_DAY: Date = Date::constant(1970, 1, 5);

/// Whole days go by the local calendar, so that a change of the clocks neither skips nor repeats one. Other intervals go by UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Timetable {
    pub every_seconds: u64,
    /// For whole days. Without it, that is midnight.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at: Option<TimeOfDay>,
}

impl Timetable {
    pub fn check(&self) -> Result<(), &'static str> {
        if !(MINUTE..=INTERVAL_MAX).contains(&self.every_seconds)
            || !self.every_seconds.is_multiple_of(MINUTE)
        {
            Err("a schedule's interval is whole minutes, from 1min to 366d; write it with a unit, such as 1h")
        } else if self.at.is_some() && !self.every_seconds.is_multiple_of(DAY) {
            Err("only an interval of whole days has a time of day")
        } else {
            Ok(())
        }
    }

    pub fn default_name(&self) -> String {
        match self.every_seconds {
            HOUR => "hourly".into(),
            DAY => "daily".into(),
            seconds if seconds == 7 * DAY => "weekly".into(),
            seconds if seconds.is_multiple_of(DAY) => format!("every-{}d", seconds / DAY),
            seconds if seconds.is_multiple_of(HOUR) => format!("every-{}h", seconds / HOUR),
            seconds => format!("every-{}min", seconds / MINUTE),
        }
    }

    /// The last time that it names up to `now`, and the first after.
    pub fn around(&self, now: u64, zone: &TimeZone) -> (u64, u64) {
        let last = now - now % self.every_seconds;
        self.around_by_calendar(now, zone).unwrap_or((last, last.saturating_add(self.every_seconds)))
    }

    fn around_by_calendar(&self, now: u64, zone: &TimeZone) -> Option<(u64, u64)> {
        let days = self.every_seconds.is_multiple_of(DAY).then_some((self.every_seconds / DAY) as i64)?;
        let today = zone.to_datetime(Timestamp::from_second(now.try_into().ok()?).ok()?).date();
        let round = (today.duration_since(FIRST_DAY).as_secs() / DAY as i64).div_euclid(days);
        let time_of = |round: i64| {
            let date = FIRST_DAY.checked_add(jiff::SignedDuration::from_hours(24 * days * round)).ok()?;
            self.at.unwrap_or(TimeOfDay::MIDNIGHT).on(date, zone)
        };
        let round = round - i64::from(time_of(round)? > now);
        time_of(round).zip(time_of(round + 1))
    }

    /// `served` is the time for which it last took a snapshot. Whatever the clock does, each jump costs at most one more.
    pub fn is_due(&self, served: Option<u64>, now: u64, zone: &TimeZone) -> bool {
        let (last, next) = self.around(now, zone);
        // A clock that has been set back a little comes to `served` again.
        served != Some(last) && served != Some(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(time: &str) -> u64 {
        time.parse::<Timestamp>().unwrap().as_second() as u64
    }

    fn times_taken(timetable: Timetable, clock: impl Iterator<Item = u64>) -> Vec<String> {
        let (zone, mut served) = (TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap(), None);
        let is_taken = |now: &u64| {
            let is_due = timetable.is_due(served, *now, &zone);
            served = if is_due { Some(timetable.around(*now, &zone).0) } else { served };
            is_due
        };
        let show = |now| Timestamp::from_second(now as i64).unwrap().strftime("%d %H:%M").to_string();
        clock.filter(is_taken).skip(1).map(show).collect()
    }

    #[test]
    fn time_of_day_that_is_skipped_or_repeated_comes_once() {
        let daily = Timetable { every_seconds: DAY, at: "02:30".parse().ok() };
        let from = |start| (seconds(start)..).step_by(60).take(3 * 24 * 60);
        assert_eq!(times_taken(daily, from("2027-03-26T12:00Z")), ["27 01:30", "28 01:30", "29 00:30"]);
        assert_eq!(times_taken(daily, from("2027-10-29T12:00Z")), ["30 00:30", "31 00:30", "01 01:30"]);
        let weekly = Timetable { every_seconds: 7 * DAY, at: None };
        assert_eq!(times_taken(weekly, from("2027-03-26T12:00Z")), ["28 22:00"]);
    }

    #[test]
    fn wrong_clock_costs_one_snapshot_and_a_small_correction_none() {
        let (hourly, noon) = (Timetable { every_seconds: HOUR, at: None }, seconds("2027-01-02T12:00Z"));
        let clock =
            [noon - 5, noon, noon - 1, noon + 1, noon + 3650 * DAY, noon + 120, noon + 180, noon + HOUR];
        assert_eq!(times_taken(hourly, clock.into_iter()), ["02 12:00", "30 12:00", "02 12:02", "02 13:00"]);
        assert!(Timetable { every_seconds: DAY, at: None }.is_due(None, u64::MAX, &TimeZone::UTC));
    }
}
