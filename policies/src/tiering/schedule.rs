//! The window in which slices move.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Day {
    Mon,
    Tue,
    Wed,
    Thu,
    Fri,
    Sat,
    Sun,
}

impl Day {
    pub const ALL: [Self; 7] = [Self::Mon, Self::Tue, Self::Wed, Self::Thu, Self::Fri, Self::Sat, Self::Sun];

    pub fn name(self) -> &'static str {
        ["mon", "tue", "wed", "thu", "fri", "sat", "sun"][self as usize]
    }
}

/// Minutes after midnight, written as `17:00`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct TimeOfDay(u16);

impl TimeOfDay {
    pub const MIDNIGHT: Self = Self(0);

    /// In seconds since 1970.
    pub fn on(self, date: Date, zone: &TimeZone) -> Option<u64> {
        let time = date.at((self.0 / 60) as i8, (self.0 % 60) as i8, 0, 0);
        Some(zone.to_timestamp(time).ok()?.as_second().max(0) as u64)
    }
}

impl FromStr for TimeOfDay {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.trim().split_once(':').filter(|(_, minutes)| minutes.len() == 2);
        match parts.map(|(hours, minutes)| (hours.parse::<u16>(), minutes.parse::<u16>())) {
            Some((Ok(hours @ ..24), Ok(minutes @ ..60))) => Ok(Self(hours * 60 + minutes)),
            Some((Ok(24), Ok(0))) => Ok(Self(0)),
            _ => Err(format!("{text:?} is not a time of day; write it as 17:00")),
        }
    }
}

impl fmt::Display for TimeOfDay {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:02}:{:02}", self.0 / 60, self.0 % 60)
    }
}

impl TryFrom<String> for TimeOfDay {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<TimeOfDay> for String {
    fn from(time: TimeOfDay) -> Self {
        time.to_string()
    }
}

/// A window opens on each of the `days`, and ends the next day unless `end` is after `start`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Schedule {
    pub days: Vec<Day>,
    pub start: TimeOfDay,
    pub end: TimeOfDay,
}

impl Default for Schedule {
    fn default() -> Self {
        Self { days: Day::ALL.into(), start: TimeOfDay(17 * 60), end: TimeOfDay(60) }
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self { start, end, .. }, days) = (self, Vec::from_iter(self.days.iter().map(|day| day.name())));
        match days.len() {
            0 => write!(formatter, "only by hand"),
            7 => write!(formatter, "daily from {start} to {end}"),
            _ => write!(formatter, "on {} from {start} to {end}", days.join(",")),
        }
    }
}

impl Schedule {
    /// The window that is open at `now`, or else the next. All are in seconds since 1970.
    pub fn window(&self, now: u64, zone: &TimeZone) -> Option<Range<u64>> {
        let today = zone.to_datetime(Timestamp::from_second(now.try_into().ok()?).ok()?).date();
        let dates = std::iter::successors(today.yesterday().ok(), |date| date.tomorrow().ok()).take(9);
        dates.filter_map(|date| self.window_on(date, zone)).find(|window| now < window.end)
    }

    /// A time that the clock skips counts as if it had not been changed yet, and one that it shows twice counts
    /// the first time. A window that this would empty keeps its length.
    fn window_on(&self, date: Date, zone: &TimeZone) -> Option<Range<u64>> {
        self.days.contains(&Day::ALL[date.weekday().to_monday_zero_offset() as usize]).then_some(())?;
        let at = |date, time: TimeOfDay| time.on(date, zone);
        let last_date = if self.end > self.start { date } else { date.tomorrow().ok()? };
        let (start, end) = (at(date, self.start)?, at(last_date, self.end)?);
        let length = u64::from((self.end.0 + 24 * 60 - self.start.0) % (24 * 60)) * 60;
        Some(start..if end > start || start == 0 { end } else { start + length })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In Berlin's time, whose clocks go from 02:00 to 03:00 on 29 March 2026, and back on 25 October.
    fn window(days: &[Day], (start, end): (&str, &str), now: &str) -> String {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let schedule =
            Schedule { days: days.into(), start: start.parse().unwrap(), end: end.parse().unwrap() };
        let now = format!("2026-{now}").parse::<Timestamp>().unwrap().as_second() as u64;
        let Some(window) = schedule.window(now, &zone) else { return "never".into() };
        let start = Timestamp::from_second(window.start as i64).unwrap().to_zoned_datetime(zone);
        format!("{} for {} min", start.strftime("%a %d %H:%M%:z"), (window.end - window.start) / 60)
    }

    #[test]
    fn window_across_midnight_belongs_to_the_day_on_which_it_opens() {
        let evenings = |days: &[Day], now| window(days, ("17:00", "01:00"), now);
        assert_eq!(evenings(&Day::ALL, "01-10T00:59+01"), "Fri 09 17:00+01:00 for 480 min");
        assert_eq!(evenings(&Day::ALL, "01-10T01:00+01"), "Sat 10 17:00+01:00 for 480 min");
        assert_eq!(evenings(&[Day::Fri], "01-10T00:30+01"), "Fri 09 17:00+01:00 for 480 min");
        assert_eq!(evenings(&[Day::Fri], "01-10T01:30+01"), "Fri 16 17:00+01:00 for 480 min");
        assert_eq!(evenings(&[], "01-10T00:30+01"), "never");
        assert_eq!(
            window(&Day::ALL, ("00:00", "24:00"), "01-10T23:59+01"),
            "Sat 10 00:00+01:00 for 1440 min"
        );
    }

    #[test]
    fn window_follows_the_wall_clock_through_daylight_saving_changes() {
        let daily = |times, now| window(&Day::ALL, times, now);
        assert_eq!(daily(("22:00", "06:00"), "03-29T05:00+02"), "Sat 28 22:00+01:00 for 420 min");
        assert_eq!(daily(("22:00", "06:00"), "10-25T05:00+01"), "Sat 24 22:00+02:00 for 540 min");
        assert_eq!(daily(("17:00", "01:00"), "03-29T12:00+02"), "Sun 29 17:00+02:00 for 480 min");
        // It is neither skipped in spring, nor opened twice in autumn.
        assert_eq!(daily(("02:00", "03:00"), "03-29T01:00+01"), "Sun 29 03:00+02:00 for 60 min");
        assert_eq!(daily(("22:00", "02:30"), "10-25T02:15+02"), "Sat 24 22:00+02:00 for 270 min");
        assert_eq!(daily(("22:00", "02:30"), "10-25T02:15+01"), "Sun 25 22:00+01:00 for 270 min");
    }

    #[test]
    fn time_that_is_none_is_refused() {
        for text in ["", "17", "17:0", "24:01", "12:60", "5pm", "-1:00"] {
            assert!(text.parse::<TimeOfDay>().is_err(), "{text}");
        }
    }
}
