//! Items in which rules read little or nothing: files, check-ins, profiles and unknown types.

use serde::Deserialize;

use super::sampling::SampledAs;
use super::sequence::{Group, Subject, UpstreamReach, Verdict};
use super::{Processing, attachments};
use crate::protocol::{Category, Item, ItemKind, Outcome, random_uuid};
use crate::rules::builtin::FilterInput;
use crate::rules::subjects::ItemFields;

/// The members in which an item says where it comes from. Reading only these needs no index, which
/// matters for a large profile.
#[derive(Deserialize)]
struct Origin {
    release: Option<String>,
    environment: Option<String>,
}

/// Items that share one fate.
struct Unread<'i> {
    items: &'i mut Vec<Item>,
    origin: Option<Origin>,
}

impl Group for Unread<'_> {
    fn subject<'s>(&'s self, _: usize, processing: &'s Processing<'_>) -> Subject<'s> {
        let total = Item::total(self.items);
        let first = total
            .iter()
            .next()
            .map_or(Category::Other, |(category, _)| category);
        let category = if total.has(Category::Error) {
            Category::Error
        } else {
            first
        };

        let is_of_trace = self
            .items
            .iter()
            .any(|item| item.kind() == ItemKind::TraceAttachment);
        let sampled_as = match category {
            Category::Error => Some(SampledAs::Error(
                processing
                    .processed
                    .header
                    .event_id()
                    .unwrap_or_else(random_uuid),
            )),
            _ if is_of_trace => Some(SampledAs::TraceData),
            _ => None,
        };

        let release = self
            .origin
            .as_ref()
            .and_then(|origin| origin.release.as_deref())
            .map(Into::into);
        let fields = match &self.origin {
            Some(origin) => ItemFields::Origin {
                release: release.clone(),
                environment: origin.environment.as_deref().map(Into::into),
            },
            None => ItemFields::Opaque,
        };
        Subject {
            category,
            fields,
            input: FilterInput {
                sender_address: processing.client_address,
                release,
                ..FilterInput::default()
            },
            payload: None,
            sampled_as,
            upstream_reach: if is_of_trace {
                UpstreamReach::Sampling
            } else {
                UpstreamReach::None
            },
            segment: None,
        }
    }

    fn scrub(&mut self, _: usize, processing: &mut Processing<'_>) -> Result<(), Outcome> {
        attachments::scrub(processing, self.items);
        Ok(())
    }
}

/// Applies the rules to items that share one fate. Files that cannot be scrubbed are taken out.
pub(super) fn apply_rules(processing: &mut Processing<'_>, items: &mut Vec<Item>) -> Verdict {
    processing.apply_rules_to_one(&mut Unread {
        items,
        origin: None,
    })
}

pub(super) fn process_together(processing: &mut Processing<'_>, mut items: Vec<Item>) {
    let verdict = apply_rules(processing, &mut items);
    processing.processed.settle(items, verdict);
}

/// Decides on each item alone, by its release and environment.
pub(super) fn process_by_origin(processing: &mut Processing<'_>, items: Vec<Item>) {
    let is_read = !processing.context.policy.local.is_empty()
        || !processing.context.config.destinations.is_empty();
    for item in items {
        let origin = if is_read {
            serde_json::from_slice(item.payload()).ok()
        } else {
            None
        };
        let mut items = vec![item];
        let verdict = processing.apply_rules_to_one(&mut Unread {
            items: &mut items,
            origin,
        });
        processing.processed.settle(items, verdict);
    }
}
