//! What fio's `--write_iolog` writes: `[microseconds] file action [offset length]`. Version 2 has no times.

use anyhow::{Result, bail};

use super::{Row, number};
use crate::Request;

/// What is assumed of a log without times.
const NANOS_PER_REQUEST: u64 = 1_000_000;

pub struct Fio {
    has_times: bool,
    requests: u64,
}

impl Fio {
    /// Returns `None` unless the line starts a log.
    pub fn from_header(line: &str) -> Option<Result<Self>> {
        let line = line.to_ascii_lowercase();
        let ["fio", "version", version, "iolog"] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(match version {
            "2" | "3" => Ok(Self { has_times: version == "3", requests: 0 }),
            _ => Err(anyhow::anyhow!("only versions 2 and 3 of fio's log are known")),
        })
    }

    /// A file's name may have spaces, so the line is read from its end.
    pub fn row<'a>(&mut self, line: &'a str) -> Result<Option<Row<'a>>> {
        let last_word = |text: &'a str| text.trim().rsplit_once(char::is_whitespace).unwrap_or(("", text));
        let is = |word: &str, names: &[&str]| names.iter().any(|name| word.eq_ignore_ascii_case(name));
        let (rest, len) = last_word(line);
        let (rest, offset) = last_word(rest);
        let (start, action) = last_word(rest);
        if is(len, &["add", "open", "close", "iolog"])
            || is(action, &["wait", "sync", "datasync", "sync_file_range", "trim"])
        {
            return Ok(None);
        }
        if !is(action, &["read", "write"]) {
            bail!(
                "it is not a line of fio's log: {}file action offset length",
                if self.has_times { "time " } else { "" }
            );
        }
        self.requests += 1;
        let (nanos, file) = match start.trim().split_once(char::is_whitespace) {
            Some((time, file)) if self.has_times => (number(time)?.saturating_mul(1000), file),
            _ if self.has_times => bail!("it has no time, which version 3 of fio's log needs"),
            _ => (self.requests * NANOS_PER_REQUEST, start),
        };
        let request = Request { write: is(action, &["write"]), offset: number(offset)?, len: number(len)? };
        Ok(Some(Row { nanos: Some(nanos), disk: [file.trim(), ""], request }))
    }
}
