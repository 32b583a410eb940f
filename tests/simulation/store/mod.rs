//! The store: space by the block, the cleaner, tidying, and groups that leave or grow.

mod checkpoints;
mod cleaning;
mod groups;
mod log;
mod space;

use std::cell::RefCell;

use futures::future::join_all;

use crate::rig::Host;

/// What each block of a volume may hold while hosts overwrite it: the last byte that was acknowledged, or a later one.
struct Expected {
    blocks: RefCell<Vec<Vec<u8>>>,
    rng: RefCell<fastrand::Rng>,
}

impl Expected {
    fn new(blocks: impl Iterator<Item = u8>, seed: u64) -> Self {
        let blocks = RefCell::new(blocks.map(|byte| vec![byte]).collect());
        Self { blocks, rng: fastrand::Rng::with_seed(seed).into() }
    }

    /// Has each of 16 hosts overwrite so many random blocks of its own.
    async fn overwrite(&self, host: &Host, each: u64) {
        let count = self.blocks.borrow().len();
        let one_host = async |index: usize| {
            for _ in 0..each {
                let block = self.rng.borrow_mut().usize(..count / 16) * 16 + index;
                let byte = self.rng.borrow_mut().u8(1..);
                self.blocks.borrow_mut()[block].push(byte);
                host.write(block as u64, 1, byte).await.unwrap();
                self.blocks.borrow_mut()[block] = vec![byte];
            }
        };
        join_all((0..16).map(one_host)).await;
    }

    async fn check(&self, host: &Host) {
        let count = self.blocks.borrow().len();
        for first in (0..count).step_by(256) {
            let blocks = first..count.min(first + 256);
            let found = join_all(blocks.clone().map(|block| host.read(block as u64))).await;
            for (block, found) in blocks.zip(found) {
                let allowed = &mut self.blocks.borrow_mut()[block];
                assert!(
                    found.is_ok_and(|byte| allowed.contains(&byte)),
                    "{block}: {found:?} for {allowed:?}"
                );
                *allowed = Vec::from_iter(found);
            }
        }
    }
}
