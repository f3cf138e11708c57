//! A set of trace ids of fixed size. When it is full, the oldest give way.

use std::hash::BuildHasher;

use uuid::Uuid;

const SETS: usize = 1 << 17;
const WAYS: usize = 8;

/// Takes 8 MiB from the first id on, and holds about a million.
#[derive(Default)]
pub(super) struct TraceTable {
    /// Each set has its newest hash first. Zero is an empty place.
    sets: Vec<[u64; WAYS]>,
    hasher: foldhash::quality::RandomState,
}

impl TraceTable {
    fn hash(&self, trace_id: Uuid) -> u64 {
        self.hasher.hash_one(trace_id).max(1)
    }

    /// Returns whether the id is new.
    pub fn insert(&mut self, trace_id: Uuid) -> bool {
        if self.contains(trace_id) {
            return false;
        }
        if self.sets.is_empty() {
            self.sets = vec![[0; WAYS]; SETS];
        }
        let hash = self.hash(trace_id);
        let set = &mut self.sets[hash as usize % SETS];
        set.rotate_right(1);
        set[0] = hash;
        true
    }

    pub fn contains(&self, trace_id: Uuid) -> bool {
        let hash = self.hash(trace_id);
        self.sets
            .get(hash as usize % SETS)
            .is_some_and(|set| set.contains(&hash))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_displaces_the_oldest_ids_and_keeps_the_latest() {
        let mut table = TraceTable::default();
        for number in 0..4_000_000 {
            table.insert(Uuid::from_u128(number));
        }
        let held = |numbers: std::ops::Range<u128>| {
            numbers
                .filter(|&number| table.contains(Uuid::from_u128(number)))
                .count()
        };
        assert_eq!(held(3_990_000..4_000_000), 10_000);
        assert!(held(0..10_000) < 10);
        assert_eq!(held(4_000_000..4_010_000), 0);
    }
}
