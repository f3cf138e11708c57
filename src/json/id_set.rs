//! A set of the values of one document.

use super::Id;

#[derive(Debug, Clone, Default)]
pub(crate) struct IdSet(Vec<u64>);

fn word_and_bit(Id(index): Id) -> (usize, u64) {
    (index as usize / 64, 1 << (index % 64))
}

impl IdSet {
    #[inline(always)]
    pub fn contains(&self, id: Id) -> bool {
        let (word, bit) = word_and_bit(id);
        self.0.get(word).is_some_and(|word| word & bit != 0)
    }

    /// Returns whether the value is new to the set.
    pub fn insert(&mut self, id: Id) -> bool {
        let is_new = !self.contains(id);
        let (word, bit) = word_and_bit(id);
        if word >= self.0.len() {
            self.0.resize(2 * word + 32, 0);
        }
        self.0[word] |= bit;
        is_new
    }

    pub fn remove(&mut self, id: Id) {
        let (word, bit) = word_and_bit(id);
        if let Some(word) = self.0.get_mut(word) {
            *word &= !bit;
        }
    }
}
