//! What the pipeline makes of an envelope.

use std::sync::Arc;

use uuid::Uuid;

use super::changes::Change;
use super::sequence::Verdict;
use super::{AdmitError, Charge, Claim, Mark, declare, events};
use crate::buckets::Bucket;
use crate::json::NewValue;
use crate::ledger::Report;
use crate::protocol::{Envelope, Hold, Item, ItemKind, Outcome, ProjectKey, Quantities, Summary};
use crate::redact::Findings;
use crate::rules::limits::RateLimits;

#[derive(Debug, Default)]
pub(crate) struct Processed {
    /// The envelope's header, without items.
    pub header: Envelope,
    pub parts: Vec<Part>,
    pub dropped: Vec<Dropped>,
    pub buckets: Vec<OwnedBucket>,
    /// Sums from the client reports of SDKs and downstream relays.
    pub reports: Vec<(Report, u64)>,
    /// The limits that the sender is to be told of.
    pub limits: RateLimits,
    /// The rules that matched without dropping: dry runs, and sampling rules that kept.
    pub hits: Vec<Arc<str>>,
    pub marks: Vec<Mark>,
    pub findings: Findings,
    /// Why a payload was dropped, if the sender is to get an error for it.
    pub refusal: Option<AdmitError>,
    /// The rate at which the envelope was sampled, if a rule decided.
    pub sample_rate: Option<f64>,
    pub changes: Vec<Change>,
}

/// Items that travel on in one envelope.
#[derive(Debug, Default)]
pub(crate) struct Part {
    pub items: Vec<Item>,
    /// The first item in the form for mirrors, if the upstream gets another.
    pub for_mirrors: Option<Item>,
    /// The part is only kept if these are granted.
    pub claims: Vec<Claim>,
    pub charges: Vec<Charge>,
    /// How it waits for the verdict on its trace, if it does.
    pub hold: Option<Hold>,
    /// The trace of its first entry, if it is a container.
    pub trace_id: Option<Uuid>,
    /// An id of its own, in place of the envelope's.
    pub event_id: Option<Uuid>,
    /// The rate at which local rules sampled it.
    pub local_rate: Option<f64>,
    /// For each mirror, whether its condition holds.
    pub mirrors: Vec<bool>,
    pub summary: Summary,
}

impl Part {
    /// Returns every item that may leave, for the upstream or for a mirror.
    pub fn items_mut(&mut self) -> impl Iterator<Item = &mut Item> {
        self.items.iter_mut().chain(&mut self.for_mirrors)
    }

    /// Returns a hash of the monitor's slug, if the part holds a check-in.
    pub fn monitor(&self) -> Option<u32> {
        #[derive(serde::Deserialize)]
        struct CheckIn {
            monitor_slug: String,
        }

        let item = self
            .items
            .iter()
            .find(|item| item.kind() == ItemKind::CheckIn)?;
        let check_in: CheckIn = serde_json::from_slice(item.payload()).ok()?;
        Some(crc32c::crc32c(check_in.monitor_slug.as_bytes()))
    }
}

#[derive(Debug)]
pub(crate) struct Dropped {
    pub item_types: Vec<String>,
    pub quantities: Quantities,
    pub outcome: Outcome,
    /// How many entries of a container this stands for, or else 1.
    pub matches: u32,
    pub release: Option<String>,
}

#[derive(Debug, Clone)]
pub(crate) struct OwnedBucket {
    pub key: ProjectKey,
    pub project_id: Option<u64>,
    pub bucket: Bucket,
}

impl Processed {
    pub(super) fn new(header: Envelope) -> Self {
        Self {
            header,
            ..Self::default()
        }
    }

    /// Keeps the whole envelope as it is.
    pub fn untouched(mut envelope: Envelope) -> Self {
        let items = std::mem::take(&mut envelope.items);
        Self {
            parts: vec![Part {
                items,
                ..Part::default()
            }],
            ..Self::new(envelope)
        }
    }

    /// Drops the whole envelope.
    pub fn dropping(mut envelope: Envelope, outcome: Outcome) -> Self {
        let mut items = std::mem::take(&mut envelope.items);
        events::count_spans(&mut items);
        let mut processed = Self::new(envelope);
        processed.drop(&items, outcome);
        processed
    }

    /// Keeps or drops items that share a verdict.
    pub(super) fn settle(&mut self, items: Vec<Item>, verdict: Verdict) {
        match verdict {
            Ok(passed) => self.parts.push(passed.into_part(items)),
            Err(stopped) => self.drop(&items, stopped.outcome),
        }
    }

    /// Works like [`Self::settle`], but adds the item to the last part if the rules have treated
    /// both alike. Only the parts from `first_part` on are of the item's kind.
    pub(super) fn settle_beside(&mut self, first_part: usize, item: Item, verdict: Verdict) {
        if let Ok(passed) = &verdict
            && let Some(last) = self.parts[first_part..].last_mut()
            && passed.can_join(last)
        {
            return last.items.push(item);
        }
        self.settle(vec![item], verdict);
    }

    pub(super) fn drop(&mut self, items: &[Item], outcome: Outcome) {
        if !items.is_empty() {
            let item_types = items
                .iter()
                .map(|item| item.type_name().into_owned())
                .collect();
            self.dropped.push(Dropped {
                item_types,
                quantities: Item::total(items),
                outcome,
                matches: 1,
                release: None,
            });
        }
    }

    /// Drops one entry of a container. Entries that share an outcome are counted together.
    pub(super) fn drop_entry(&mut self, item_type: &str, quantities: Quantities, outcome: Outcome) {
        /// Entries with a few different outcomes may alternate.
        const LOOK_BACK: usize = 8;

        let is_alike = |dropped: &&mut Dropped| {
            dropped.outcome == outcome && dropped.item_types == [item_type]
        };
        if let Some(earlier) = self.dropped.iter_mut().rev().take(LOOK_BACK).find(is_alike) {
            earlier.quantities.merge(&quantities);
            earlier.matches += 1;
            return;
        }
        self.dropped.push(Dropped {
            item_types: vec![item_type.to_owned()],
            quantities,
            outcome,
            matches: 1,
            release: None,
        });
    }

    /// Drops an event and what depends on it. A profile outlives its sampled-out transaction.
    pub(super) fn drop_event(&mut self, mut items: Vec<Item>, outcome: Outcome, mirrors: &[bool]) {
        let mut profiles = super::take(&mut items, |kind| {
            kind == ItemKind::Profile && outcome.is_indexed_only
        });
        self.drop(&items, outcome);
        if !profiles.is_empty() {
            for profile in &mut profiles {
                profile.set_header("sampled", NewValue::Bool(false));
            }
            self.parts.push(Part {
                items: profiles,
                mirrors: mirrors.to_vec(),
                ..Part::default()
            });
        }
    }

    /// Takes the items out of a part, and returns the envelope in which they travel.
    pub fn envelope_of(&self, part: &mut Part) -> Envelope {
        let mut envelope = Envelope {
            headers: self.header.headers.clone(),
            items: std::mem::take(&mut part.items),
        };
        if let Some(id) = part.event_id {
            envelope.set_event_id(id);
        }
        if let Some(rate) = part.local_rate {
            declare::in_header(&mut envelope, rate);
        }
        envelope
    }
}
