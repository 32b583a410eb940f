//! A reactor's DRAM cache, shared by its lanes: clean blocks, evicted by the clock algorithm.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use tierline_format::address::{BLOCK_BYTES, PoolBlock, block_bytes};

use super::fill::{Offer, Offers};

/// A block, and the tag of its pool.
pub type Key = (u32, PoolBlock);

/// Where a block goes when DRAM evicts it, and as what.
pub(super) type Onward<'a> = Option<(&'a Rc<Offers>, Offer)>;

struct Frame {
    key: Key,
    referenced: bool,
    onward: Option<(Rc<Offers>, Offer)>,
}

struct State {
    data: Vec<u8>,
    frames: Vec<Option<Frame>>,
    free: Vec<usize>,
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

    /// Notes a read of a block, which earns it a longer stay and perhaps the SSD.
    pub(super) fn reference(&self, key: Key, onward: Onward<'_>) {
        let State { frames, places, .. } = &mut *self.state.borrow_mut();
        if let Some(frame) = places.get(&key).and_then(|place| frames[*place].as_mut()) {
            frame.referenced = true;
            frame.onward =
                frame.onward.take().or_else(|| onward.map(|(offers, offer)| (offers.clone(), offer)));
        }
    }

    /// Keeps a block. With the DRAM cache off it goes onward at once.
    pub(super) fn insert(&self, key: Key, block: &[u8], onward: Onward<'_>) {
        if !self.is_on() {
            return onward.map_or((), |(offers, offer)| offers.push(key.1, offer, block));
        }
        let state = &mut *self.state.borrow_mut();
        if !state.places.contains_key(&key) {
            let place = state.free.pop().unwrap_or_else(|| state.evict());
            state.data[block_bytes(place)].copy_from_slice(block);
            let onward = onward.map(|(offers, offer)| (offers.clone(), offer));
            state.frames[place] = Some(Frame { key, referenced: false, onward });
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
        loop {
            let place = self.hand;
            self.hand = (place + 1) % self.frames.len();
            if let Some(frame) = self.frames[place].take_if(|frame| !std::mem::take(&mut frame.referenced)) {
                self.places.remove(&frame.key);
                if let Some((offers, offer)) = frame.onward {
                    offers.push(frame.key.1, offer, &self.data[block_bytes(place)]);
                }
                return place;
            }
        }
    }
}
