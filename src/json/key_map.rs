//! A fixed map from member names, for lookups that are made for every member of a payload.

use super::{hash_key, is_same_key};

/// Built once from trusted names; a miss usually costs one comparison of two bytes.
#[derive(Debug)]
pub(crate) struct KeyMap<T>(Vec<Option<(u16, &'static str, T)>>);

impl<T> KeyMap<T> {
    #[inline]
    pub fn get(&self, key: &str) -> Option<&T> {
        let hash = hash_key(key.as_bytes());
        let mut at = usize::from(hash);
        loop {
            let (known_hash, known, value) = self.0[at & (self.0.len() - 1)].as_ref()?;
            if *known_hash == hash && is_same_key(known.as_bytes(), key.as_bytes()) {
                return Some(value);
            }
            at += 1;
        }
    }
}

impl<T> FromIterator<(&'static str, T)> for KeyMap<T> {
    fn from_iter<I: IntoIterator<Item = (&'static str, T)>>(entries: I) -> Self {
        let entries = Vec::from_iter(entries);
        let size = (entries.len() * 3 + 1).next_power_of_two();
        let mut slots = Vec::from_iter(std::iter::repeat_with(|| None).take(size));
        for (key, value) in entries {
            let hash = hash_key(key.as_bytes());
            if let Some(free) = (0..size).map(|step| (usize::from(hash) + step) % size).find(|&at| slots[at].is_none())
            {
                slots[free] = Some((hash, key, value));
            }
        }
        Self(slots)
    }
}
