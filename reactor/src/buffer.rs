//! Page-aligned I/O buffers, recycled so that steady I/O allocates nothing.

use std::alloc::{Layout, alloc_zeroed, dealloc, handle_alloc_error};
use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::OnceLock;
use std::time::Duration;

use rustix::mm::{Advice, madvise};

/// What direct I/O needs of addresses, offsets and lengths.
pub const ALIGNMENT: usize = 4096;

/// Sizes from 4 KiB to 16 MiB, in powers of two, are recycled.
const CLASSES: usize = 13;
/// What a reactor keeps of each size once a burst is over.
const SPARE_BYTES_MAX: usize = 32 << 20;
/// A spare that nothing has needed for this long gives its pages back, within as long again.
const SPARE_TIME: Duration = Duration::from_secs(10);
/// Each is a system call, for which requests wait.
const RELEASES_AT_ONCE_MAX: usize = 256;

/// Memory that devices can reach by DMA, for a runtime whose drivers need it.
pub struct DmaAllocator {
    /// Returns that many zeroed bytes at [`ALIGNMENT`], or null.
    pub allocate: fn(usize) -> *mut u8,
    pub free: unsafe fn(*mut u8),
}

static DMA: OnceLock<DmaAllocator> = OnceLock::new();

impl DmaAllocator {
    /// Has every later buffer come from here, while there is room.
    ///
    /// # Safety
    /// `allocate` must do as it says, and `free` must take what it gave, on any thread.
    pub unsafe fn install(self) {
        let _ = DMA.set(self);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Heap,
    Dma,
    Borrowed,
}

struct Allocation {
    start: NonNull<u8>,
    layout: Layout,
    origin: Origin,
}

// SAFETY: an allocation is plain memory with one owner.
unsafe impl Send for Allocation {}

impl Allocation {
    fn new(size: usize) -> Self {
        let layout = Layout::from_size_align(size, ALIGNMENT).expect("a buffer fits the address space");
        if let Some(start) = DMA.get().and_then(|dma| NonNull::new((dma.allocate)(size))) {
            return Self { start, layout, origin: Origin::Dma };
        }
        // SAFETY: callers ask for at least one page.
        let start = NonNull::new(unsafe { alloc_zeroed(layout) });
        Self { start: start.unwrap_or_else(|| handle_alloc_error(layout)), layout, origin: Origin::Heap }
    }

    /// Gives its pages back to the kernel until they are next touched. It stays allocated.
    fn release(&mut self) {
        if self.origin == Origin::Heap {
            // SAFETY: these whole pages are ours alone, and read as zeros afterwards.
            let _ = unsafe { madvise(self.start.as_ptr().cast(), self.layout.size(), Advice::LinuxDontNeed) };
        }
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        match (self.origin, DMA.get()) {
            // SAFETY: allocated in `new` with this layout.
            (Origin::Heap, _) => unsafe { dealloc(self.start.as_ptr(), self.layout) },
            // SAFETY: allocated in `new` by this allocator.
            (Origin::Dma, Some(dma)) => unsafe { (dma.free)(self.start.as_ptr()) },
            _ => {}
        }
    }
}

/// Of one size.
struct Spares {
    stack: Vec<Allocation>,
    /// That many at the bottom have not been taken since the last release.
    unused: usize,
    /// That many of those have no pages.
    released: usize,
}

impl Spares {
    fn take(&mut self) -> Option<Allocation> {
        let allocation = self.stack.pop();
        self.unused = self.unused.min(self.stack.len());
        self.released = self.released.min(self.unused);
        allocation
    }

    fn release_unused(&mut self) {
        let end = self.unused.min(self.released + RELEASES_AT_ONCE_MAX);
        self.stack[self.released..end].iter_mut().for_each(Allocation::release);
        (self.released, self.unused) = (end, self.stack.len());
    }
}

thread_local! {
    static SPARE: RefCell<[Spares; CLASSES]> =
        const { RefCell::new([const { Spares { stack: Vec::new(), unused: 0, released: 0 } }; CLASSES]) };
}

/// Has this reactor's memory follow its load, rather than the largest burst of each size that it ever saw.
pub async fn release_spare_buffers() {
    loop {
        for class in 0..CLASSES {
            crate::time::sleep(SPARE_TIME / CLASSES as u32).await;
            SPARE.with_borrow_mut(|spare| spare[class].release_unused());
        }
    }
}

/// What a recycled buffer holds must not make one simulation depend on the last.
pub(crate) fn drop_spares() {
    let empty = [const { Spares { stack: Vec::new(), unused: 0, released: 0 } }; CLASSES];
    drop(SPARE.replace(empty));
}

fn class_of(len: usize) -> usize {
    len.div_ceil(ALIGNMENT).next_power_of_two().trailing_zeros() as usize
}

/// Aligned memory for I/O. The default is empty and costs nothing.
#[derive(Default)]
pub struct Buffer {
    allocation: Option<Allocation>,
    len: usize,
}

impl Buffer {
    /// A buffer that still holds whatever its last user left. Overwrite all of it that leaves the process.
    pub fn recycled(len: usize) -> Self {
        let class = class_of(len);
        let allocation = if class < CLASSES {
            SPARE
                .with_borrow_mut(|spare| spare[class].take())
                .unwrap_or_else(|| Allocation::new(ALIGNMENT << class))
        } else {
            Allocation::new(len)
        };
        Self { allocation: Some(allocation), len }
    }

    /// Someone else's memory, as a buffer.
    ///
    /// # Safety
    /// `len` initialised bytes at `start`, which is at [`ALIGNMENT`], must be this buffer's alone until it is
    /// dropped.
    pub unsafe fn borrowed(start: NonNull<u8>, len: usize) -> Self {
        Self {
            allocation: Some(Allocation { start, layout: Layout::new::<()>(), origin: Origin::Borrowed }),
            len,
        }
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::recycled(len);
        buffer.fill(0);
        buffer
    }

    fn start(&self) -> NonNull<u8> {
        self.allocation.as_ref().map_or(NonNull::dangling(), |allocation| allocation.start)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let start = self.start().addr().get();
        if self.len > 0 {
            crate::loans::assert_not_lent(start..start + self.len);
        }
        let Some(allocation) = self.allocation.take_if(|allocation| allocation.origin != Origin::Borrowed)
        else {
            return;
        };
        let class = class_of(self.len);
        // During thread exit the spares may be gone already, and the memory is simply freed.
        let _ = SPARE.try_with(|spare| {
            if let Some(spare) = spare.borrow_mut().get_mut(class)
                && spare.stack.len() * allocation.layout.size() < SPARE_BYTES_MAX
            {
                spare.stack.push(allocation);
            }
        });
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the allocation holds at least `len` initialised bytes, and `len` is 0 without one.
        unsafe { std::slice::from_raw_parts(self.start().as_ptr(), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start().as_ptr(), self.len) }
    }
}

impl std::fmt::Debug for Buffer {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Buffer({} bytes)", self.len)
    }
}

/// Has the processor start to fetch what is about to be read.
#[inline]
pub fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it is a hint, which every such processor has.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(
            std::ptr::from_ref(value).cast(),
        );
    }
    let _ = value;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dropped_buffer_is_reused_for_the_same_size_class() {
        let first = Buffer::recycled(12_288).as_ptr();
        let second = Buffer::recycled(16_384);
        assert_eq!(second.as_ptr(), first);
        assert_eq!(second.as_ptr().addr() % ALIGNMENT, 0);
    }

    #[test]
    fn spares_of_a_burst_are_released_and_those_in_steady_use_stay() {
        crate::sim::run(1, async |_| {
            crate::spawn(release_spare_buffers());
            let burst = |count| (0..count).map(|_| Buffer::recycled(65_536)).collect::<Vec<_>>();
            burst(10).iter_mut().for_each(|buffer| buffer.fill(7));
            for _ in 0..8 {
                crate::time::sleep(SPARE_TIME / 2).await;
                assert!(burst(3).iter().all(|buffer| buffer[0] == 7));
            }
            assert_eq!(
                burst(10).iter().map(|buffer| buffer[0]).collect::<Vec<_>>(),
                [7, 7, 7, 0, 0, 0, 0, 0, 0, 0]
            );
        });
    }
}
