//! The two layouts that are tables: MSR Cambridge's and the Storage Performance Council's.

use anyhow::{Result, anyhow, bail, ensure};

use super::{Row, SECTOR_BYTES, number, seconds};
use crate::Request;

const MSR: &str = "timestamp,host,disk,Read|Write,offset,size";
const SPC: &str = "unit,sector,size,R|W,seconds";

pub struct Fields<'a>(Vec<&'a str>);

impl<'a> Fields<'a> {
    pub fn of(line: &'a str) -> Self {
        let mut separators = ['\t', ';', '|', ','].into_iter();
        let Some(separator) = separators.find(|separator| line.matches(*separator).count() >= 4) else {
            return Self(if line.contains(',') {
                line.split(',').collect()
            } else {
                line.split_whitespace().collect()
            });
        };
        let mut quoted = false;
        let ends_field = |letter| {
            quoted ^= letter == '"';
            letter == separator && !quoted
        };
        Self(line.split(ends_field).map(|field| field.trim().trim_matches('"').trim()).collect())
    }

    /// Whether it is meant as a request, be that a bad one.
    pub fn is_data(&self) -> bool {
        self.0.len() >= 4
            && (self.0.get(3).is_some_and(|field| direction(field).is_some())
                || self.0.iter().filter(|field| number(field).is_ok()).count() >= 3)
    }

    pub fn is_blank(&self) -> bool {
        // A spreadsheet leaves `#N/A` or `####` for a timestamp that it cannot show, which is no comment.
        let is_comment = |rest: &str| {
            !self.is_data()
                || rest.is_empty()
                || rest.starts_with(|next: char| next == ' ' || next.is_ascii_digit())
        };
        self.0.iter().all(|field| field.is_empty()) || self.0[0].strip_prefix('#').is_some_and(is_comment)
    }

    pub fn check_header(&self) -> Result<()> {
        let column =
            |name: &str| self.0.iter().position(|field| field.to_ascii_lowercase().starts_with(name));
        let is_in_order =
            |place, wanted| column(place).zip(column("size")).is_none_or(|columns| columns == wanted);
        ensure!(is_in_order("offset", (4, 5)), "the columns are not in the order {MSR}");
        ensure!(is_in_order("lba", (1, 2)), "the columns are not in the order {SPC}");
        Ok(())
    }

    /// SPC allows more fields, but has a time where MSR has an offset.
    pub fn is_spc(&self) -> bool {
        let [_, sector, _, _, time, rest @ ..] = &self.0[..] else { return false };
        let has_time =
            |next: &&str| seconds(time).is_some() && (number(time).is_err() || number(next).is_err());
        number(sector).is_ok() && rest.first().map_or(self.is_data(), has_time)
    }

    pub fn msr(&self) -> Result<Row<'a>> {
        let [time, host, disk, kind, offset, len, ..] = self.0[..] else {
            bail!("it does not have the fields {MSR}")
        };
        let request = Request { write: is_write(kind, MSR)?, offset: number(offset)?, len: number(len)? };
        // Ticks since 1601 are too many to count in nanoseconds, but only differences matter.
        Ok(Row { nanos: number(time).ok().map(|ticks| ticks.wrapping_mul(100)), disk: [host, disk], request })
    }

    pub fn spc(&self) -> Result<Row<'a>> {
        let [unit, sector, len, kind, time, ..] = self.0[..] else {
            bail!("it does not have the fields {SPC}")
        };
        let offset = number(sector)?.saturating_mul(SECTOR_BYTES);
        let request = Request { write: is_write(kind, SPC)?, offset, len: number(len)? };
        Ok(Row { nanos: seconds(time), disk: [unit, ""], request })
    }
}

fn is_write(field: &str, layout: &str) -> Result<bool> {
    direction(field).ok_or_else(|| anyhow!("{field:?} is neither Read nor Write; the fields are {layout}"))
}

/// Whether the field says write, if it says read or write.
fn direction(field: &str) -> Option<bool> {
    let is = |names: [&str; 2]| names.iter().any(|name| field.eq_ignore_ascii_case(name));
    (is(["read", "r"]) || is(["write", "w"])).then(|| is(["write", "w"]))
}
