//! Reads block traces: MSR Cambridge CSV, SPC, blkparse's output and fio's logs, each recognised on sight.

mod blkparse;
mod fio;
mod lines;
mod table;

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use rustc_hash::FxHashMap;

use self::blkparse::Blkparse;
use self::fio::Fio;
use self::lines::Lines;
use self::table::Fields;
use crate::Request;

const REQUEST_BYTES_MAX: u64 = 1 << 30;
const DISKS_MAX: usize = 4096;
/// Titles and a header may come before the first request, besides comments and blank lines.
const PREAMBLE_LINES_MAX: u64 = 1024;
const SECTOR_BYTES: u64 = 512;
const FORMATS: &str =
    "a trace is MSR CSV (timestamp,host,disk,Read|Write,offset,size), SPC, blkparse's output or a fio iolog";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// Since the first request. `None` if the row's time cannot be read.
    pub nanos: Option<u64>,
    /// Numbered from 0 as they appear.
    pub disk: u32,
    pub request: Request,
}

struct Row<'a> {
    nanos: Option<u64>,
    disk: [&'a str; 2],
    request: Request,
}

enum Format {
    Unknown { lines: u64 },
    Msr,
    Spc,
    Blkparse(Blkparse),
    Fio(Fio),
}

impl Format {
    fn row<'a>(&mut self, line: &'a str) -> Result<Option<Row<'a>>> {
        let fields = Fields::of(line);
        match self {
            _ if fields.is_blank() => Ok(None),
            Self::Msr => fields.msr().map(Some),
            Self::Spc => fields.spc().map(Some),
            Self::Blkparse(events) => events.row(line),
            Self::Fio(log) => log.row(line),
            Self::Unknown { lines } => {
                *self = match Fio::from_header(line) {
                    Some(log) => Self::Fio(log?),
                    None if blkparse::is_event(line) => Self::Blkparse(Blkparse::default()),
                    None if fields.is_spc() => Self::Spc,
                    None if fields.is_data() => Self::Msr,
                    None => {
                        *lines += 1;
                        ensure!(*lines < PREAMBLE_LINES_MAX, "no request has come so far; {FORMATS}");
                        return fields.check_header().map(|()| None);
                    }
                };
                self.row(line)
            }
        }
    }
}

/// Streams the requests of a plain, gzip or zstd file.
pub struct Trace {
    name: String,
    lines: Lines,
    format: Format,
    disks: FxHashMap<String, u32>,
    start: Option<u64>,
}

impl Trace {
    pub fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let file = std::fs::File::open(path).with_context(|| format!("cannot read {name}"))?;
        Self::new(name.clone(), file).with_context(|| format!("cannot read {name}"))
    }

    fn new(name: String, input: impl Read + 'static) -> Result<Self> {
        Ok(Self {
            name,
            lines: Lines::new(input)?,
            format: Format::Unknown { lines: 0 },
            disks: FxHashMap::default(),
            start: None,
        })
    }

    /// The file and the line of the last record.
    pub fn place(&self) -> String {
        format!("{}, line {}", self.name, self.lines.number)
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        while let Some(line) = self.lines.next()? {
            let Some(Row { nanos, disk, request }) =
                self.format.row(&line)?.filter(|row| row.request.len > 0)
            else {
                continue;
            };
            ensure!(
                request.len <= REQUEST_BYTES_MAX && request.offset < 1 << 62,
                "the request is over 1 GiB long, or beyond 4 EiB"
            );
            let count = self.disks.len();
            let disk = *self.disks.entry(disk.join("\n").to_ascii_lowercase()).or_insert(count as u32);
            ensure!(self.disks.len() <= DISKS_MAX, "a trace has at most {DISKS_MAX} disks");
            // A time before the first is taken for the first.
            let nanos =
                nanos.map(|now| now.wrapping_sub(*self.start.get_or_insert(now)).cast_signed().max(0) as u64);
            return Ok(Some(Record { nanos, disk, request }));
        }
        ensure!(!self.disks.is_empty(), "the file ends without a request; {FORMATS}");
        Ok(None)
    }
}

fn number(field: &str) -> Result<u64> {
    field.strip_suffix(".0").unwrap_or(field).parse().map_err(|_| {
        anyhow!("{field:?} is not a number; write it in plain digits, without separators or an exponent")
    })
}

/// In nanoseconds. The decimal mark may be a comma.
fn seconds(field: &str) -> Option<u64> {
    let seconds: f64 = field.replace(',', ".").parse().ok()?;
    (0.0..1e10).contains(&seconds).then(|| (seconds * 1e9).round() as u64)
}

impl Iterator for Trace {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Result<Record>> {
        self.next_record().with_context(|| self.place()).transpose()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    const CLEAN: &str = "10,web,0,Read,4096,512,0\n20,web,0,Write,1024,8192,0\n";

    const SPC: &str = "0,8,512,r,0.000000\n0,2,8192,W,0.000001\n";
    const BLKPARSE: &str = "Input file sda.blktrace.0 added
  8,0    3        1     5.000000000   697  Q  RA 8 + 1 [cat]
  8,0    3        2     5.000000100   697  D  RA 8 + 1 [cat]
  8,0    3        0     5.000000100     0  m   N cfq697 insert_request
  8,0    3        3     5.000000200   697  Q FWS [jbd2/sda1-8]
  8,0    3        4     5.000000300   697  Q  DS 64 + 8 [fstrim]
  8,0    1        1     5.000001000   698  Q WFS 2 + 16 [a, b, c, d, e]
  8,0    3        5     5.000002000     0  C  RA 8 + 1 [0]
CPU1 (8,0):
 Reads Queued:           0,        0KiB\t Writes Queued:           1,        8KiB

Throughput (R/W): 0KiB/s / 0KiB/s
";
    const FIO: &str = "fio version 3 iolog\n0 /my disk add\n1 /my disk open\n2 /my disk read 4096 512\n\
        2 /my disk sync 0 0\n3 /my disk write 1024 8192\n4 /my disk close\n";

    fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<Request>, String> {
        Ok(records(bytes)?.iter().map(|record| record.request).collect())
    }

    fn records(bytes: impl Into<Vec<u8>>) -> Result<Vec<Record>, String> {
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
    fn every_format_gives_the_same_records() {
        let expected = records(CLEAN).unwrap();
        assert_eq!(expected.iter().map(|record| record.nanos).collect::<Vec<_>>(), [Some(0), Some(1000)]);
        let only_issued = BLKPARSE.replace("  D  RA", "  I  RA").replace("  Q ", "  D ");
        let spreadsheet = format!("ASU;LBA;Size;Opcode;Time\n{}", SPC.replace(',', ";").replace('.', ","));
        for text in [
            SPC,
            BLKPARSE,
            FIO,
            &only_issued,
            &spreadsheet,
            &SPC.replace('\n', ",7\n"),
            &SPC.replace(',', " "),
        ] {
            for saved in [
                text.into(),
                text.to_uppercase(),
                format!("\u{feff}Title\r\n\r\n{}", text.replace('\n', "\r\n")),
            ] {
                assert_eq!(records(saved.clone()).as_ref(), Ok(&expected), "{saved}");
            }
        }
        assert_eq!(
            read("fio version 2 iolog\na add\na read 4096 512\na wait 9 0\na write 1024 8192"),
            read(CLEAN)
        );
    }

    #[test]
    fn disks_are_told_apart() {
        let disks = records("0,a,0,R,0,1\n0,a,1,R,0,1\n0,b,0,R,0,1\n0,A,1,R,0,1").unwrap();
        assert_eq!(disks.iter().map(|record| record.disk).collect::<Vec<_>>(), [0, 1, 2, 1]);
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
            (SPC.replace("0,8,512,r,0.000000", "0,8,5x,r,#N/A"), "t, line 1: \"5x\" is not a number"),
            (SPC.replace("8192", "8k"), "t, line 2: \"8k\" is not a number"),
            (BLKPARSE.replace("2 + 16", "2 - 16"), "t, line 7: it is not an event of blkparse"),
            (FIO.replace("write", "wirte"), "t, line 6: it is not a line of fio's log"),
            ("x".repeat(5000), "t, line 1: it is longer"),
            (String::new(), "t, line 1: the file ends without a request"),
        ] {
            assert!(read(text.clone()).unwrap_err().starts_with(message), "{:?}", read(text));
        }
    }
}
