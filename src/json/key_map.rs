//! A fixed map from member names, for lookups that are made for every member of a payload.

use super::{Name, NodeRef, hash_key};

/// Built once from trusted names. A miss usually reads four bytes, and not the name.
#[derive(Debug)]
pub(crate) struct KeyMap<T> {
    /// A name's hash, and its position in `entries`.
    slots: Vec<(u16, u16)>,
    entries: Vec<(Name<&'static str>, T)>,
}

const FREE: u16 = u16::MAX;

impl<T> KeyMap<T> {
    pub fn get(&self, key: &str) -> Option<&T> {
        self.find(hash_key(key.as_bytes()), |known| known.text == key)
    }

    /// The entry for the name under which `member` stands.
    #[inline(always)]
    pub fn of(&self, member: NodeRef<'_>) -> Option<&T> {
        self.find(member.key_hash(), |known| known.is_key_of(member))
    }

    #[inline(always)]
    fn find(&self, hash: u16, is_wanted: impl Fn(&Name<&str>) -> bool) -> Option<&T> {
        let mut at = usize::from(hash);
        loop {
            let (known_hash, position) = self.slots[at & (self.slots.len() - 1)];
            let (known, value) = self.entries.get(usize::from(position))?;
            if known_hash == hash && is_wanted(known) {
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
        let mut slots = vec![(0, FREE); size];
        for (position, (key, _)) in (0..FREE).zip(&entries) {
            let hash = hash_key(key.as_bytes());
            if let Some(free) = (0..size)
                .map(|step| (usize::from(hash) + step) % size)
                .find(|&at| slots[at].1 == FREE)
            {
                slots[free] = (hash, position);
            }
        }
        Self {
            slots,
            entries: entries
                .into_iter()
                .map(|(key, value)| (Name::new(key), value))
                .collect(),
        }
    }
}
