//! Which parts of a stream one reader has settled.

use std::collections::BTreeMap;
use std::ops::Range;

/// All offsets before a cursor, and any ranges beyond it.
///
/// The ranges never touch each other or the cursor, so there is at most one for each record that
/// is still unsettled.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct SettledSet {
    cursor: u64,
    /// The end of each range, by its start.
    ranges: BTreeMap<u64, u64>,
    bytes_in_ranges: u64,
}

impl SettledSet {
    /// Returns the first offset that is not settled.
    pub fn cursor(&self) -> u64 {
        self.cursor
    }

    /// Returns the offset after the last one that is settled.
    pub fn end(&self) -> u64 {
        let last = self.ranges.last_key_value();
        last.map_or(self.cursor, |(_, &end)| end)
    }

    /// Returns how many offsets are settled.
    pub fn total(&self) -> u64 {
        self.cursor + self.bytes_in_ranges
    }

    pub fn insert(&mut self, mut range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        while let Some((&start, &end)) = self.ranges.range(..=range.end).next_back()
            && end >= range.start
        {
            self.ranges.remove(&start);
            self.bytes_in_ranges -= end - start;
            range = range.start.min(start)..range.end.max(end);
        }
        if range.start <= self.cursor {
            self.cursor = self.cursor.max(range.end);
        } else {
            self.ranges.insert(range.start, range.end);
            self.bytes_in_ranges += range.end - range.start;
        }
    }

    /// Returns the first offset at or after `offset` that is not settled.
    pub fn next_unsettled(&self, offset: u64) -> u64 {
        let before = self.ranges.range(..=offset).next_back();
        offset.max(before.map_or(self.cursor, |(_, &end)| end))
    }

    pub fn contains(&self, range: &Range<u64>) -> bool {
        self.next_unsettled(range.start) >= range.end
    }

    /// Returns how many offsets of `range` are not settled.
    pub fn unsettled_in(&self, range: &Range<u64>) -> u64 {
        let start = self.next_unsettled(range.start).min(range.end);
        let inside = self.ranges.range(start..range.end);
        let settled: u64 = inside.map(|(&from, &to)| to.min(range.end) - from).sum();
        range.end - start - settled
    }

    /// Returns all settled ranges in order, the one before the cursor first.
    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        let beyond = self.ranges.iter().map(|(&start, &end)| start..end);
        std::iter::once(0..self.cursor).chain(beyond)
    }

    pub fn range_count(&self) -> usize {
        self.ranges.len() + 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_one_flag_for_each_offset() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut set = SettledSet::default();
            let mut flags = [false; 70];
            for _ in 0..25 {
                let start = random.usize(..60);
                let end = start + random.usize(..6);
                set.insert(start as u64..end as u64);
                flags[start..end].fill(true);

                let from = random.usize(..60);
                let asked = from as u64..from as u64 + 9;
                let open = flags[from..from + 9].iter().filter(|flag| !**flag).count();
                let next = (from..70).find(|&offset| !flags[offset]).unwrap();
                assert_eq!(set.unsettled_in(&asked), open as u64);
                assert_eq!(set.contains(&asked), open == 0);
                assert_eq!(set.next_unsettled(asked.start), next as u64);
                assert_eq!(
                    set.total(),
                    flags.iter().filter(|flag| **flag).count() as u64
                );
            }
        }
    }
}
