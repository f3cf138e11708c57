//! Rules that count cannot decide alone. The pipeline leaves a claim, the caller asks the counters,
//! and the answers are carried out here.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::containers::split::Remainder;
use super::{OwnedBucket, Part, Processed, declare, entry};
use crate::json::{Document, Id, NewValue};
use crate::protocol::{Fate, Item, Outcome, parse_span_id};
use crate::rules::counters::{Counter, Grant};

/// The name under which an item tells how many like it were held back before it.
const HELD_BACK: &str = "baton.held_back";

#[derive(Debug, Default)]
pub(crate) struct Claim {
    /// It is granted if any of these, tried in order, is.
    pub counters: Vec<Counter>,
    /// Claims with the same number count once and get one answer, also in later envelopes.
    pub shared_verdict: Option<u64>,
    /// The position in the part's container, if it is about one entry only.
    pub entry: Option<usize>,
    /// What a denial means. This is `None` if the item is kept either way.
    pub otherwise: Option<Outcome>,
    /// A denial only counts as a hit of the rule.
    pub is_dry_run: bool,
    /// The metrics that stand for the item if it is denied.
    pub buckets: Vec<OwnedBucket>,
}

/// What counting has decided for a part, or for one entry of its container.
#[derive(Debug)]
pub(crate) struct Answer {
    pub part: usize,
    pub entry: Option<usize>,
    pub effect: Effect,
}

#[derive(Debug, Clone)]
pub(crate) enum Effect {
    Drop {
        outcome: Outcome,
        buckets: Vec<OwnedBucket>,
    },
    /// It passes, and tells that this many like it did not.
    HeldBack(u32),
    /// A budget has kept it with this probability.
    Thinned(f64),
    /// A local reservoir has kept it for certain, whatever the rate of the rule after it.
    Certain,
    /// A dry run of this rule would have dropped it.
    Hit(Arc<str>),
}

impl Claim {
    /// Returns what `grant` means for the item, if anything.
    pub fn effect(self, grant: Grant) -> Option<Effect> {
        let is_local_reservoir = self
            .otherwise
            .as_ref()
            .is_some_and(|outcome| outcome.fate == Fate::Sampled && !outcome.is_indexed_only);
        let outcome = self.otherwise?;
        match grant {
            Grant::Denied if self.is_dry_run => outcome.rule.map(Effect::Hit),
            Grant::Denied => Some(Effect::Drop {
                outcome,
                buckets: self.buckets,
            }),
            Grant::Granted { .. } if is_local_reservoir => Some(Effect::Certain),
            Grant::Granted { held_back } => {
                let is_told = held_back > 0 && outcome.fate == Fate::Throttled && !self.is_dry_run;
                is_told.then_some(Effect::HeldBack(held_back))
            }
        }
    }
}

impl Processed {
    /// Carries out the answers to the claims.
    pub fn resolve(&mut self, answers: Vec<Answer>) {
        let mut for_entries = BTreeMap::<usize, Vec<(usize, Effect)>>::new();
        for Answer {
            part,
            entry,
            effect,
        } in answers
        {
            match (effect, entry) {
                (Effect::Hit(rule), _) => self.hits.push(rule),
                (effect, Some(entry)) => for_entries.entry(part).or_default().push((entry, effect)),
                (effect, None) => self.resolve_part(part, effect),
            }
        }
        for (index, effects) in for_entries {
            let mut part = std::mem::take(&mut self.parts[index]);
            self.resolve_entries(&mut part, effects);
            self.parts[index] = part;
        }
    }

    fn resolve_part(&mut self, index: usize, effect: Effect) {
        let part = &mut self.parts[index];
        match effect {
            Effect::Drop { outcome, buckets } => {
                let Part { items, mirrors, .. } = std::mem::take(part);
                self.buckets.extend(buckets);
                self.drop_event(items, outcome, &mirrors);
            }
            Effect::HeldBack(count) => {
                for event in part.items_mut().filter(|item| item.kind().is_event()) {
                    note_held_back(event, count);
                }
            }
            Effect::Thinned(rate) => part.local_rate = Some(part.local_rate.unwrap_or(1.0) * rate),
            Effect::Certain => part.local_rate = None,
            Effect::Hit(rule) => self.hits.push(rule),
        }
    }

    /// The container is the first item of the part, and the others are attachments of its spans.
    fn resolve_entries(&mut self, part: &mut Part, effects: Vec<(usize, Effect)>) {
        let Some((container, _)) = part.items.split_first_mut() else {
            return;
        };
        let text = container.payload().clone();
        let Ok(mut document) = Document::parse(&text) else {
            return;
        };
        let entries = document
            .find(Id::ROOT, "items")
            .map(|list| document.child_ids(list))
            .unwrap_or_default();
        let item_type = container.type_name().into_owned();
        let mut remainder = Remainder::of(container);
        let mut dropped_spans = foldhash::HashMap::default();
        let header_rate = declare::header_rate(&self.header);
        let mut thinned = None;

        for (position, effect) in effects {
            let Some(&id) = entries.get(position) else {
                continue;
            };
            match effect {
                Effect::HeldBack(count) => {
                    let attributes = document.container(id, "attributes", NewValue::Object);
                    entry::set_attribute(
                        &mut document,
                        attributes,
                        HELD_BACK,
                        "integer",
                        NewValue::Unsigned(count.into()),
                    );
                }
                Effect::Drop { outcome, .. } => {
                    let value = document.value(id);
                    let span_id = value.str("span_id").and_then(|id| parse_span_id(&id));
                    dropped_spans.extend(span_id.map(|id| (id, outcome.clone())));
                    self.drop_entry(&item_type, remainder.take(entry::size_of(value)), outcome);
                    document.remove(id);
                }
                Effect::Thinned(rate) => {
                    declare::on_span(&mut document, id, header_rate, rate);
                    thinned.get_or_insert(rate);
                }
                Effect::Certain | Effect::Hit(_) => {}
            }
        }
        if let Some(rate) = thinned {
            part.local_rate = Some(part.local_rate.unwrap_or(1.0) * rate);
        }
        remainder.write(container, &document);

        if remainder.is_empty() {
            part.items.remove(0);
        }
        part.items.retain(|file| {
            let span_id = file
                .headers()
                .str("span_id")
                .and_then(|id| parse_span_id(&id));
            let outcome = span_id.and_then(|id| dropped_spans.get(&id));
            if let Some(outcome) = outcome {
                self.drop(std::slice::from_ref(file), outcome.clone());
            }
            outcome.is_none()
        });
    }
}

fn note_held_back(event: &mut Item, count: u32) {
    let text = event.payload().clone();
    if let Ok(mut document) = Document::parse(&text) {
        let extra = document.container(Id::ROOT, "extra", NewValue::Object);
        document.set(extra, HELD_BACK, NewValue::Unsigned(count.into()));
        event.set_payload(document.to_json());
    }
}
