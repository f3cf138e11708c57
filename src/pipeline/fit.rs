//! Makes what was kept fit the next hop, which is taken to have the same limits as this one.
//!
//! Scrubbing can make a payload larger than it came, mostly by its notes.

use super::containers::split::{Remainder, Splitter};
use super::{AdmitError, Part, Processed};
use crate::config::Limits;
use crate::json::{Document, Id};
use crate::protocol::{Item, ItemKind};

/// Sentry takes no envelope with more items than this.
const MAX_ITEMS: usize = 500;
/// A smaller container has this much room for what is not an entry.
const CONTAINER_OVERHEAD: usize = 1024;

impl Processed {
    /// Takes out the parts, each as one envelope that the next hop takes.
    pub fn take_parts(&mut self, limits: &Limits) -> Vec<Part> {
        let mut fitting = Vec::with_capacity(self.parts.len());
        for mut part in std::mem::take(&mut self.parts) {
            if let Err(error) = fit_event(&mut part, limits.max_event_size.0) {
                self.drop(&part.items, error.outcome());
                self.refusal.get_or_insert(error);
                continue;
            }
            let mut overflow: Vec<_> = split_container(&mut part, limits)
                .into_iter()
                .map(|container| vec![container])
                .collect();
            while part.items.len() > MAX_ITEMS {
                overflow.push(
                    part.items
                        .split_off((part.items.len() - MAX_ITEMS).max(MAX_ITEMS)),
                );
            }

            let siblings: Vec<_> = overflow
                .into_iter()
                .map(|items| part.sibling(items))
                .collect();
            if !part.items.is_empty() {
                fitting.push(part);
            }
            fitting.extend(siblings);
        }
        fitting
    }
}

impl Part {
    /// Returns a part for items that this one has no room for.
    fn sibling(&self, items: Vec<Item>) -> Self {
        Self {
            items,
            hold: self.hold.clone(),
            trace_id: self.trace_id,
            event_id: self.event_id,
            local_rate: self.local_rate,
            mirrors: self.mirrors.clone(),
            ..Self::default()
        }
    }
}

/// An event that has grown too large loses its notes, and is refused if that is not enough.
fn fit_event(part: &mut Part, limit: usize) -> Result<(), AdmitError> {
    let is_event = |kind: ItemKind| kind.is_event() || kind == ItemKind::ReplayEvent;
    for item in part.items_mut() {
        if !is_event(item.kind()) || item.payload().len() <= limit {
            continue;
        }
        let text = item.payload().clone();
        if let Ok(mut document) = Document::parse(&text) {
            document.take(Id::ROOT, "_meta");
            item.set_payload(document.to_json());
        }
        if item.payload().len() > limit {
            return Err(AdmitError::TooLarge("event".to_owned()));
        }
    }
    Ok(())
}

/// Moves entries out of a part's container until it fits, and returns the containers that they fill.
fn split_container(part: &mut Part, limits: &Limits) -> Vec<Item> {
    let limit = limits.max_container_size.0;
    let is_container = |item: &Item| {
        matches!(
            item.kind(),
            ItemKind::Spans | ItemKind::Logs | ItemKind::TraceMetrics
        )
    };
    let Some(container) = part
        .items
        .iter_mut()
        .find(|item| is_container(item) && item.payload().len() > limit)
    else {
        return Vec::new();
    };
    let text = container.payload().clone();
    let Ok(mut document) = Document::parse(&text) else {
        return Vec::new();
    };
    let entries = document
        .find(Id::ROOT, "items")
        .map(|list| document.child_ids(list))
        .unwrap_or_default();

    let splitter = Splitter::new(container, &document);
    let mut remainder = Remainder::of(container);
    let mut full = Vec::new();
    let mut batch = Vec::new();
    let mut size = CONTAINER_OVERHEAD;
    for entry in entries {
        let entry_size = document.value(entry).to_json().len() + 1;
        if size + entry_size > limit && !batch.is_empty() {
            full.push(splitter.split_off(&mut document, &mut remainder, &batch));
            batch.clear();
            size = CONTAINER_OVERHEAD;
        }
        batch.push(entry);
        size += entry_size;
    }
    remainder.write(container, &document);
    full
}
