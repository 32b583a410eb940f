//! What OpenSSL has in place of a socket.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};

/// The owner encrypts far less than this at a time. So only a client that asks for answers and reads none reaches it.
const OUTPUT_BYTES_MAX: usize = 1 << 20;

#[derive(Default)]
pub struct Pipes {
    pub input: VecDeque<u8>,
    pub output: Vec<u8>,
}

impl Read for Pipes {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.input.is_empty() { Err(ErrorKind::WouldBlock.into()) } else { self.input.read(into) }
    }
}

impl Write for Pipes {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.output.len() > OUTPUT_BYTES_MAX {
            return Err(ErrorKind::OutOfMemory.into());
        }
        self.output.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
