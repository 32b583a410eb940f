//! Block devices and regular files, through io_uring.

use std::fs::{File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use rustix::fs::{Mode, OFlags, fcntl_getfl, fcntl_setfl, major, minor};

use super::{Channel, Device, Operation, Request};
use crate::uring::{self, Target};

pub struct FileDevice {
    name: String,
    target: Arc<Target>,
    size: u64,
    /// Enterprise SSDs have none, which makes a flush free.
    volatile_cache: bool,
}

impl FileDevice {
    /// Opens `path` for this process alone. This blocks, so it is not for a reactor.
    ///
    /// A device that is mounted or held by another process gives [`io::ErrorKind::ResourceBusy`].
    pub fn open(path: &Path) -> io::Result<Self> {
        let metadata = std::fs::metadata(path)?;
        let is_block_device = metadata.file_type().is_block_device();
        if !is_block_device && !metadata.is_file() {
            return Err(io::Error::other("it is neither a block device nor a regular file"));
        }
        let exclusive = if is_block_device { OFlags::EXCL } else { OFlags::empty() };
        let mut file =
            File::from(rustix::fs::open(path, OFlags::RDWR | OFlags::CLOEXEC | exclusive, Mode::empty())?);
        // On a block device O_EXCL is the claim, and udev takes passing locks of its own.
        if !is_block_device {
            file.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => io::ErrorKind::ResourceBusy.into(),
                TryLockError::Error(error) => error,
            })?;
        }
        // A filesystem without direct I/O is slower but as safe, since flushes reach through its cache.
        let direct = fcntl_setfl(&file, fcntl_getfl(&file)? | OFlags::DIRECT).is_ok();
        Ok(Self {
            name: path.display().to_string(),
            size: file.seek(SeekFrom::End(0))?,
            volatile_cache: !(is_block_device && direct && is_write_through(metadata.rdev())),
            target: Arc::new(Target { file, is_block_device }),
        })
    }
}

fn is_write_through(device: u64) -> bool {
    let folder = format!("/sys/dev/block/{}:{}", major(device), minor(device));
    // A partition's queue is its parent's.
    ["queue", "../queue"].iter().any(|queue| {
        std::fs::read_to_string(format!("{folder}/{queue}/write_cache"))
            .is_ok_and(|mode| mode.trim() == "write through")
    })
}

impl Device for FileDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn channel(&self) -> Rc<dyn Channel> {
        let target = Rc::new(self.target.clone());
        Rc::new(FileChannel { target, size: self.size, volatile_cache: self.volatile_cache })
    }
}

struct FileChannel {
    target: uring::TargetRef,
    size: u64,
    volatile_cache: bool,
}

impl Channel for FileChannel {
    fn submit(&self, request: Request) {
        match request.checked(self.size) {
            Some(request) if request.operation() == Operation::Flush && !self.volatile_cache => {
                request.complete(Ok(()));
            }
            Some(request) => uring::submit(self.target.clone(), request),
            None => {}
        }
    }
}
