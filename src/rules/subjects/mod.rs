//! The [`Fields`] of each kind of item, read through the JSON index.
//!
//! A field that Sentry derives, such as a default or a browser's name, is worked out only when a
//! rule asks for it. Any path without a meaning of its own walks the payload.

mod event;
mod performance;
mod span;
mod streamed;
#[cfg(test)]
mod tests;
mod view;

use std::borrow::Cow;

pub(crate) use event::EventFields;
pub(crate) use performance::Derivations;
pub(crate) use span::SpanFields;
pub(crate) use streamed::{StreamedSpan, has_counterpart, span_attribute, span_duration};
pub(crate) use view::{ItemFields, RuleOwner, View};

use super::{FieldValue, Fields};
use crate::json::{Kind, NodeRef};
use crate::protocol::TraceContext;

fn field(value: NodeRef<'_>) -> Option<FieldValue<'_>> {
    match value.kind() {
        Kind::Null => None,
        Kind::Bool => value.as_bool().map(FieldValue::Bool),
        Kind::String => value.as_str().map(FieldValue::Str),
        Kind::Array | Kind::Object => Some(FieldValue::Container),
        Kind::Number => {
            let integer = value
                .as_i64()
                .map(i128::from)
                .or_else(|| value.as_u64().map(i128::from));
            integer
                .map(FieldValue::Integer)
                .or_else(|| value.as_f64().map(FieldValue::Float))
        }
    }
}

fn id_field(value: NodeRef<'_>) -> Option<FieldValue<'_>> {
    Some(FieldValue::Id(value.as_str()?.replace('-', "")))
}

/// The names and values of a map, or of a list of `[name, value]` pairs.
pub(crate) fn pairs(container: NodeRef<'_>) -> impl Iterator<Item = (Cow<'_, str>, NodeRef<'_>)> {
    let is_map = container.is(Kind::Object);
    container.children().filter_map(move |child| {
        if is_map {
            return Some((child.key().into(), child));
        }
        let mut pair = child.elements();
        Some((pair.next()?.as_str()?, pair.next()?))
    })
}

/// The first request header of that name, in any case, inside an event.
pub(crate) fn header<'d>(event: NodeRef<'d>, name: &str) -> Option<Cow<'d, str>> {
    pairs(event.at(&["request", "headers"])?)
        .find(|(found, _)| found.eq_ignore_ascii_case(name))?
        .1
        .as_str()
}

/// The value of an attribute of a log, span or trace metric.
pub(crate) fn attribute<'d>(entry: NodeRef<'d>, name: &str) -> Option<NodeRef<'d>> {
    entry.at(&["attributes", name, "value"])
}

/// Follows a dotted path through objects, lists of pairs and arrays. A key may hold dots itself,
/// escaped or not.
fn walk<'d>(value: NodeRef<'d>, path: &str) -> Option<NodeRef<'d>> {
    if path.is_empty() {
        return Some(value);
    }
    if value.is_leaf() {
        return None;
    }
    let child = |name: &str| {
        let name = if name.bytes().any(|byte| byte == b'\\') {
            Cow::Owned(name.replace("\\.", "."))
        } else {
            name.into()
        };
        match value.kind() {
            Kind::Object => value.get(&name),
            _ => pairs(value)
                .find(|(found, _)| *found == name)
                .map(|pair| pair.1)
                .or_else(|| value.children().nth(name.parse().ok()?)),
        }
    };
    let is_cut = |&at: &usize| path.as_bytes()[at] == b'.' && !path[..at].ends_with('\\');
    let mut cuts = (0..path.len()).filter(is_cut);
    cuts.find_map(|at| walk(child(&path[..at])?, &path[at + 1..]))
        .or_else(|| child(path))
}

fn any_in(list: NodeRef<'_>, test: &mut dyn FnMut(&dyn Fields) -> bool) -> Option<bool> {
    let list = list.get("values").unwrap_or(list).of(Kind::Array)?;
    Some(list.children().any(|element| {
        !element.is(Kind::Null)
            && test(&Payload {
                root: "",
                payload: element,
            })
    }))
}

/// A payload whose paths have no meanings of their own, under a root such as `log.`.
#[derive(Clone, Copy)]
pub(crate) struct Payload<'d> {
    pub root: &'static str,
    pub payload: NodeRef<'d>,
}

impl Payload<'_> {
    fn below_root<'p>(&self, path: &'p str) -> Option<&'p str> {
        // An empty text has no real address, on which the C library's comparison with AVX-512 is very slow.
        if self.root.is_empty() {
            Some(path)
        } else {
            path.strip_prefix(self.root)
        }
    }
}

impl Fields for Payload<'_> {
    fn get(&self, path: &str) -> Option<FieldValue<'_>> {
        let path = self.below_root(path)?;
        field(walk(
            self.payload,
            if path == "ty" { "type" } else { path },
        )?)
    }

    fn any_element(&self, path: &str, test: &mut dyn FnMut(&dyn Fields) -> bool) -> Option<bool> {
        any_in(walk(self.payload, self.below_root(path)?)?, test)
    }
}

impl Fields for TraceContext {
    fn get(&self, path: &str) -> Option<FieldValue<'_>> {
        let text = match path.strip_prefix("trace.")? {
            "release" => &self.release,
            "environment" => &self.environment,
            "transaction" => &self.transaction,
            "user.id" => &self.user_id,
            "user.segment" => &self.user_segment,
            "replay_id" => {
                return self
                    .replay_id
                    .map(|id| FieldValue::Id(id.simple().to_string()));
            }
            _ => return None,
        };
        text.as_deref().map(FieldValue::text)
    }
}
