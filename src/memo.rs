//! A small cache for work on texts that repeat, such as user agents.

use std::cell::RefCell;
use std::hash::BuildHasher;

const SLOTS: usize = 256;
const MAX_TEXT_BYTES: usize = 512;

/// Each text displaces the one before it with the same hash, so nothing needs to be evicted.
pub(crate) struct Memo<T>(RefCell<Vec<Slot<T>>>);

type Slot<T> = Option<(Box<str>, T)>;

impl<T: Clone> Memo<T> {
    pub const fn new() -> Self {
        Self(RefCell::new(Vec::new()))
    }

    /// What `work` gives for `text`. It must always give the same, and must not use this memo.
    pub fn get(&self, text: &str, work: impl FnOnce() -> T) -> T {
        if text.len() > MAX_TEXT_BYTES {
            return work();
        }
        let mut slots = self.0.borrow_mut();
        slots.resize(SLOTS, None);
        match &mut slots[foldhash::fast::FixedState::default().hash_one(text) as usize % SLOTS] {
            Some((known, result)) if **known == *text => result.clone(),
            slot => slot.insert((text.into(), work())).1.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_costs_no_work_and_a_shared_slot_gives_no_wrong_answer() {
        let memo = Memo::new();
        assert_eq!([memo.get("a", || 1), memo.get("a", || 2)], [1, 1]);
        assert!((0..SLOTS * 4).all(|number| memo.get(&number.to_string(), || number) == number));
    }
}
