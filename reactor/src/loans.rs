//! Which memory of this reactor the kernel may be using, so that freeing any of it is an assertion and not a wrong byte.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use slab::Slab;

use crate::ALIGNMENT;

/// Pages share a counter if they are a multiple of this many apart.
const COUNTERS: usize = 1 << 16;

/// Memory that one request has lent.
#[derive(Clone, Copy)]
pub struct Loan(usize);

struct Loans {
    /// The page in which each begins. It has room for a full ring, so that steady I/O does not make it grow.
    pages: Slab<usize>,
    /// How many begin in each page, which nearly always spares a search. A buffer's counters are neighbours in memory.
    counters: Vec<u16>,
}

thread_local! {
    static COUNT: Cell<usize> = const { Cell::new(0) };
    static LOANS: RefCell<Loans> = RefCell::new(Loans { pages: Slab::with_capacity(4096), counters: vec![0; COUNTERS] });
}

impl Loans {
    fn count(&mut self, page: usize, change: i16) {
        let counter = &mut self.counters[page % COUNTERS];
        *counter = counter.wrapping_add_signed(change);
    }

    fn any_in(&self, pages: Range<usize>) -> bool {
        pages.clone().any(|page| self.counters[page % COUNTERS] > 0)
            && self.pages.iter().any(|(_, page)| pages.contains(page))
    }
}

pub fn begin(address: usize) -> Loan {
    COUNT.set(COUNT.get() + 1);
    LOANS.with_borrow_mut(|loans| {
        loans.count(address / ALIGNMENT, 1);
        Loan(loans.pages.insert(address / ALIGNMENT))
    })
}

pub fn end(loan: Loan) {
    COUNT.set(COUNT.get() - 1);
    // During thread exit the table may be gone already.
    let _ = LOANS.try_with(|loans| {
        let loans = &mut *loans.borrow_mut();
        let page = loans.pages.remove(loan.0);
        loans.count(page, -1);
    });
}

#[inline]
pub fn assert_not_lent(memory: Range<usize>) {
    if COUNT.get() > 0 && is_lent(memory) {
        violated("a buffer was freed while the kernel held it; the future of its I/O has been leaked");
    }
}

fn is_lent(memory: Range<usize>) -> bool {
    let pages = memory.start / ALIGNMENT..memory.end.div_ceil(ALIGNMENT);
    LOANS.try_with(|loans| loans.borrow().any_in(pages)).unwrap_or(false)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn page_is_lent_until_its_last_loan_ends_and_one_that_shares_its_counter_is_not() {
        let page = |number: usize| number * ALIGNMENT..(number + 1) * ALIGNMENT;
        let loans = [begin(page(7).start), begin(page(7).start + 512)];
        for loan in loans {
            assert!(is_lent(page(7)) && is_lent(page(5).start..page(9).end));
            assert!(!is_lent(page(6)) && !is_lent(page(8)) && !is_lent(page(7 + COUNTERS)));
            end(loan);
        }
        assert!(!is_lent(page(7)));
    }
}
