//! Sorts the kept entries of a container by what must be alike for them to share an envelope.

use crate::json::Id;
use crate::pipeline::sequence::Passed;
use crate::pipeline::{Charge, Claim};
use crate::protocol::Item;

/// A batch begins with room for this many entries.
const USUAL_ENTRIES: usize = 64;

/// Entries that travel on in one container.
pub(super) struct Batch {
    pub passed: Passed,
    pub entries: Vec<Id>,
    pub files: Vec<Item>,
}

#[derive(Default)]
pub(super) struct Batches(indexmap::IndexMap<BatchKey, Batch, foldhash::fast::RandomState>);

#[derive(PartialEq, Eq, Hash)]
struct BatchKey {
    mirrors: Vec<bool>,
    local_rate: Option<u64>,
    /// Spans that wait do so by trace, and by the rate that they would be sampled at.
    hold: Option<(uuid::Uuid, u64)>,
}

impl Batches {
    pub fn into_vec(self) -> Vec<Batch> {
        self.0.into_values().collect()
    }

    pub fn add(&mut self, mut passed: Passed, entry: Id, mut files: Vec<Item>) {
        let key = BatchKey {
            mirrors: passed.mirrors.clone(),
            local_rate: passed.local_rate.map(f64::to_bits),
            hold: passed
                .hold
                .as_ref()
                .map(|hold| (hold.trace_id, hold.rate.to_bits())),
        };
        let charges = std::mem::take(&mut passed.charges);
        let claims = std::mem::take(&mut passed.claims);
        let batch = match self.0.last_mut() {
            Some((last_key, last)) if *last_key == key => last,
            _ => self.0.entry(key).or_insert_with(|| Batch {
                passed,
                entries: Vec::with_capacity(USUAL_ENTRIES),
                files: Vec::new(),
            }),
        };

        let position = Some(batch.entries.len());
        batch
            .passed
            .claims
            .extend(claims.into_iter().map(|claim| Claim {
                entry: position,
                ..claim
            }));
        for charge in charges {
            batch.add_charge(charge);
        }
        batch.entries.push(entry);
        batch.files.append(&mut files);
    }
}

impl Batch {
    /// Adds the charge of the next entry. The spans of one trace share a charge, and so a verdict.
    fn add_charge(&mut self, charge: Charge) {
        let position = self.entries.len();
        if let Some(last) = self.passed.charges.last_mut()
            && (last.name_id, last.draw) == (charge.name_id, charge.draw)
            && let Some(entries) = &mut last.entries
        {
            entries.end = position + 1;
            last.amount += charge.amount;
            return;
        }
        self.passed.charges.push(Charge {
            entries: Some(position..position + 1),
            ..charge
        });
    }
}
