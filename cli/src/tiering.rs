//! `tierline tiering`.

use anyhow::{Result, ensure};
use clap::Subcommand;
use jiff::SignedDuration;
use tierline_api_types::ChangeTiering;
use tierline_policies::tiering::{Day, Rate, State, TimeOfDay};
use tierline_pool::Control;
use tierline_pool::jobs::report::JobType;

use crate::caution::{Commands, WithDryRun};
use crate::client::{Client, pool_path};
use crate::settings::by_name;
use crate::{Printer, jobs, space_tables};

#[derive(Subcommand)]
pub enum Action {
    /// Show the tiers, what is to be moved, and each volume's spread
    Status { pool: String },
    /// Change when and how fast slices move
    #[command(group = clap::ArgGroup::new("settings").required(true).multiple(true))]
    Set {
        pool: String,
        /// In the daemon's local time [new pools: 17:00-01:00]
        #[arg(long, value_name = "HH:MM-HH:MM", value_parser = window, group = "settings")]
        window: Option<(TimeOfDay, TimeOfDay)>,
        /// The days on which it opens, such as mon-fri or sat,sun; daily; or none [new pools: daily]
        #[arg(long, value_parser = days, group = "settings")]
        days: Option<Days>,
        /// high, medium or low [new pools: medium]
        #[arg(long, value_parser = by_name::<Rate>, group = "settings")]
        rate: Option<Rate>,
    },
    /// Analyse a pool, and relocate now
    Start {
        pool: String,
        /// high, medium or low [default: the pool's]
        #[arg(long, value_parser = by_name::<Rate>)]
        rate: Option<Rate>,
        /// Stop after this long, such as 90m or 2h [default: when it is done]
        #[arg(long = "for", value_name = "TIME", value_parser = seconds)]
        seconds: Option<u64>,
        /// Show progress until it is done
        #[arg(long)]
        wait: bool,
    },
    /// End relocation until the next window
    Stop { pool: String },
    /// Hold relocation until it is resumed
    Pause { pool: String },
    /// Go on after a pause
    Resume { pool: String },
}

/// Under another name, clap takes it for one value.
type Days = Vec<Day>;

fn window(text: &str) -> Result<(TimeOfDay, TimeOfDay), String> {
    let (start, end) = text.split_once(['-', '–']).ok_or("write it as 17:00-01:00")?;
    Ok((start.parse()?, end.parse()?))
}

fn days(text: &str) -> Result<Days, String> {
    let names = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
    let number = |day: &str| {
        let found = names.iter().position(|name| day.trim().len() >= 3 && name.starts_with(day.trim()));
        found.ok_or_else(|| format!("{day:?} is not a day; write mon-fri, sat,sun, daily or none"))
    };
    let mut days = Vec::new();
    for part in
        text.trim().to_ascii_lowercase().replace("daily", "mon-sun").split(',').filter(|part| *part != "none")
    {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let (first, last) = (number(first)?, number(last)?);
        days.extend(Day::ALL.into_iter().cycle().skip(first).take((last + 7 - first) % 7 + 1));
    }
    Ok(days)
}

fn seconds(text: &str) -> Result<u64, &'static str> {
    let seconds =
        text.trim().parse::<SignedDuration>().ok().and_then(|time| u64::try_from(time.as_secs()).ok());
    seconds.filter(|seconds| *seconds > 0).ok_or("write a time with its unit, such as 90m or 2h")
}

pub(super) type Command = WithDryRun<Action>;

impl Commands for Action {
    const INQUIRIES: &[&str] = &["status"];

    fn run(self, client: &Client, printer: Printer) -> Result<()> {
        let control = |pool: String, control| {
            client.post::<()>(&pool_path(&pool, "relocation"), &control).map(|()| pool)
        };
        let waits = matches!(self, Self::Start { wait: true, .. });
        let name = match self {
            Self::Status { pool } => pool,
            Self::Set { pool, window, days, rate } => {
                let (start, end) = window.unzip();
                client
                    .patch::<()>(&pool_path(&pool, "tiering"), &ChangeTiering { days, start, end, rate })
                    .map(|()| pool)?
            }
            Self::Start { pool, rate, seconds, .. } => control(pool, Control::Start { rate, seconds })?,
            Self::Stop { pool } => control(pool, Control::Stop)?,
            Self::Pause { pool } => control(pool, Control::Pause)?,
            Self::Resume { pool } => control(pool, Control::Resume)?,
        };
        let pool = jobs::watch(client, &name, |pool| {
            Ok((waits && pool.tiering.state == State::Active)
                .then(|| jobs::progress_of(pool, JobType::Relocation)))
        })?;
        let state = pool.tiering.state;
        printer.print(&space_tables::Tiering::of(pool, client.status()?.volumes), space_tables::tiering)?;
        ensure!(
            !waits || state == State::Completed,
            "relocation has not completed; `tierline events` says why"
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn days_and_times_are_read_as_people_write_them() {
        assert_eq!(days("Fri-Monday, wed"), Ok(vec![Day::Fri, Day::Sat, Day::Sun, Day::Mon, Day::Wed]));
        assert_eq!((days("daily"), days("none")), (Ok(Day::ALL.into()), Ok(Vec::new())));
        assert!(["", "t", "mon-", "weekends"].into_iter().all(|text| days(text).is_err()));
        assert_eq!(window("5:30 - 24:00"), Ok(("05:30".parse().unwrap(), "00:00".parse().unwrap())));
        assert_eq!((seconds("1h 30m"), seconds("90").ok(), seconds("-1h").ok()), (Ok(5400), None, None));
    }
}
