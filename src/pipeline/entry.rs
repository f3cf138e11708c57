//! The attributes of one log, span or trace metric: what they weigh, and how Sentry completes them.

use super::landmarks::{Landmark, Landmarks};
use crate::json::{Document, Id, Kind, NewValue, NodeRef};
use crate::protocol::schema::attributes;

/// Families of attributes from which the next hop derives a span's operation.
const TELLING_PREFIXES: [&str; 6] = ["http.", "db.", "gen_ai.", "rpc.", "messaging.", "faas."];

fn weight(value: NodeRef<'_>) -> usize {
    match value.kind() {
        Kind::Null => 0,
        Kind::Bool => 1,
        Kind::String => value.str_len().unwrap_or(0),
        Kind::Array => value.children().map(weight).sum(),
        Kind::Object => value
            .children()
            .map(|member| member.key_len() + weight(member))
            .sum(),
        _ => 8,
    }
}

/// The bytes that Sentry counts for a log or a trace metric: its content, without the JSON around it.
pub(super) fn counted_size(entry: NodeRef<'_>) -> usize {
    let of_field = |field: NodeRef<'_>| match field.key() {
        "body" | "name" | "value" => weight(field),
        "attributes" => field
            .children()
            .map(|one| one.key_len() + one.get("value").map_or(0, weight))
            .sum(),
        _ => 0,
    };
    entry.children().map(of_field).sum::<usize>().max(1)
}

/// Returns the size that a hop has noted in the entry before changing it, or else its size now.
pub(super) fn size_of(entry: NodeRef<'_>) -> usize {
    let noted = entry
        .at(&["__header", "byte_size"])
        .and_then(NodeRef::as_u64);
    noted
        .and_then(|size| size.try_into().ok())
        .unwrap_or_else(|| counted_size(entry))
}

pub(super) fn note_size(document: &mut Document<'_>, entry: Id, size: usize) {
    let header = document.set(entry, "__header", NewValue::Object);
    document.append(header, "byte_size", NewValue::Unsigned(size as u64));
}

/// Gives a span the default operation, if nothing in it tells of another.
pub(super) fn default_operation(document: &mut Document<'_>, span: Id, landmarks: &Landmarks) {
    if landmarks.get(document, Landmark::Operation).is_some() {
        return;
    }
    let Some(all) = document.find(span, "attributes") else {
        return;
    };
    let is_telling = |one: NodeRef<'_>| {
        TELLING_PREFIXES
            .iter()
            .any(|prefix| one.key().starts_with(prefix))
    };
    if !document.value(all).children().any(is_telling) {
        set_attribute(document, all, "sentry.op", "string", "default");
    }
}

pub(super) fn set_attribute<'t>(
    document: &mut Document<'_>,
    attributes: Id,
    name: &str,
    type_name: &str,
    value: impl Into<NewValue<'t>>,
) {
    let wrapper = document.set(attributes, name, NewValue::Object);
    document.append(wrapper, "type", type_name);
    document.append(wrapper, "value", value);
}

/// Gives attributes whose names are retired their current ones. Returns whether it added any.
pub(super) fn rename_attributes(document: &mut Document<'_>, entry: Id) -> bool {
    let Some(all) = document.find(entry, "attributes") else {
        return false;
    };
    let retired = attributes::retired(document.value(all)).map(|(old, name)| (old.id(), name));
    let mut has_added = false;
    for (old, name) in retired.collect::<Vec<_>>() {
        if document.value(all).member(name).is_none() {
            let copy = document.value(old).to_json().into_owned();
            has_added |= document.set_json(all, name, &copy).is_ok();
        }
        document.remove(old);
    }
    has_added
}

/// Sentry describes a span that has a query by that query, so no rule is written for what stood there before.
pub(super) fn drop_overwritten_description(document: &mut Document<'_>, span: Id) {
    if let Some(all) = document
        .find(span, "attributes")
        .filter(|&all| document.find(all, "db.query.text").is_some())
    {
        document.take(all, "sentry.description");
    }
}
