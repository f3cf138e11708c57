//! A small cache for work on texts that repeat, such as user agents.

use std::cell::RefCell;
use std::hash::BuildHasher;

const MAX_TEXT_BYTES: usize = 512;

/// A cache with a fixed number of slots. A text's hash chooses its slot, where it replaces whatever
/// was there, so no eviction policy is needed.
pub(crate) struct Memo<T, const SLOTS: usize = 256>(RefCell<Vec<Option<Entry<T>>>>);

#[derive(Clone)]
struct Entry<T> {
    text: Box<str>,
    result: T,
}

impl<T: Clone, const SLOTS: usize> Memo<T, SLOTS> {
    pub const fn new() -> Self {
        Self(RefCell::new(Vec::new()))
    }

    /// Returns the cached result for `text`, or else calls `work` and caches what it returns.
    ///
    /// `work` must always give the same result for the same text, and must not use this memo.
    #[inline]
    pub fn get(&self, text: &str, work: impl FnOnce() -> T) -> T {
        if text.len() > MAX_TEXT_BYTES {
            return work();
        }
        let mut slots = self.0.borrow_mut();
        if slots.is_empty() {
            slots.resize(SLOTS, None);
        }
        let hash = foldhash::fast::FixedState::default().hash_one(text);
        let slot = &mut slots[hash as usize % SLOTS];
        if let Some(entry) = slot
            && *entry.text == *text
        {
            return entry.result.clone();
        }
        let entry = slot.insert(Entry {
            text: text.into(),
            result: work(),
        });
        entry.result.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_costs_no_work_and_a_shared_slot_gives_no_wrong_answer() {
        let memo: Memo<_, 4> = Memo::new();
        assert_eq!([memo.get("a", || 1), memo.get("a", || 2)], [1, 1]);
        assert!((0..16).all(|number| memo.get(&number.to_string(), || number) == number));
    }
}
