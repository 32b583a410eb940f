//! A device in memory, for tests and benchmarks.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

use super::{Channel, Device, Request};

struct Mapping {
    start: *mut u8,
    size: usize,
}

// SAFETY: the mapping is plain memory, and `Device` forbids reactors to race on a range.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: mapped in `MallocDevice::new`, and no channel is left.
        let _ = unsafe { munmap(self.start.cast(), self.size) };
    }
}

/// Takes memory as it is written, and forgets everything when the process ends.
pub struct MallocDevice {
    name: String,
    mapping: Arc<Mapping>,
}

impl MallocDevice {
    pub fn new(name: String, size: u64) -> io::Result<Self> {
        let size = usize::try_from(size).map_err(|_| io::ErrorKind::OutOfMemory)?;
        let (protection, flags) =
            (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
        // SAFETY: a new mapping at an address of the kernel's choice aliases nothing.
        let start = unsafe { mmap_anonymous(std::ptr::null_mut(), size, protection, flags) }?;
        // SAFETY: this advice changes no contents. Without huge pages the device is only slower.
        let _ = unsafe { madvise(start, size, Advice::LinuxHugepage) };
        Ok(Self { name, mapping: Arc::new(Mapping { start: start.cast(), size }) })
    }
}

impl Device for MallocDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.mapping.size as u64
    }

    fn can_drop_writes(&self) -> bool {
        false
    }

    fn channel(&self) -> Rc<dyn Channel> {
        Rc::new(self.mapping.clone())
    }
}

impl Channel for Arc<Mapping> {
    fn submit(&self, request: Request) {
        let Some(mut request) = request.checked(self.size as u64) else { return };
        let place = self.start.wrapping_add(request.offset() as usize);
        if let Some(data) = request.source() {
            // SAFETY: `checked` keeps the range inside the mapping, which no slice points into.
            unsafe { place.copy_from_nonoverlapping(data.as_ptr(), data.len()) };
        } else if let Some(into) = request.destination() {
            // SAFETY: as above.
            unsafe { place.copy_to_nonoverlapping(into.as_mut_ptr(), into.len()) };
        }
        request.complete(Ok(()));
    }
}
