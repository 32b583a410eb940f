//! A copy of the two ends of a device, where software keeps its signatures.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use futures::FutureExt;
use rustix::fs::{MemfdFlags, memfd_create};
use tierline_datapath::Node;
use tierline_format::signature::{self, EDGE_BYTES, end_offset};
use tierline_format::{BLOCK_BYTES, CHUNK_BYTES, Error};
use tierline_reactor::Buffer;
use tierline_reactor::device::{Device, Signature};

use super::blkid;
use super::peek::Reader;

/// After this many unreadable pages, the rest of an edge is not tried. Each can take a disk seconds.
const BAD_PAGES_MAX: usize = 8;

/// What cannot be read is zeros.
pub struct Edges {
    size: u64,
    start: Vec<u8>,
    end: Vec<u8>,
}

impl Edges {
    pub fn of_path(reader: &Reader) -> Self {
        let edges = Self::gather(reader.size, EDGE_BYTES, async |offset, len| reader.read(offset, len));
        edges.now_or_never().expect("its reads block, and so never wait")
    }

    /// `start_bytes` is a multiple of [`EDGE_BYTES`].
    pub async fn of_device(node: &Node, device: Arc<dyn Device>, start_bytes: usize) -> Result<Self, Error> {
        node.on(0, async move |_| {
            let channel = device.channel();
            let read = async |offset, len| {
                let mut data = Buffer::recycled(len);
                channel.read(offset, &mut data).await.ok().map(|()| data.to_vec())
            };
            Self::gather(device.size(), start_bytes, read).await
        })
        .await
    }

    async fn gather(
        size: u64,
        start_bytes: usize,
        read: impl AsyncFn(u64, usize) -> Option<Vec<u8>>,
    ) -> Self {
        let edge = async |offset: u64| {
            if let Some(bytes) = read(offset, EDGE_BYTES).await {
                return bytes;
            }
            let (mut bytes, mut bad_pages) = (vec![0; EDGE_BYTES], 0);
            for (page, offset) in bytes.chunks_mut(BLOCK_BYTES).zip((offset..).step_by(BLOCK_BYTES)) {
                match read(offset, BLOCK_BYTES).await {
                    Some(data) => page.copy_from_slice(&data),
                    None if bad_pages == BAD_PAGES_MAX => break,
                    None => bad_pages += 1,
                }
            }
            bytes
        };
        let mut start = Vec::with_capacity(start_bytes);
        while start.len() < start_bytes {
            start.extend(edge(start.len() as u64).await);
        }
        Self { size, start, end: edge(end_offset(size)).await }
    }

    /// Everything that libblkid finds in them.
    pub fn signatures(&self) -> io::Result<Vec<Signature>> {
        let copy = File::from(memfd_create("edges", MemfdFlags::CLOEXEC)?);
        copy.write_all_at(&self.start, 0)?;
        copy.write_all_at(&self.end, end_offset(self.size))?;
        copy.set_len(self.size)?;
        blkid::signatures(&copy)
    }

    /// What other software has put on a device since tierline formatted it.
    ///
    /// Hosts' data can look like anything, so only the bytes that never hold any count: the first edge, and
    /// what follows the last whole chunk. Formatting zeroed both.
    pub fn overwritten_by(mut self) -> Option<String> {
        let chunks_end = self.size - self.size % CHUNK_BYTES as u64;
        self.end[..chunks_end.saturating_sub(end_offset(self.size)) as usize].fill(0);
        self.start.truncate(EDGE_BYTES);
        if self.start.iter().chain(&self.end).all(|byte| *byte == 0) {
            return None;
        }
        let listed =
            signature::overwritten_by(&self.start).or_else(|| signature::identify_end(self.size, &self.end));
        listed.map(String::from).or_else(|| Some(self.signatures().ok()?.into_iter().next()?.what))
    }
}
