//! Lists whose memory is recycled.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

pub struct Spares<T>(RefCell<Vec<Vec<T>>>);

pub struct List<'a, T> {
    list: Vec<T>,
    spares: &'a Spares<T>,
}

impl<T> Default for Spares<T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<T> Spares<T> {
    pub fn take(&self) -> List<'_, T> {
        List { list: self.0.borrow_mut().pop().unwrap_or_else(|| Vec::with_capacity(32)), spares: self }
    }
}

impl<T> Deref for List<'_, T> {
    type Target = Vec<T>;

    fn deref(&self) -> &Vec<T> {
        &self.list
    }
}

impl<T> DerefMut for List<'_, T> {
    fn deref_mut(&mut self) -> &mut Vec<T> {
        &mut self.list
    }
}

impl<T> Drop for List<'_, T> {
    fn drop(&mut self) {
        self.list.clear();
        self.spares.0.borrow_mut().push(std::mem::take(&mut self.list));
    }
}
