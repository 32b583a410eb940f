//! The lines of a text file, however it is compressed, encoded and ended.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Result, ensure};

const LINE_BYTES_MAX: usize = 4096;

pub struct Lines {
    input: Box<dyn BufRead>,
    line: Vec<u8>,
    /// Of the last line that was asked for.
    pub number: u64,
    after_return: bool,
}

impl Lines {
    pub fn new(mut input: impl Read + 'static) -> Result<Self> {
        // A pipe may hand over less than a signature at first.
        let mut start = Vec::new();
        input.by_ref().take(6).read_to_end(&mut start)?;
        let input = BufReader::new(std::io::Cursor::new(start.clone()).chain(input));
        let plain: Box<dyn Read> = match start[..] {
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(zstd::Decoder::with_buffer(input)?)
            }
            [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
            [b'B', b'Z', b'h', ..] | [0xfd, b'7', b'z', ..] | [b'P', b'K', 3, 4, ..] => {
                anyhow::bail!("it is a bzip2, xz or zip file, or a workbook; unpack it, or save it as CSV")
            }
            [_, b't', b'a', b'e', ..] => {
                anyhow::bail!("it is blktrace's binary output; run it through blkparse")
            }
            _ => Box::new(input),
        };
        let text = tierline_config::as_utf8(plain);
        Ok(Self { input: Box::new(BufReader::new(text)), line: Vec::new(), number: 0, after_return: false })
    }

    /// A line ends in LF, CRLF or CR.
    pub fn next(&mut self) -> Result<Option<std::borrow::Cow<'_, str>>> {
        self.line.clear();
        self.number += 1;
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
            ensure!(
                !self.line.contains(&0),
                "it has NUL bytes, as a binary file or UTF-16 without a byte-order mark does; save it as UTF-8"
            );
            ensure!(self.line.len() <= LINE_BYTES_MAX, "it is longer than {LINE_BYTES_MAX} bytes");
            if end.is_some() || len == 0 {
                return Ok(
                    (end.is_some() || !self.line.is_empty()).then(|| String::from_utf8_lossy(&self.line))
                );
            }
        }
    }
}
