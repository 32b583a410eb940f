//! Block devices and regular files, through io_uring.

use std::fs::{File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use rustix::fs::{Mode, OFlags, fcntl_getfl, fcntl_setfl};

use super::reservation::KernelDisk;
use super::{Channel, Device, Request, Reservable};
use crate::ALIGNMENT;
use crate::uring::{self, Target};

pub struct FileDevice {
    name: String,
    target: Arc<Target>,
    size: u64,
    disk: Option<Arc<KernelDisk>>,
}

impl FileDevice {
    /// Opens `path` for this process alone. This blocks, so it is not for a reactor.
    ///
    /// A device that is mounted or held by another process gives [`io::ErrorKind::ResourceBusy`].
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::open_for(path, true)
    }

    /// Opens a device that others may be writing.
    pub fn open_to_read(path: &Path) -> io::Result<Self> {
        Self::open_for(path, false)
    }

    fn open_for(path: &Path, writes: bool) -> io::Result<Self> {
        let metadata = std::fs::metadata(path)?;
        let is_block_device = metadata.file_type().is_block_device();
        if !is_block_device && !metadata.is_file() {
            return Err(io::Error::other("it is neither a block device nor a regular file"));
        }
        let exclusive = if is_block_device { OFlags::EXCL } else { OFlags::empty() };
        let access = if writes { OFlags::RDWR | exclusive } else { OFlags::RDONLY };
        let mut file = File::from(rustix::fs::open(path, access | OFlags::CLOEXEC, Mode::empty())?);
        // On a block device O_EXCL is the claim, and udev takes passing locks of its own.
        if writes && !is_block_device {
            file.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => io::ErrorKind::ResourceBusy.into(),
                TryLockError::Error(error) => error,
            })?;
        }
        // A filesystem without direct I/O is slower but as safe, since flushes reach through its cache.
        let _ = fcntl_setfl(&file, fcntl_getfl(&file)? | OFlags::DIRECT);
        let size = file.seek(SeekFrom::End(0))?;
        let target = Arc::new(Target { file, is_block_device });
        Ok(Self {
            name: path.display().to_string(),
            size,
            disk: KernelDisk::of(&target).map(Arc::new),
            target,
        })
    }
}

impl Device for FileDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn reservable(&self) -> Option<Arc<dyn Reservable>> {
        Some(self.disk.clone()?)
    }

    fn channel(&self) -> Rc<dyn Channel> {
        let target = Rc::new(self.target.clone());
        Rc::new(FileChannel { target, size: self.size })
    }
}

struct FileChannel {
    target: uring::TargetRef,
    size: u64,
}

impl FileChannel {
    /// Whether a request is for the sectors after the last whole page, where other software leaves signatures.
    fn is_for_last_sectors(&self, request: &Request) -> bool {
        let rest = self.size % ALIGNMENT as u64;
        request.offset() == self.size - rest && (1..=rest).contains(&(request.size() as u64))
    }
}

impl Channel for FileChannel {
    /// Every flush goes to the kernel, even for a disk without a volatile cache. That cache can be turned on at
    /// any moment, and the kernel drops the flushes that a disk does not need.
    fn submit(&self, request: Request) {
        let request =
            if self.is_for_last_sectors(&request) { Some(request) } else { request.checked(self.size) };
        if let Some(request) = request {
            uring::submit(self.target.clone(), request);
        }
    }
}
