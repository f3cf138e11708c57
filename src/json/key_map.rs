//! A fixed map from member names, for lookups that are made for every member of a payload.

use super::{Name, NodeRef, hash_key};

/// A hash table with linear probing, built once from trusted names. A lookup that misses usually
/// reads only one four-byte slot, and never the name itself.
#[derive(Debug)]
pub(crate) struct KeyMap<T> {
    slots: Vec<Slot>,
    entries: Vec<(Name<&'static str>, T)>,
}

#[derive(Debug, Clone, Copy)]
struct Slot {
    hash: u16,
    /// The index into `entries`, or [`FREE`].
    position: u16,
}

/// The position of an unused slot. It is past the end of `entries`, which ends a lookup.
const FREE: u16 = u16::MAX;

impl<T> KeyMap<T> {
    pub fn get(&self, key: &str) -> Option<&T> {
        self.find(hash_key(key.as_bytes()), |known| known.text == key)
    }

    /// Returns the entry for the key of `member`.
    #[inline(always)]
    pub fn of(&self, member: NodeRef<'_>) -> Option<&T> {
        self.find(
            member.key_hash(),
            #[inline(always)]
            |known| known.is_key_of(member),
        )
    }

    #[inline(always)]
    fn find(&self, hash: u16, is_wanted: impl Fn(&Name<&str>) -> bool) -> Option<&T> {
        let mut at = usize::from(hash);
        loop {
            let slot = self.slots[at & (self.slots.len() - 1)];
            let (known, value) = self.entries.get(usize::from(slot.position))?;
            if slot.hash == hash && is_wanted(known) {
                return Some(value);
            }
            at += 1;
        }
    }
}

impl<T> FromIterator<(&'static str, T)> for KeyMap<T> {
    fn from_iter<I: IntoIterator<Item = (&'static str, T)>>(entries: I) -> Self {
        let entries = Vec::from_iter(entries);
        let size = (entries.len() * 4 + 1).next_power_of_two();
        let free_slot = Slot {
            hash: 0,
            position: FREE,
        };
        let mut slots = vec![free_slot; size];
        for (position, (key, _)) in (0..FREE).zip(&entries) {
            let hash = hash_key(key.as_bytes());
            // At most a quarter of the slots are used, so a free one is always found.
            let mut at = usize::from(hash) % size;
            while slots[at].position != FREE {
                at = (at + 1) % size;
            }
            slots[at] = Slot { hash, position };
        }
        let entries = entries
            .into_iter()
            .map(|(key, value)| (Name::new(key), value))
            .collect();
        Self { slots, entries }
    }
}
