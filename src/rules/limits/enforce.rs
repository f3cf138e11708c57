//! Applies rate limits to the items of an envelope.

use super::{RateLimit, RateLimits};
use crate::protocol::{Category, Item, ItemKind, Quantities};

impl RateLimits {
    /// Takes the limited items out of `items`.
    pub fn enforce(&self, items: &mut Vec<Item>) -> Enforcement {
        let mut enforcement = Enforcement::default();
        if self.is_empty() {
            return enforcement;
        }
        let mut check = |categories: &[Category]| {
            let limits = categories
                .iter()
                .flat_map(|&category| self.covering(category));
            for limit in limits.filter(|limit| limit.namespaces.is_empty()) {
                enforcement.applied.add(limit.clone());
            }
            self.longest(categories.iter().copied())
        };
        let event = items
            .iter()
            .find(|item| item.kind().is_event())
            .map(|item| deciding_categories(item, true));
        let event = event.or_else(|| {
            items
                .iter()
                .any(|item| item.kind().is_crash())
                .then(|| vec![Category::Error])
        });
        let event_limit = event.as_deref().and_then(&mut check);

        let mut limited = Vec::<(&RateLimit, Vec<Item>)>::new();
        for mut item in std::mem::take(items) {
            let shared = event_limit.filter(|_| item.kind().is_event_bound());
            match shared.or_else(|| check(&deciding_categories(&item, event.is_some()))) {
                None => items.push(item),
                // The file is the event, which is not limited; the last hop reads it, then drops it.
                Some(_) if shared.is_none() && item.kind().is_crash() => {
                    item.set_header("rate_limited", crate::json::NewValue::Bool(true));
                    items.push(item);
                }
                Some(limit) => match limited.iter_mut().find(|(known, _)| *known == limit) {
                    Some((_, group)) => group.push(item),
                    None => limited.push((limit, vec![item])),
                },
            }
        }
        if items
            .iter()
            .any(|item| matches!(item.kind(), ItemKind::Statsd | ItemKind::MetricBuckets))
        {
            for limit in self.covering(Category::MetricBucket) {
                enforcement.applied.add(limit.clone());
            }
        }
        enforcement.limited = limited
            .into_iter()
            .map(|(limit, group)| (limit.clone(), group))
            .collect();
        enforcement
    }
}

/// The categories of which a limit on any removes the item.
fn deciding_categories(item: &Item, has_event: bool) -> Vec<Category> {
    let own = |quantities: Quantities| {
        quantities
            .iter()
            .map(|(category, _)| category)
            .collect::<Vec<_>>()
    };
    match item.kind() {
        ItemKind::Transaction => vec![Category::Transaction],
        ItemKind::Profile if !has_event => own(item.quantities().and(Category::Transaction, 1)),
        ItemKind::TraceAttachment if item.headers().member("span_id").is_some() => {
            own(item.quantities().and(Category::Span, 1))
        }
        _ => own(item.quantities()),
    }
}

#[derive(Debug, Default)]
pub(crate) struct Enforcement {
    /// The items that were removed, under the limit that removed them.
    pub limited: Vec<(RateLimit, Vec<Item>)>,
    /// The limits that the sender should hear of.
    pub applied: RateLimits,
}
