//! What the pipeline makes of an envelope.

use std::sync::Arc;

use uuid::Uuid;

use super::explain::Change;
use super::sampling;
use crate::buckets::Bucket;
use crate::json::{Document, Id, NewValue};
use crate::ledger::Report;
use crate::protocol::{Envelope, Fate, Item, ItemKind, Outcome, ProjectKey, Quantities, Summary};
use crate::rules::counters::{Counter, Grant};
use crate::rules::limits::RateLimits;

/// The name under which an item tells how many like it a throttle has held back.
const HELD_BACK: &str = "baton.held_back";

#[derive(Debug)]
pub(crate) struct Processed {
    /// The envelope's header, without items.
    pub header: Envelope,
    pub parts: Vec<Part>,
    pub dropped: Vec<Dropped>,
    pub buckets: Vec<OwnedBucket>,
    /// Sums from SDKs' and downstream relays' client reports.
    pub reports: Vec<(Report, u64)>,
    /// The limits that the sender is to be told of.
    pub limits: RateLimits,
    /// Rules that matched without dropping: dry runs, and sampling rules that kept.
    pub hits: Vec<Arc<str>>,
    /// A payload is nested too deeply or has too many values; the sender is told so.
    pub excess: Option<crate::json::Error>,
    /// The rate at which the envelope was sampled, if a rule decided.
    pub sample_rate: Option<f64>,
    pub changes: Vec<Change>,
}

/// Items that travel on in one envelope.
#[derive(Debug, Default)]
pub(crate) struct Part {
    pub items: Vec<Item>,
    /// It is only kept if these are granted.
    pub claims: Vec<Claim>,
    /// An id of its own, in place of the envelope's.
    pub event_id: Option<Uuid>,
    /// The rate at which local rules sampled it.
    pub local_rate: Option<f64>,
    /// For each mirror, whether its condition holds.
    pub mirrors: Vec<bool>,
    pub summary: Summary,
}

#[derive(Debug)]
pub(crate) struct Dropped {
    pub item_types: Vec<String>,
    pub quantities: Quantities,
    pub outcome: Outcome,
    pub release: Option<String>,
}

#[derive(Debug, Clone)]
pub(crate) struct OwnedBucket {
    pub key: ProjectKey,
    pub project_id: Option<u64>,
    pub bucket: Bucket,
}

/// A rule that counts cannot decide alone: the caller asks the counters, and answers with a [`Grant`].
#[derive(Debug)]
pub(crate) struct Claim {
    /// It is granted if any of these, tried in order, is.
    pub counters: Vec<Counter>,
    /// The position in the part's container, if it is about one entry only.
    pub entry: Option<usize>,
    /// What a denial means; `None` if the item is kept either way.
    pub otherwise: Option<Outcome>,
    /// The metrics that stand for the item if it is denied.
    pub buckets: Vec<OwnedBucket>,
    /// A rule that only counts its denials as hits.
    pub dry_run: Option<Arc<str>>,
}

impl Processed {
    pub(super) fn new(header: Envelope) -> Self {
        let (parts, dropped, buckets, reports, limits, hits, changes) = Default::default();
        Self {
            header,
            parts,
            dropped,
            buckets,
            reports,
            limits,
            hits,
            changes,
            excess: None,
            sample_rate: None,
        }
    }

    /// A processed that drops the whole envelope.
    pub fn dropping(mut envelope: Envelope, outcome: Outcome) -> Self {
        let mut items = std::mem::take(&mut envelope.items);
        items.iter_mut().for_each(super::events::count_spans);
        let mut processed = Self::new(envelope);
        processed.drop(&items, outcome);
        processed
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
                release: None,
            });
        }
    }

    /// Drops an event and what depends on it. A profile outlives its sampled-out transaction.
    pub(super) fn drop_event(&mut self, mut items: Vec<Item>, outcome: Outcome, mirrors: &[bool]) {
        let profiles = super::take(&mut items, |kind| {
            kind == ItemKind::Profile && outcome.is_indexed_only
        });
        self.drop(&items, outcome);
        if !profiles.is_empty() {
            let items = profiles
                .into_iter()
                .map(|profile| profile.with_header("sampled", NewValue::Bool(false)))
                .collect();
            self.parts.push(Part {
                items,
                mirrors: mirrors.to_vec(),
                ..Part::default()
            });
        }
    }

    /// Carries out the answers to the claims of the part at `index`.
    pub fn resolve(&mut self, index: usize, answers: Vec<(Claim, Grant)>) {
        let mut entries = Vec::new();
        for (claim, grant) in answers {
            let part = &mut self.parts[index];
            match (grant, claim.otherwise, claim.entry) {
                (Grant::Denied, None, _) => self.hits.extend(claim.dry_run),
                (Grant::Denied, Some(outcome), Some(entry)) => entries.push((entry, Err(outcome))),
                (Grant::Denied, Some(outcome), None) => {
                    let items = std::mem::take(&mut part.items);
                    let mirrors = part.mirrors.clone();
                    self.buckets.extend(claim.buckets);
                    return self.drop_event(items, outcome, &mirrors);
                }
                (
                    Grant::Granted {
                        held_back: held @ 1..,
                    },
                    Some(outcome),
                    entry,
                ) if outcome.fate == Fate::Throttled => match entry {
                    Some(entry) => entries.push((entry, Ok(held))),
                    None => note_held_back(part, held),
                },
                // A local reservoir has kept it for certain, whatever the rate of the rule after it.
                (Grant::Granted { .. }, Some(outcome), None)
                    if outcome.fate == Fate::Sampled && !outcome.is_indexed_only =>
                {
                    part.local_rate = None;
                }
                (Grant::Granted { .. }, ..) => {}
            }
        }
        if !entries.is_empty() {
            self.resolve_entries(index, entries);
        }
    }

    fn resolve_entries(&mut self, index: usize, answers: Vec<(usize, Result<u32, Outcome>)>) {
        let items = &mut self.parts[index].items;
        let Some(container) = items.first_mut() else {
            return;
        };
        let payload = container.payload().clone();
        let Ok(mut document) = Document::parse(&payload) else {
            return;
        };
        let entries = document
            .find(Id::ROOT, "items")
            .map(|list| document.child_ids(list))
            .unwrap_or_default();
        for (entry, answer) in answers
            .into_iter()
            .filter_map(|(position, answer)| Some((*entries.get(position)?, answer)))
        {
            match answer {
                Ok(held) => {
                    let attributes = document.container(entry, "attributes", NewValue::Object);
                    super::entry::set_attribute(
                        &mut document,
                        attributes,
                        HELD_BACK,
                        "integer",
                        NewValue::Unsigned(held.into()),
                    );
                }
                Err(outcome) => {
                    let value = document.value(entry);
                    let size = super::entry::noted_size(value)
                        .unwrap_or_else(|| super::entry::counted_size(value));
                    let quantities = super::containers::take_share(container, size);
                    document.remove(entry);
                    self.dropped.push(Dropped {
                        item_types: vec![container.type_name().into()],
                        quantities,
                        outcome,
                        release: None,
                    });
                }
            }
        }
        container.set_payload(document.to_json());
        if container.number("item_count") == Some(0) {
            items.remove(0);
        }
    }

    /// The envelope in which a part travels.
    pub fn envelope_of(&self, part: &mut Part) -> Envelope {
        let mut envelope = Envelope {
            headers: self.header.headers.clone(),
            items: std::mem::take(&mut part.items),
        };
        if let Some(id) = part.event_id {
            envelope.set_event_id(id);
        }
        if let Some(rate) = part.local_rate {
            sampling::declare_local_rate(&mut envelope, rate);
        }
        envelope
    }
}

fn note_held_back(part: &mut Part, count: u32) {
    let Some(event) = part.items.iter_mut().find(|item| item.kind().is_event()) else {
        return;
    };
    let payload = event.payload().clone();
    if let Ok(mut document) = Document::parse(&payload) {
        let extra = document.container(Id::ROOT, "extra", NewValue::Object);
        document.set(extra, HELD_BACK, NewValue::Unsigned(count.into()));
        event.set_payload(document.to_json());
    }
}
