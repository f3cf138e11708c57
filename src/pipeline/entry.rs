//! The attributes of one log, span or trace metric: what they weigh, and how Sentry completes them.

use super::landmarks::{Landmark, Landmarks};
use crate::json::{Document, Id, Kind, NewValue, NodeRef, TwinMap};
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

/// Weighs the entries of one container, and each attribute that they repeat only once.
#[derive(Default)]
pub(super) struct Scales(TwinMap<usize>);

impl Scales {
    /// Returns the bytes that Sentry counts for a log or a trace metric: its content, without the
    /// JSON around it.
    pub fn weigh(&mut self, entry: NodeRef<'_>) -> usize {
        weigh_entry(entry, |attribute| {
            self.0.get(attribute.twin()).unwrap_or_else(|| {
                let size = weigh_attribute(attribute);
                self.0.insert(attribute.twin(), size);
                size
            })
        })
    }
}

fn weigh_attribute(attribute: NodeRef<'_>) -> usize {
    attribute.key_len() + attribute.get("value").map_or(0, weight)
}

fn weigh_entry(entry: NodeRef<'_>, weigh_attribute: impl FnMut(NodeRef<'_>) -> usize) -> usize {
    let fields = [entry.get("body"), entry.get("name"), entry.get("value")];
    let of_fields: usize = fields.into_iter().flatten().map(weight).sum();
    let of_attributes = entry
        .get("attributes")
        .map_or(0, |all| all.children().map(weigh_attribute).sum());
    (of_fields + of_attributes).max(1)
}

/// Returns the size that a hop has noted in the entry before changing it, or else its size now.
pub(super) fn size_of(entry: NodeRef<'_>) -> usize {
    let noted = entry
        .at(&["__header", "byte_size"])
        .and_then(NodeRef::as_u64);
    noted
        .and_then(|size| size.try_into().ok())
        .unwrap_or_else(|| weigh_entry(entry, weigh_attribute))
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
) -> Id {
    let wrapper = document.set(attributes, name, NewValue::Object);
    document.append(wrapper, "type", type_name);
    document.append(wrapper, "value", value);
    wrapper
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
