//! Whether a history of one block is linearizable: a search for an order of its operations that respects their times
//! and explains every result.

use std::collections::HashSet;

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Read(u64),
    Write(u64),
    Swap {
        old: u64,
        new: u64,
    },
    /// A compare-and-write that found something else.
    Differed(u64),
}

#[derive(Clone, Copy, Debug)]
pub struct Operation {
    pub action: Action,
    pub began: u64,
    /// `None` if it failed, so that it may take effect at any later time, or never.
    pub ended: Option<u64>,
}

pub const OPERATIONS_MAX: usize = 128;

/// The block starts as 0.
pub fn is_linearizable(history: &[Operation]) -> bool {
    assert!(history.len() <= OPERATIONS_MAX);
    let (mut seen, mut states) = (HashSet::new(), vec![(0_u128, 0, false)]);
    while let Some((done, value, was_doubtful)) = states.pop() {
        let open = || history.iter().enumerate().filter(|(place, _)| done >> place & 1 == 0);
        let Some(deadline) = open().filter_map(|(_, operation)| operation.ended).min() else { return true };
        for (place, operation) in open().filter(|(_, operation)| operation.began < deadline) {
            let next = match operation.action {
                Action::Read(found) if found == value => value,
                // A failed change that is overwritten unseen might as well not have happened.
                Action::Write(new) if !was_doubtful => new,
                Action::Swap { old, new } if old == value => new,
                Action::Differed(old) if old != value => value,
                _ => continue,
            };
            let state = (done | 1 << place, next, operation.ended.is_none());
            if seen.insert(state) {
                states.insert(if state.2 { 0 } else { states.len() }, state);
            }
        }
    }
    false
}

#[test]
fn stale_read_and_two_swaps_of_one_value_are_not_linearizable() {
    use Action::{Read, Swap, Write};
    let check = |history: &[(Action, u64, u64)]| {
        let operation =
            |&(action, began, ended)| Operation { action, began, ended: (ended > 0).then_some(ended) };
        is_linearizable(&history.iter().map(operation).collect::<Vec<_>>())
    };
    assert!(check(&[(Write(1), 1, 4), (Read(0), 2, 3), (Read(1), 5, 6)]));
    assert!(!check(&[(Write(1), 1, 2), (Read(0), 3, 4)]));
    assert!(!check(&[(Write(1), 1, 9), (Read(1), 2, 3), (Read(0), 4, 5)]));
    assert!(check(&[(Write(1), 1, 0), (Read(0), 2, 3), (Read(1), 4, 5)]));
    assert!(!check(&[(Write(1), 1, 0), (Read(1), 2, 3), (Read(0), 4, 5)]));
    assert!(!check(&[(Swap { old: 0, new: 1 }, 1, 3), (Swap { old: 0, new: 2 }, 2, 4)]));
}
