//! Remembers what became of each attribute, since a batch repeats most of them in every entry.

use std::ops::Range;

use super::context::Context;
use crate::json::hash_key;
use crate::redact::Findings;

const SLOTS: usize = 128;
const MAX_ATTRIBUTES: usize = 512;
/// A longer attribute is not remembered, so that a comparison which fails costs little.
const MAX_BYTES: usize = 1024;

/// All that the result for an attribute depends on, besides its own text.
#[derive(PartialEq)]
pub(super) struct Place {
    pub path: Vec<String>,
    pub context: Context,
    pub depth: usize,
}

pub(super) struct Attribute<'t> {
    /// Its key and its value, as they were written.
    pub text: &'t str,
    /// Where the output has its redacted form, if that differs.
    pub redacted: Option<Range<usize>>,
    pub findings: Findings,
    /// How often it has occurred.
    pub count: u64,
}

/// The attributes that have been searched at one place of a text.
pub(super) struct KnownAttributes<'t> {
    pub place: Place,
    all: Vec<Attribute<'t>>,
    /// For each slot of key hashes, the positions in `all` of the last two attributes.
    slots: Vec<[Option<u16>; 2]>,
}

fn slot_of(key: &str) -> usize {
    usize::from(hash_key(key.as_bytes())) % SLOTS
}

impl<'t> KnownAttributes<'t> {
    pub fn at(place: Place) -> Self {
        Self {
            place,
            all: Vec::with_capacity(64),
            slots: vec![[None; 2]; SLOTS],
        }
    }

    /// If `rest` starts with a known attribute, counts it once more and returns it.
    #[inline]
    pub fn recur(&mut self, key: &str, rest: &str) -> Option<&Attribute<'t>> {
        let positions = self.slots[slot_of(key)].into_iter().flatten();
        let position = positions
            .map(usize::from)
            .find(|&position| rest.starts_with(self.all[position].text))?;
        let attribute = &mut self.all[position];
        attribute.count += 1;
        Some(attribute)
    }

    /// Remembers an attribute. If there is no room for it, its findings are added to `findings`.
    pub fn add(&mut self, key: &str, attribute: Attribute<'t>, findings: &mut Findings) {
        if self.all.len() == MAX_ATTRIBUTES || attribute.text.len() > MAX_BYTES {
            return findings.merge(attribute.findings);
        }
        let slot = &mut self.slots[slot_of(key)];
        *slot = [Some(self.all.len() as u16), slot[0]];
        self.all.push(attribute);
    }

    /// Adds the findings of each attribute, as often as it has occurred.
    pub fn count_into(self, findings: &mut Findings) {
        for attribute in self.all {
            for (finding, count) in attribute.findings.iter() {
                findings.add(finding.clone(), count * attribute.count);
            }
        }
    }
}
