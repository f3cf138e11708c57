//! A small cache for work on texts that repeat, such as user agents.

use std::cell::RefCell;
use std::hash::BuildHasher;

use smallvec::SmallVec;

use crate::json::is_same_key;

const MAX_TEXT_BYTES: usize = 512;

/// A cache with a fixed number of slots. A text's hash chooses a pair of them, where it replaces the
/// older entry, so no eviction policy is needed.
pub(crate) struct Memo<T, const SLOTS: usize = 256>(RefCell<Vec<[Option<Entry<T>>; 2]>>);

#[derive(Clone)]
struct Entry<T> {
    /// A short text lies in the slot itself, so that a hit reads no other memory.
    text: SmallVec<[u8; 32]>,
    result: T,
}

impl<T: Clone, const SLOTS: usize> Memo<T, SLOTS> {
    pub const fn new() -> Self {
        Self(RefCell::new(Vec::new()))
    }

    /// Returns the cached result for `text`, or else calls `work` and caches what it returns.
    ///
    /// `work` must always give the same result for the same text, and must not use this memo.
    #[inline(always)]
    pub fn get(&self, text: &str, work: impl FnOnce() -> T) -> T {
        if text.len() > MAX_TEXT_BYTES {
            return work();
        }
        let hash = foldhash::fast::FixedState::default().hash_one(text.as_bytes());
        let pair = hash as usize % (SLOTS / 2);
        match self.0.borrow().get(pair) {
            Some([Some(entry), _]) if is_same_key(&entry.text, text.as_bytes()) => {
                return entry.result.clone();
            }
            Some([_, Some(entry)]) if is_same_key(&entry.text, text.as_bytes()) => {
                return entry.result.clone();
            }
            _ => {}
        }
        self.insert(pair, text, work)
    }

    #[inline(never)]
    fn insert(&self, pair: usize, text: &str, work: impl FnOnce() -> T) -> T {
        let entry = Entry {
            text: SmallVec::from_slice(text.as_bytes()),
            result: work(),
        };
        let result = entry.result.clone();
        let mut pairs = self.0.borrow_mut();
        pairs.resize(SLOTS / 2, [None, None]);
        let [newer, older] = &mut pairs[pair];
        *older = newer.replace(entry);
        result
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
