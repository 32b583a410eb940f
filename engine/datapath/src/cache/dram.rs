//! A reactor's DRAM cache, shared by its lanes: clean blocks, evicted by the clock algorithm.
//!
//! Of what streams have read once, only a share stays, and the rest goes first. So a long stream pushes out neither the whole
//! cache nor what it has yet to come to.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use tierline_format::address::{BLOCK_BYTES, PoolBlock, block_bytes};
use tierline_policies::caching::Arrival;

use super::fill::{Offer, Offers};

/// One in this many frames may stay spent, in case another stream comes for their blocks.
const SPENT_SHARE: usize = 5;

/// A block, and the tag of its pool.
pub type Key = (u32, PoolBlock);

/// Where a block goes when DRAM evicts it, and as what.
pub(super) type Onward<'a> = Option<(&'a Rc<Offers>, Offer)>;

pub(super) enum Reader<'a> {
    /// The read earns the block a longer stay, and perhaps the SSD.
    Host(Onward<'a>),
    /// The block has to stay until its stream comes.
    Ahead,
    Stream {
        is_done: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    /// Not since the hand last passed.
    Idle,
    Referenced,
    /// It was read ahead, and nobody has had it.
    Awaited,
    /// The same, though the hand has passed.
    Overdue,
    /// Only its stream has had it.
    Spent,
}

struct Frame {
    key: Key,
    usage: Use,
    onward: Option<(Rc<Offers>, Offer)>,
}

impl Frame {
    fn is_awaited(&self) -> bool {
        matches!(self.usage, Use::Awaited | Use::Overdue)
    }
}

struct State {
    data: Vec<u8>,
    frames: Vec<Option<Frame>>,
    free: Vec<usize>,
    /// The frames that were spent, the oldest first. Some may be in other use by now.
    spent: VecDeque<u32>,
    places: FxHashMap<Key, usize>,
    hand: usize,
}

pub struct MemoryCache {
    frames: usize,
    state: RefCell<State>,
}

impl MemoryCache {
    pub fn new(bytes: u64) -> Self {
        let frames = bytes as usize / BLOCK_BYTES;
        let state = State {
            // Not zeros, so that the pages are faulted in now rather than during I/O.
            data: vec![1; frames * BLOCK_BYTES],
            frames: (0..frames).map(|_| None).collect(),
            free: (0..frames).rev().collect(),
            spent: VecDeque::with_capacity(frames),
            // With twice the room, churn never makes the table grow.
            places: FxHashMap::with_capacity_and_hasher(frames * 2, Default::default()),
            hand: 0,
        };
        Self { frames, state: RefCell::new(state) }
    }

    pub fn is_on(&self) -> bool {
        self.frames > 0
    }

    pub fn bytes(&self) -> usize {
        self.frames * BLOCK_BYTES
    }

    /// Calls `use_data` if the block is here.
    pub(super) fn peek(&self, key: Key, use_data: impl FnOnce(&[u8])) -> bool {
        let state = self.state.borrow();
        state.places.get(&key).map(|place| use_data(&state.data[block_bytes(*place)])).is_some()
    }

    /// Copies a block if it is here, and says so.
    pub(super) fn read(&self, key: Key, reader: Reader<'_>, into: &mut [u8]) -> bool {
        let State { data, frames, places, spent, .. } = &mut *self.state.borrow_mut();
        let Some((place, Some(frame))) = places.get(&key).map(|place| (*place, &mut frames[*place])) else {
            return false;
        };
        into.copy_from_slice(&data[block_bytes(place)]);
        match reader {
            Reader::Host(onward) => {
                frame.usage = Use::Referenced;
                frame.onward =
                    frame.onward.take().or_else(|| onward.map(|(offers, offer)| (offers.clone(), offer)));
            }
            Reader::Ahead => frame.usage = if frame.is_awaited() { Use::Awaited } else { Use::Referenced },
            Reader::Stream { is_done: true } if frame.is_awaited() && spent.len() < self.frames => {
                frame.usage = Use::Spent;
                spent.push_back(place as u32);
            }
            Reader::Stream { .. } => {}
        }
        true
    }

    /// Keeps a block. With the DRAM cache off it goes onward at once.
    pub(super) fn insert(&self, key: Key, block: &[u8], arrival: Arrival, onward: Onward<'_>) {
        if !self.is_on() {
            return onward.map_or((), |(offers, offer)| offers.push(key.1, offer, block));
        }
        let state = &mut *self.state.borrow_mut();
        if !state.places.contains_key(&key) {
            let place = state.free.pop().unwrap_or_else(|| state.evict());
            state.data[block_bytes(place)].copy_from_slice(block);
            let onward = onward.map(|(offers, offer)| (offers.clone(), offer));
            let usage = if arrival == Arrival::ReadAhead { Use::Awaited } else { Use::Idle };
            state.frames[place] = Some(Frame { key, usage, onward });
            state.places.insert(key, place);
        }
    }

    /// Makes the offers that the frames from `from` on would make to `offers` when evicted, while it has room.
    /// Returns where to go on.
    pub(super) fn offer_early(&self, offers: &Rc<Offers>, from: usize) -> Option<usize> {
        let State { frames, data, .. } = &mut *self.state.borrow_mut();
        for (place, frame) in frames.iter_mut().enumerate().skip(from) {
            if !offers.has_room(1) {
                return Some(place);
            } else if let Some(frame) = frame
                && let Some((_, offer)) = frame.onward.take_if(|(ours, _)| Rc::ptr_eq(ours, offers))
            {
                offers.push(frame.key.1, offer, &data[block_bytes(place)]);
            }
        }
        None
    }

    pub(super) fn forget(&self, key: Key) {
        let state = &mut *self.state.borrow_mut();
        if let Some(place) = state.places.remove(&key) {
            state.frames[place] = None;
            state.free.push(place);
        }
    }

    /// Nothing is kept under `new`.
    pub(super) fn rekey(&self, old: Key, new: Key) {
        let state = &mut *self.state.borrow_mut();
        if let Some(place) = state.places.remove(&old) {
            state.frames[place].iter_mut().for_each(|frame| frame.key = new);
            state.places.insert(new, place);
        }
    }

    pub(super) fn forget_pool(&self, tag: u32) {
        let keys: Vec<Key> = self.state.borrow().places.keys().copied().filter(|key| key.0 == tag).collect();
        keys.into_iter().for_each(|key| self.forget(key));
    }
}

impl State {
    fn evict(&mut self) -> usize {
        let place = self.oldest_spent(self.frames.len() / SPENT_SHARE).unwrap_or_else(|| self.turn_hand());
        if let Some(frame) = self.frames[place].take() {
            self.places.remove(&frame.key);
            if let Some((offers, offer)) = frame.onward {
                offers.push(frame.key.1, offer, &self.data[block_bytes(place)]);
            }
        }
        place
    }

    fn oldest_spent(&mut self, kept: usize) -> Option<usize> {
        let beyond = self.spent.len().saturating_sub(kept);
        let mut places =
            std::iter::from_fn(|| self.spent.pop_front()).take(beyond).map(|place| place as usize);
        places.find(|place| self.frames[*place].as_ref().is_some_and(|frame| frame.usage == Use::Spent))
    }

    /// Finds the next frame that has not been referenced since the last turn. One that a stream awaits outlasts those that are spent.
    fn turn_hand(&mut self) -> usize {
        loop {
            let place = self.hand;
            self.hand = (place + 1) % self.frames.len();
            match &mut self.frames[place] {
                Some(frame) if frame.usage == Use::Referenced => frame.usage = Use::Idle,
                Some(frame) if frame.usage == Use::Awaited => {
                    frame.usage = Use::Overdue;
                    if let Some(spent) = self.oldest_spent(0) {
                        return spent;
                    }
                }
                _ => return place,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_stream_takes_what_it_is_read_ahead_and_the_share_of_spent_blocks() {
        let (cache, key) = (MemoryCache::new(100 * BLOCK_BYTES as u64), |block| (0, PoolBlock(block)));
        (0..100).for_each(|block| cache.insert(key(block), &[0; BLOCK_BYTES], Arrival::RandomRead, None));
        for block in 1000..2000 {
            cache.insert(key(block), &[0; BLOCK_BYTES], Arrival::ReadAhead, None);
            assert!(block < 1070 || cache.peek(key(block - 70), |_| ()), "{block}");
            cache.read(key(block - 70), Reader::Stream { is_done: true }, &mut [0; BLOCK_BYTES]);
        }
        assert_eq!((0..100).filter(|block| cache.peek(key(*block), |_| ())).count(), 9);
        assert!((1910..2000).all(|block| cache.peek(key(block), |_| ())));
    }
}
