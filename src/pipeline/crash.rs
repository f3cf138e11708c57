//! Makes one event of the pieces that native crash reporters upload beside a dump.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Value, json};

use super::{Processing, take};
use crate::protocol::convert::form;
use crate::protocol::{AttachmentKind, Fate, Item, ItemKind, content_type};

/// MessagePack has no depth limit of its own.
const MAX_DEPTH: usize = 100;

/// The event for `items`: the one that was sent, else one made of their pieces, if they have any.
/// The pieces are taken out either way, since they would not be scrubbed as an event is.
pub(super) fn assemble_event(
    processing: &mut Processing<'_>,
    sent: Option<Item>,
    items: &mut Vec<Item>,
) -> Option<Item> {
    use AttachmentKind::{Breadcrumbs, EventPayload};
    let pieces = take(items, |kind| {
        matches!(
            kind,
            ItemKind::FormData | ItemKind::Attachment(EventPayload | Breadcrumbs)
        )
    });
    if pieces.is_empty() {
        return sent;
    }
    let limit = processing.context.config.limits.max_event_size.0;
    let of = |kind| {
        pieces
            .iter()
            .filter(move |piece| piece.kind() == kind && piece.payload().len() <= limit)
    };
    let mut event = of(ItemKind::Attachment(EventPayload))
        .flat_map(unpack)
        .find(Value::is_object);
    let mut trails: Vec<Vec<Value>> = of(ItemKind::Attachment(Breadcrumbs))
        .map(unpack)
        .filter(|trail| !trail.is_empty())
        .collect();
    if !trails.is_empty() {
        // The SDK fills two files in turn, so together they hold more than its limit, which is the longer one's length.
        trails.sort_by_key(|trail| trail.last().map(|crumb| crumb["timestamp"].to_string()));
        let most = trails.iter().map(Vec::len).max().unwrap_or(0);
        let all = trails.concat();
        event.get_or_insert_with(|| json!({}))["breadcrumbs"] =
            json!({"values": all[all.len() - most..]});
    }
    let event = event.or_else(|| {
        of(ItemKind::FormData)
            .next()
            .map(|fields| event_of_form(fields.payload()))
    });

    for piece in &pieces {
        processing.processed.drop_entry(
            &piece.type_name(),
            piece.quantities(),
            Fate::Aggregated.because("event"),
        );
    }
    sent.or_else(|| {
        Some(
            Item::new("event", event.unwrap_or(json!({})).to_string())
                .with_header("content_type", content_type::JSON),
        )
    })
}

/// The MessagePack values of a file, up to the first that is broken.
fn unpack(item: &Item) -> Vec<Value> {
    let mut reader = rmp_serde::Deserializer::new(&item.payload()[..]);
    reader.set_max_depth(MAX_DEPTH);
    std::iter::from_fn(|| Value::deserialize(&mut reader).ok()).collect()
}

/// `sentry` and `sentry___*` hold JSON, `sentry__N` pieces of JSON, and `sentry[a][b]` one value.
/// Any other field is extra data.
fn event_of_form(payload: &[u8]) -> Value {
    let mut event = json!({});
    let mut pieces = BTreeMap::new();
    for (name, text) in form::fields(payload) {
        let mut set = |path: &[&str]| {
            merge(
                &mut event,
                path.iter()
                    .rev()
                    .fold(json!(text), |inner, key| json!({*key: inner})),
            )
        };
        if name == "sentry" || name.starts_with("sentry___") {
            merge(&mut event, serde_json::from_str(text).unwrap_or_default());
        } else if let Some(number) = name
            .strip_prefix("sentry__")
            .and_then(|number| number.parse::<usize>().ok())
        {
            pieces.insert(number, text);
        } else if let Some(path) = name
            .strip_prefix("sentry[")
            .and_then(|path| path.strip_suffix(']'))
        {
            set(&path.splitn(MAX_DEPTH, "][").collect::<Vec<_>>());
        } else {
            set(&["extra", name]);
        }
    }
    merge(
        &mut event,
        serde_json::from_str(&pieces.into_values().collect::<String>()).unwrap_or_default(),
    );
    event
}

/// Adds what `target` does not have yet.
fn merge(target: &mut Value, source: Value) {
    match (target, source) {
        (Value::Object(target), Value::Object(source)) => {
            for (key, value) in source {
                merge(target.entry(key).or_insert(Value::Null), value);
            }
        }
        (target @ Value::Null, source) => *target = source,
        _ => {}
    }
}
