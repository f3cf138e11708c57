//! The attributes of one log, span or trace metric: what they weigh, and which ones Baton adds.

use super::{Backend, Processing};
use crate::json::{Document, Id, Kind, NewValue, NodeRef};
use crate::protocol::schema::attributes;
use crate::protocol::user_agent::Browser;
use crate::rules::builtin::names_a_crawler;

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
pub(super) fn default_operation(document: &mut Document<'_>, span: Id) {
    let Some(all) = document
        .find(span, "attributes")
        .filter(|&all| document.find(all, "sentry.op").is_none())
    else {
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

/// What a container lets a relay add to its entries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Inference {
    /// The container is of version 1, which has no settings.
    Legacy,
    Auto,
    Never,
}

impl Inference {
    /// Reads one of `ingest_settings`. Returns `None` if the container's version is no number.
    fn of(container: NodeRef<'_>, setting: &str) -> Option<Self> {
        let version = match container.get("version") {
            Some(version) => version.as_u64()?,
            None => 1,
        };
        let stated = container
            .get("ingest_settings")
            .and_then(|settings| settings.str(setting));
        Some(match stated.as_deref() {
            Some("auto") => Self::Auto,
            Some("never") => Self::Never,
            _ if version >= 2 => Self::Never,
            _ => Self::Legacy,
        })
    }
}

/// What the request tells about every entry, and a later hop could not tell as well.
pub(super) struct SenderFacts {
    /// The user agent is a browser's or a crawler's, so a filter may name it.
    pub has_known_agent: bool,
    infer_ip: Inference,
    infer_user_agent: Inference,
    usable_address: Option<String>,
    browser: Option<Browser>,
    received_nanos: String,
}

impl SenderFacts {
    /// Returns `None` if the container's version cannot be read.
    pub fn of(processing: &Processing<'_>, container: NodeRef<'_>) -> Option<Self> {
        let sender = processing.context.sender;
        let browser = sender.user_agent.as_deref().and_then(Browser::detect);
        let since_1970 = sender
            .received_at
            .duration_since(std::time::UNIX_EPOCH)
            .unwrap_or_default();
        Some(Self {
            has_known_agent: browser.is_some()
                || sender.user_agent.as_deref().is_some_and(names_a_crawler),
            infer_ip: Inference::of(container, "infer_ip")?,
            infer_user_agent: Inference::of(container, "infer_user_agent")?,
            usable_address: processing.usable_address(),
            browser,
            received_nanos: since_1970.as_nanos().to_string(),
        })
    }

    pub fn add_to(&self, document: &mut Document<'_>, entry: Id, backend: Backend) {
        self.add_address(document, entry);
        if backend == Backend::Other {
            return;
        }
        let attributes = document.container(entry, "attributes", NewValue::Object);
        if self.infer_user_agent != Inference::Never {
            self.add_browser(document, attributes);
        }
        if document
            .find(attributes, "sentry.observed_timestamp_nanos")
            .is_none()
        {
            set_attribute(
                document,
                attributes,
                "sentry.observed_timestamp_nanos",
                "string",
                &self.received_nanos,
            );
        }
    }

    fn add_address(&self, document: &mut Document<'_>, entry: Id) {
        match document.value(entry).at(&["attributes", "client.address"]) {
            Some(stated) => {
                if let Some(value) = stated.get("value")
                    && value.as_str().as_deref() == Some("{{auto}}")
                {
                    document.replace(value.id(), self.usable_address.as_ref());
                }
            }
            None => {
                if let (Inference::Auto, Some(address)) = (self.infer_ip, &self.usable_address) {
                    let attributes = document.container(entry, "attributes", NewValue::Object);
                    set_attribute(document, attributes, "client.address", "string", address);
                }
            }
        }
    }

    fn add_browser(&self, document: &mut Document<'_>, attributes: Id) {
        let value = |name| document.value(attributes).at(&[name, "value"]);
        if value("sentry.browser.name").is_some() || value("sentry.browser.version").is_some() {
            return;
        }
        let browser = match value("user_agent.original").and_then(NodeRef::as_str) {
            Some(agent) => Browser::detect(&agent),
            None => self.browser.clone(),
        };
        if let Some(Browser { family, version }) = browser {
            set_attribute(
                document,
                attributes,
                "sentry.browser.name",
                "string",
                family,
            );
            set_attribute(
                document,
                attributes,
                "sentry.browser.version",
                "string",
                &*version,
            );
        }
    }
}
