//! An item as one kind of rule sees it.
//!
//! The upstream's rules read what they would read in Sentry Relay. Local rules read more: for them
//! every kind of item has the release and environment that it states, and a streamed span stands
//! for its transaction.

use std::borrow::Cow;
use std::net::IpAddr;

use super::{EventFields, Payload, StreamedSpan, attribute};
use crate::json::NodeRef;
use crate::rules::{Condition, FieldValue, Fields};

const CLIENT_IP: &str = "envelope.client_ip";

/// What there is to read in one item.
pub(crate) enum ItemFields<'d> {
    Event(EventFields<'d>),
    Span(StreamedSpan<'d>),
    /// A log or a trace metric.
    Entry(Payload<'d>),
    /// The item only says where it comes from, as a session or a check-in does.
    Origin {
        release: Option<Cow<'d, str>>,
        environment: Option<Cow<'d, str>>,
    },
    /// Nothing in the item can be read.
    Opaque,
}

/// Whose rules read the item.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RuleOwner {
    Local,
    Upstream,
}

/// What an item can say of a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Visibility {
    /// Items of its kind can have the field, even if this one does not.
    Visible,
    /// The field belongs to other kinds of item.
    Foreign,
    /// The field may have a value that cannot be told from this item.
    Unknown,
}

#[derive(Clone, Copy)]
pub(crate) struct View<'d> {
    pub item: &'d ItemFields<'d>,
    pub client_address: Option<IpAddr>,
    pub owner: RuleOwner,
}

fn is_origin(path: &str) -> bool {
    matches!(path, "event.release" | "event.environment")
}

impl View<'_> {
    fn visibility(&self, path: &str) -> Visibility {
        let is_visible = match self.item {
            _ if path == CLIENT_IP => true,
            ItemFields::Span(span) => return span.visibility(path),
            ItemFields::Event(_) => path.starts_with("event."),
            ItemFields::Entry(entry) => path.starts_with(entry.root) || is_origin(path),
            ItemFields::Origin { .. } => is_origin(path),
            ItemFields::Opaque => false,
        };
        if is_visible {
            Visibility::Visible
        } else {
            Visibility::Foreign
        }
    }

    /// Returns whether the condition is known to hold for no entry of this item's container. That
    /// is so if it does not hold for this one, and reads nothing in which entries differ.
    pub fn fails_for_all_entries(&self, condition: &Condition) -> bool {
        let root = match (self.item, self.owner) {
            (ItemFields::Span(span), RuleOwner::Upstream) => span.own.root,
            (ItemFields::Entry(entry), RuleOwner::Upstream) => entry.root,
            _ => return false,
        };
        !condition.paths().any(|path| path.starts_with(root)) && !condition.matches(self)
    }

    /// Returns whether the item tells enough to say if the condition holds.
    pub fn can_decide(&self, condition: &Condition) -> bool {
        condition
            .paths()
            .all(|path| self.visibility(path) != Visibility::Unknown)
    }

    /// Returns whether the condition can be decided, and is about this kind of item. One that reads
    /// no field is about all kinds.
    pub fn is_subject_of(&self, condition: &Condition) -> bool {
        let is_visible = |path| self.visibility(path) == Visibility::Visible;
        let reads_nothing = condition.paths().next().is_none();
        reads_nothing || (condition.paths().any(is_visible) && self.can_decide(condition))
    }
}

impl Fields for View<'_> {
    fn get(&self, path: &str) -> Option<FieldValue<'_>> {
        if path == CLIENT_IP {
            return Some(FieldValue::text(self.client_address?.to_string()));
        }
        match (self.item, self.owner) {
            (ItemFields::Event(event), _) => event.get(path),
            (ItemFields::Span(span), RuleOwner::Local) => span.get(path),
            (ItemFields::Span(span), RuleOwner::Upstream) => span.own.get(path),
            (ItemFields::Entry(entry), RuleOwner::Local) if is_origin(path) => {
                let names = if path == "event.release" {
                    super::streamed::RELEASE
                } else {
                    super::streamed::ENVIRONMENT
                };
                names
                    .iter()
                    .find_map(|name| attribute(entry.payload, name))
                    .and_then(NodeRef::as_str)
                    .map(FieldValue::Str)
            }
            (ItemFields::Entry(entry), _) => entry.get(path),
            (
                ItemFields::Origin {
                    release,
                    environment,
                },
                _,
            ) => match path {
                "event.release" => release.as_deref().map(FieldValue::text),
                "event.environment" => environment.as_deref().map(FieldValue::text),
                _ => None,
            },
            (ItemFields::Opaque, _) => None,
        }
    }

    fn any_element(&self, path: &str, test: &mut dyn FnMut(&dyn Fields) -> bool) -> Option<bool> {
        match self.item {
            ItemFields::Event(event) => event.any_element(path, test),
            ItemFields::Span(span) => span.own.any_element(path, test),
            ItemFields::Entry(entry) => entry.any_element(path, test),
            ItemFields::Origin { .. } | ItemFields::Opaque => None,
        }
    }
}
