//! The default output of blkparse: `8,0 3 1 0.000000000 697 Q W 223490 + 8 [kjournald]`.

use anyhow::{Result, bail, ensure};

use super::{Row, SECTOR_BYTES, number, seconds};
use crate::Request;

const LAYOUT: &str = "major,minor cpu sequence seconds pid action RWBS sector + count";
/// A request is queued, issued and completed. The earliest of these that the trace has stands for it.
const ACTIONS: [&str; 3] = ["q", "d", "c"];

pub fn is_event(line: &str) -> bool {
    let device = line.split_whitespace().next().and_then(|device| device.split_once(','));
    device.is_some_and(|(major, minor)| number(major).is_ok() && number(minor).is_ok())
        && line.split_whitespace().count() >= 7
}

#[derive(Default)]
pub struct Blkparse {
    action: Option<usize>,
    in_summary: bool,
}

impl Blkparse {
    pub fn row<'a>(&mut self, line: &'a str) -> Result<Option<Row<'a>>> {
        if !is_event(line) {
            let line = line.trim_start().to_ascii_lowercase();
            self.in_summary |= ["cpu", "total"].iter().any(|word| line.starts_with(word));
            ensure!(
                self.in_summary || line.starts_with("input file"),
                "it is not an event of blkparse: {LAYOUT}"
            );
            return Ok(None);
        }
        self.in_summary = false;
        let fields: Vec<_> = line.split_whitespace().collect();
        let action = ACTIONS.iter().position(|action| fields[5].eq_ignore_ascii_case(action));
        let has = |letter: char| fields[6].contains([letter, letter.to_ascii_lowercase()]);
        let is_wanted = action.is_some_and(|action| self.action.is_none_or(|best| action <= best));
        if !is_wanted || has('D') || has('R') == has('W') {
            return Ok(None);
        }
        let (sector, count) = match fields[7..] {
            [sector, "+", count, ..] => (number(sector)?, number(count)?),
            // A flush has no sectors, and a command that is passed through has its bytes in brackets.
            [first, ..] if first.starts_with(['[', '(']) => return Ok(None),
            [_, next, ..] if next.starts_with(['[', '(']) => return Ok(None),
            _ => bail!("it is not an event of blkparse: {LAYOUT}"),
        };
        self.action = action;
        let [offset, len] = [sector, count].map(|sectors| sectors.saturating_mul(SECTOR_BYTES));
        Ok(Some(Row {
            nanos: seconds(fields[3]),
            disk: [fields[0], ""],
            request: Request { write: has('W'), offset, len },
        }))
    }
}
