//! The counts behind throttles and reservoirs, in a table of fixed size.
//!
//! When a set is full, the count that would be missed least gives way: an ended one, else the
//! lowest. So a flood of distinct values displaces only other rare values, and never frees a noisy one.

use sha1::{Digest, Sha1};

const SETS: usize = 1 << 15;
const WAYS: usize = 8;
/// A verdict is remembered for this long. A replay lasts an hour at most.
pub(crate) const VERDICT_SECONDS: u32 = 2 * 3600;

/// A request to count one more, if the count is below its limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Counter {
    /// The same on every node for the same rule and value.
    pub id: u64,
    pub limit: u64,
    /// Seconds from the first count until it starts again.
    pub window: u32,
}

impl Counter {
    pub fn new<'a>(parts: impl IntoIterator<Item = &'a str>, limit: u64, window: u32) -> Self {
        Self {
            id: Self::id_of(parts),
            limit,
            window,
        }
    }

    /// Returns a number that stands for these texts, and is the same on every node.
    pub fn id_of<'a>(parts: impl IntoIterator<Item = &'a str>) -> u64 {
        let mut hash = Sha1::new();
        for part in parts {
            hash.update(part);
            hash.update([0xff]);
        }
        hash.finalize()
            .first_chunk()
            .map_or(0, |&head| u64::from_le_bytes(head))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Grant {
    /// With the number that were denied since the last one granted.
    Granted {
        held_back: u32,
    },
    Denied,
}

#[derive(Debug, Clone, Copy, Default)]
struct Slot {
    id: u64,
    ends_at: u64,
    count: u32,
    held_back: u32,
}

/// Takes 6 MiB, from the first count on.
#[derive(Debug, Default)]
pub(crate) struct CounterTable {
    sets: Vec<[Slot; WAYS]>,
    /// The number of the slot that was used last.
    last_used: usize,
}

impl CounterTable {
    /// Returns the number of the slot that was used last, and its content for [`Self::restore`].
    pub fn last_used(&self) -> Option<(usize, [u64; 3])> {
        let slot = self.sets.as_flattened().get(self.last_used)?;
        Some((
            self.last_used,
            [
                slot.id,
                slot.ends_at,
                u64::from(slot.count) | u64::from(slot.held_back) << 32,
            ],
        ))
    }

    pub fn restore(&mut self, number: usize, [id, ends_at, counts]: [u64; 3], now: u64) {
        if ends_at > now
            && let Some(slot) = self.all_sets().as_flattened_mut().get_mut(number)
        {
            *slot = Slot {
                id,
                ends_at,
                count: counts as u32,
                held_back: (counts >> 32) as u32,
            };
        }
    }

    fn all_sets(&mut self) -> &mut [[Slot; WAYS]] {
        self.sets.resize(SETS, [Slot::default(); WAYS]);
        &mut self.sets
    }

    pub fn claim(&mut self, counter: Counter, now: u64) -> Grant {
        let slot = self.slot(counter, now);
        let has_room = u64::from(slot.count) < counter.limit;
        slot.count += u32::from(has_room && slot.count < u32::MAX);
        slot.settle(has_room)
    }

    /// Records what a shared counter answered, and when its window ends.
    pub fn follow(&mut self, counter: Counter, count: u64, ends_at: u64, now: u64) -> Grant {
        let slot = self.slot(counter, now);
        slot.count = count.min(counter.limit).try_into().unwrap_or(u32::MAX);
        slot.ends_at = ends_at;
        slot.settle(count <= counter.limit)
    }

    pub fn is_exhausted(&mut self, counter: Counter, now: u64) -> bool {
        u64::from(self.slot(counter, now).count) >= counter.limit
    }

    /// Remembers whether the items that share `id` pass, such as the spans of one segment.
    pub fn remember(&mut self, id: u64, verdict: bool, now: u64) {
        let slot = self.slot(
            Counter {
                id,
                limit: 1,
                window: VERDICT_SECONDS,
            },
            now,
        );
        slot.count = verdict.into();
    }

    pub fn recall(&self, id: u64, now: u64) -> Option<bool> {
        let set = self.sets.get(id as usize % SETS)?;
        let slot = set
            .iter()
            .find(|slot| slot.id == id && slot.ends_at > now)?;
        Some(slot.count > 0)
    }

    /// Takes back a grant whose item was not accepted after all.
    pub fn refund(&mut self, counter: Counter, held_back: u32, now: u64) {
        let slot = self.slot(counter, now);
        slot.count = slot.count.saturating_sub(1);
        slot.held_back = slot.held_back.saturating_add(held_back);
    }

    fn slot(&mut self, counter: Counter, now: u64) -> &mut Slot {
        let set_number = counter.id as usize % SETS;
        let set = &mut self.all_sets()[set_number];
        let worth = |slot: &Slot| {
            (
                slot.ends_at > now,
                u64::from(slot.count) + u64::from(slot.held_back),
                slot.ends_at,
            )
        };
        let way = set
            .iter()
            .position(|slot| slot.id == counter.id)
            .unwrap_or_else(|| {
                let way = (0..WAYS).min_by_key(|&way| worth(&set[way])).unwrap_or(0);
                set[way] = Slot {
                    id: counter.id,
                    ..Slot::default()
                };
                way
            });
        self.last_used = set_number * WAYS + way;
        let slot = &mut self.sets[set_number][way];
        if slot.ends_at <= now {
            slot.count = 0;
            slot.ends_at = now + u64::from(counter.window);
        }
        slot
    }
}

impl Slot {
    fn settle(&mut self, is_granted: bool) -> Grant {
        if is_granted {
            return Grant::Granted {
                held_back: std::mem::take(&mut self.held_back),
            };
        }
        self.held_back = self.held_back.saturating_add(1);
        Grant::Denied
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_window_tells_how_many_were_held_back() {
        let mut table = CounterTable::default();
        let counter = Counter::new(["a"], 2, 60);
        let grants = [0, 1, 2, 59, 60, 61].map(|now| table.claim(counter, now));
        let granted = |held_back| Grant::Granted { held_back };
        assert_eq!(
            grants,
            [
                granted(0),
                granted(0),
                Grant::Denied,
                Grant::Denied,
                granted(2),
                granted(0)
            ]
        );
        table.refund(counter, 0, 61);
        assert_eq!(table.claim(counter, 61), granted(0));
    }

    #[test]
    fn a_flood_of_rare_values_all_pass_and_free_no_noisy_one() {
        let mut table = CounterTable::default();
        let noisy = Counter {
            id: 1,
            limit: 2,
            window: 60,
        };
        for _ in 0..3 {
            table.claim(noisy, 0);
        }
        for n in 1..1000 {
            assert_ne!(
                table.claim(
                    Counter {
                        id: 1 + n * SETS as u64,
                        ..noisy
                    },
                    0
                ),
                Grant::Denied
            );
        }
        assert_eq!(table.claim(noisy, 0), Grant::Denied);
    }
}
