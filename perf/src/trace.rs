//! Reads traces in the MSR Cambridge layout: `timestamp,host,disk,Read|Write,offset,size,response time`.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::Request;

const LINE_BYTES_MAX: usize = 4096;
const REQUEST_BYTES_MAX: u64 = 1 << 30;
/// Titles, comments and a header may come before the first request.
const PREAMBLE_LINES_MAX: u64 = 32;
const LAYOUT: &str = "timestamp,host,disk,Read|Write,offset,size";

/// Streams the requests of a plain, gzip or zstd file.
pub struct Trace {
    name: String,
    input: Box<dyn BufRead>,
    line: Vec<u8>,
    line_number: u64,
    after_return: bool,
    has_begun: bool,
}

impl Trace {
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let file = std::fs::File::open(path).with_context(|| format!("cannot read {name}"))?;
        Self::new(name.clone(), file).with_context(|| format!("cannot read {name}"))
    }

    fn new(name: String, input: impl Read + 'static) -> Result<Self> {
        let mut input = BufReader::new(input);
        let plain: Box<dyn Read> = match input.fill_buf()? {
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::with_buffer(input)?),
            [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
            _ => Box::new(input),
        };
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(plain);
        Ok(Self {
            name,
            input: Box::new(BufReader::new(text)),
            line: Vec::new(),
            line_number: 0,
            after_return: false,
            has_begun: false,
        })
    }

    /// Reads a line that ends in LF, CRLF or CR. Returns false at the end.
    fn next_line(&mut self) -> Result<bool> {
        self.line.clear();
        self.line_number += 1;
        loop {
            let available = self.input.fill_buf()?;
            if std::mem::take(&mut self.after_return) && available.first() == Some(&b'\n') {
                self.input.consume(1);
                continue;
            }
            let end = available.iter().position(|byte| b"\r\n".contains(byte));
            let len = end.unwrap_or(available.len());
            self.line.extend_from_slice(&available[..len]);
            self.after_return = available.get(len) == Some(&b'\r');
            self.input.consume(len + usize::from(end.is_some()));
            ensure!(self.line.len() <= LINE_BYTES_MAX, "it is longer than {LINE_BYTES_MAX} bytes");
            ensure!(
                !self.line.contains(&0),
                "it has NUL bytes, as a binary file or UTF-16 without a byte-order mark does; save it as UTF-8"
            );
            if end.is_some() || len == 0 {
                return Ok(end.is_some() || !self.line.is_empty());
            }
        }
    }

    fn next_request(&mut self) -> Result<Option<Request>> {
        while self.next_line()? {
            let line = String::from_utf8_lossy(&self.line);
            let separator = ['\t', ';', '|', ',']
                .into_iter()
                .find(|separator| line.matches(*separator).count() >= 5)
                .unwrap_or(',');
            let mut quoted = false;
            let ends_field = |letter| {
                quoted ^= letter == '"';
                letter == separator && !quoted
            };
            let fields: Vec<_> =
                line.split(ends_field).map(|field| field.trim().trim_matches('"').trim()).collect();
            let is_data = fields.iter().any(|field| direction(field).is_some())
                || fields.get(4).is_some_and(|offset| number(offset).is_ok());
            // A spreadsheet leaves `#N/A` or `####` for a timestamp that it cannot show, which is no comment.
            let is_comment = fields[0].strip_prefix('#').is_some_and(|rest| {
                !is_data || rest.starts_with(|next: char| next == ' ' || next.is_ascii_digit())
            });
            if is_comment || fields.iter().all(|field| field.is_empty()) {
                continue;
            }
            if !self.has_begun && !is_data && self.line_number <= PREAMBLE_LINES_MAX {
                let column =
                    |name: &str| fields.iter().position(|field| field.to_ascii_lowercase().starts_with(name));
                ensure!(
                    column("offset").zip(column("size")).is_none_or(|columns| columns == (4, 5)),
                    "the columns are not in the order {LAYOUT}"
                );
                continue;
            }
            self.has_begun = true;
            let [_, _, _, kind, offset, len, ..] = fields[..] else {
                bail!("it does not have the fields {LAYOUT}")
            };
            let write = direction(kind)
                .ok_or_else(|| anyhow!("{kind:?} is neither Read nor Write; the fields are {LAYOUT}"))?;
            let request = Request { write, offset: number(offset)?, len: number(len)? };
            ensure!(
                request.len <= REQUEST_BYTES_MAX && request.offset < 1 << 62,
                "the request is over 1 GiB long, or beyond 4 EiB"
            );
            if request.len > 0 {
                return Ok(Some(request));
            }
        }
        ensure!(self.has_begun, "the file ends without a request; each line should be {LAYOUT}");
        Ok(None)
    }
}

/// Whether the field says write, if it says read or write.
fn direction(field: &str) -> Option<bool> {
    let is = |names: [&str; 2]| names.iter().any(|name| field.eq_ignore_ascii_case(name));
    (is(["read", "r"]) || is(["write", "w"])).then(|| is(["write", "w"]))
}

fn number(field: &str) -> Result<u64> {
    field.strip_suffix(".0").unwrap_or(field).parse().map_err(|_| {
        anyhow!(
            "{field:?} is not a number of bytes; write it in plain digits, without separators or an exponent"
        )
    })
}

impl Iterator for Trace {
    type Item = Result<Request>;

    fn next(&mut self) -> Option<Result<Request>> {
        self.next_request().with_context(|| format!("{}, line {}", self.name, self.line_number)).transpose()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    const CLEAN: &str = "10,web,0,Read,4096,512,0\n20,web,0,Write,1024,8192,0\n";

    fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<Request>, String> {
        Trace::new("t".into(), std::io::Cursor::new(bytes.into()))
            .unwrap()
            .collect::<Result<_>>()
            .map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn trace_reads_the_same_however_it_is_saved() {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        gzip.write_all(CLEAN.as_bytes()).unwrap();
        let texts = [
            CLEAN.into(),
            CLEAN.trim_end().to_uppercase(),
            CLEAN.replace('\n', "\r"),
            format!(
                "# by hand\n#5,web,0,Read,0,512,0\n{}",
                CLEAN.replace("10,", "#N/A,").replace("4096", "4096.0")
            ),
            CLEAN.replace(',', " ; "),
            CLEAN.replace(',', "\t").replace("web", "\"a,b\""),
            CLEAN.replace("web", "\"a,b\"").replace("Read", "\"Read\""),
            format!(
                "\u{feff}My trace\r\n\r\nTimestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\r\n{CLEAN},,,,,,\n\n"
            ),
        ];
        let utf16 = format!("\u{feff}{CLEAN}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in texts.map(String::into_bytes).into_iter().chain([
            utf16,
            gzip.finish().unwrap(),
            zstd::encode_all(CLEAN.as_bytes(), 1).unwrap(),
        ]) {
            let expected = [
                Request { write: false, offset: 4096, len: 512 },
                Request { write: true, offset: 1024, len: 8192 },
            ];
            assert_eq!(read(saved).unwrap(), expected);
        }
    }

    #[test]
    fn bad_row_is_reported_with_its_line() {
        for (text, message) in [
            (
                CLEAN.replace("1024", "1.02E+03").replace('\n', "\r\n"),
                "t, line 2: \"1.02E+03\" is not a number",
            ),
            (CLEAN.replace("Read", "Raed"), "t, line 1: \"Raed\" is neither"),
            (format!("{CLEAN}total"), "t, line 3: it does not have the fields"),
            (format!("t,h,d,type,size,offset\n{CLEAN}"), "t, line 1: the columns are not in the order"),
            ("x".repeat(5000), "t, line 1: it is longer"),
            (String::new(), "t, line 1: the file ends without a request"),
        ] {
            assert!(read(text.clone()).unwrap_err().starts_with(message), "{:?}", read(text));
        }
    }
}
