//! Which memory of this reactor the kernel may be using, so that freeing any of it is an assertion and not a wrong byte.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::ALIGNMENT;

thread_local! {
    static COUNT: Cell<usize> = const { Cell::new(0) };
    /// How many requests begin in each page. It has room for a full ring, so that steady I/O does not make it grow.
    static PAGES: RefCell<FxHashMap<usize, u32>> = RefCell::new(FxHashMap::with_capacity_and_hasher(4096, Default::default()));
}

pub fn begin(address: usize) {
    COUNT.set(COUNT.get() + 1);
    PAGES.with_borrow_mut(|pages| *pages.entry(address / ALIGNMENT).or_default() += 1);
}

pub fn end(address: usize) {
    COUNT.set(COUNT.get() - 1);
    // During thread exit the table may be gone already.
    let _ = PAGES.try_with(|pages| {
        let (pages, page) = (&mut *pages.borrow_mut(), address / ALIGNMENT);
        if let Some(others @ 1..) = pages.remove(&page).map(|requests| requests - 1) {
            pages.insert(page, others);
        }
    });
}

#[inline]
pub fn assert_not_lent(memory: Range<usize>) {
    if COUNT.get() > 0 && is_lent(memory) {
        violated("a buffer was freed while the kernel held it; the future of its I/O has been leaked");
    }
}

fn is_lent(memory: Range<usize>) -> bool {
    let mut own = memory.start / ALIGNMENT..memory.end.div_ceil(ALIGNMENT);
    PAGES.try_with(|pages| own.any(|page| pages.borrow().contains_key(&page))).unwrap_or(false)
}

/// Panics, with a backtrace if that is on, and then aborts. Unwinding would free what the kernel still writes to.
#[cold]
#[track_caller]
pub fn violated(rule: &str) -> ! {
    struct Abort;

    impl Drop for Abort {
        fn drop(&mut self) {
            std::process::abort();
        }
    }

    let _abort = Abort;
    panic!("{rule}");
}
