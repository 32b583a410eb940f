//! Reading a device without claiming it, and without waiting for ever on one that hangs.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use tierline_format::{BLOCK_BYTES, LABEL_OFFSETS, Label, SharedTag, label_in};
use tierline_reactor::Buffer;

/// The threads that were given up on. A device gets no other until its last has ended.
static STUCK: Mutex<Vec<(PathBuf, JoinHandle<()>)>> = Mutex::new(Vec::new());

/// Runs `look` on a thread of its own. `None` if the device cannot be opened, or takes longer than `patience`.
pub async fn peek<T: Send + 'static>(
    path: &Path,
    patience: Duration,
    look: impl FnOnce(&Reader) -> Option<T> + Send + 'static,
) -> Option<T> {
    let stuck = || STUCK.lock().unwrap_or_else(PoisonError::into_inner);
    if stuck().iter().any(|(stuck, thread)| stuck == path && !thread.is_finished()) {
        return None;
    }
    let ((reply, result), own) = (tokio::sync::oneshot::channel(), path.to_owned());
    let work = move || _ = reply.send(Reader::open(&own).and_then(|reader| look(&reader)));
    let thread = std::thread::Builder::new().name("peek".into()).spawn(work).ok()?;
    let result = tokio::time::timeout(patience, result).await;
    if result.is_err() {
        let mut stuck = stuck();
        stuck.retain(|(_, thread)| !thread.is_finished());
        stuck.push((path.into(), thread));
    }
    result.ok()?.ok()?
}

/// What a device has in the place of a label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Head {
    Label(Label),
    SharedTag,
}

pub struct Reader {
    file: File,
    pub size: u64,
}

impl Reader {
    pub fn open(path: &Path) -> Option<Self> {
        // Opening anything else, such as a FIFO or a watchdog, could hang or do harm.
        let kind = path.metadata().ok()?.file_type();
        let mut file = (kind.is_file() || kind.is_block_device()).then(|| File::open(path).ok())??;
        // The page cache knows nothing of what was written by another path.
        let _ = fcntl_setfl(&file, fcntl_getfl(&file).ok()? | OFlags::DIRECT);
        Some(Self { size: file.seek(SeekFrom::End(0)).ok()?, file })
    }

    pub fn read(&self, offset: u64, len: usize) -> Option<Vec<u8>> {
        let mut aligned = Buffer::recycled(len);
        self.file.read_exact_at(&mut aligned, offset).ok().map(|()| aligned.to_vec())
    }

    pub fn page(&self, offset: u64) -> Option<Vec<u8>> {
        self.read(offset, BLOCK_BYTES)
    }

    pub fn head(&self) -> Option<Head> {
        LABEL_OFFSETS.into_iter().filter_map(|offset| self.page(offset)).find_map(|page| {
            label_in(&page).map(Head::Label).or_else(|| SharedTag::decode(&page).map(|_| Head::SharedTag))
        })
    }
}
