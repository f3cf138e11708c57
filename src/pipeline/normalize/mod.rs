//! The part of Sentry's normalisation that an edge cannot leave to the next hop: what only the
//! first hop knows, and what filters and scrubbing depend on.
//!
//! A backend that may not be Sentry gets only the first kind: see [`for_any_backend`].

pub(super) mod clock;
mod message;
mod request;
mod stack;
mod tags;
mod transaction;
mod user;

use smallvec::smallvec;
use uuid::Uuid;

use super::{Backend, Processing};
use crate::json::{Document, Id, Kind, NewValue, NodeRef};
use crate::protocol::{Annotated, DebugImage, ItemKind, PROTOCOL_VERSION, Remark};

/// Fields that normalisation filled from others. A rule for the original must cover them too.
#[derive(Debug, Default)]
pub(super) struct Copies {
    /// The original, the text that it had, and its copy.
    paths: Vec<(Id, String, Id)>,
    /// The same for the user's address.
    address: Option<(Id, String, Id)>,
    /// The parameters, as JSON, from which the message was rendered.
    parameters: Option<String>,
}

impl Copies {
    /// Makes each copy again whose original has been scrubbed. Returns whether there was any.
    pub fn refresh(&self, payload: &mut Annotated<'_>) -> bool {
        if let Some((original, was, copy)) = &self.address
            && payload
                .document
                .value(*copy)
                .as_str()
                .is_some_and(|now| now == **was)
            && !is_intact(payload.document.value(*original), was)
        {
            payload.document.replace(*copy, NewValue::Null);
            payload.note(*copy).remarks = smallvec![Remark::removed("pii:ip_address")];
        }
        let mut has_changed = false;
        for (original, was, copy) in &self.paths {
            let now = payload.document.value(*original).as_str().map(String::from);
            if now.as_ref() != Some(was) {
                payload.document.replace(*copy, now.as_ref());
                *payload.note(*copy) = payload.note(*original).clone();
                has_changed = true;
            }
        }
        has_changed
            | self
                .parameters
                .as_deref()
                .is_some_and(|was| message::render_again(payload, was))
    }
}

/// Whether a string still has its text, and no container around it has been nulled.
fn is_intact(value: NodeRef<'_>, text: &str) -> bool {
    value.as_str().is_some_and(|now| now == text)
        && value.ancestors().all(|container| !container.is(Kind::Null))
}

/// Normalises a conformed event. An error is the reason why it is invalid.
pub(super) fn event(
    processing: &Processing<'_>,
    payload: &mut Annotated<'_>,
    kind: ItemKind,
    event_id: Uuid,
) -> Result<Copies, &'static str> {
    set_event_id(&mut payload.document, event_id);
    clock::correct_event(processing, payload, processing.backend);
    if kind == ItemKind::Transaction {
        transaction::normalize(processing, payload, processing.backend)?;
    }
    if kind == ItemKind::Security {
        request::add_sender_headers(processing.context.sender, &mut payload.document);
    }

    let has_custom_rules = processing
        .context
        .policy
        .scrubbers()
        .any(|scrubber| scrubber.has_custom_rules());
    request::normalize(payload, has_custom_rules);
    let copies = Copies {
        address: user::normalize(processing, payload, kind),
        parameters: message::normalize(payload),
        paths: stack::normalize(&mut payload.document, has_custom_rules),
    };
    complete_images(&mut payload.document);
    remove_span_copies(&mut payload.document);
    if processing.is_for_sentry() {
        discard_invalid(payload, has_custom_rules);
        set_type(&mut payload.document, kind);
        add_hop(processing, &mut payload.document);
    }
    Ok(copies)
}

/// Writes into an event as it was sent only what no later hop could know: its true time, and the
/// client's address if the SDK has asked for that.
pub(super) fn for_any_backend(
    processing: &Processing<'_>,
    payload: &mut Annotated<'_>,
    kind: ItemKind,
) {
    clock::correct_event(processing, payload, Backend::Other);
    if kind == ItemKind::Transaction {
        // Only Sentry's checks can fail.
        let _ = transaction::normalize(processing, payload, Backend::Other);
    }
    user::infer_address(processing, payload, kind, Backend::Other);
}

pub(super) fn replay(processing: &Processing<'_>, payload: &mut Annotated<'_>) {
    request::add_user_agent(processing.context.sender, &mut payload.document);
    user::normalize(processing, payload, ItemKind::ReplayEvent);
}

pub(super) fn replay_for_any_backend(processing: &Processing<'_>, payload: &mut Annotated<'_>) {
    user::infer_address(processing, payload, ItemKind::ReplayEvent, Backend::Other);
}

fn set_event_id(document: &mut Document<'_>, event_id: Uuid) {
    let mut buffer = Uuid::encode_buffer();
    let id = &*event_id.simple().encode_lower(&mut buffer);
    if document
        .root()
        .str("event_id")
        .is_none_or(|sent| sent != id)
    {
        document.set(Id::ROOT, "event_id", id);
    }
}

/// Takes out what Sentry would not store.
fn discard_invalid(payload: &mut Annotated<'_>, has_custom_rules: bool) {
    stack::discard_untitled(payload);
    tags::normalize(&mut payload.document, has_custom_rules);
    // Only Sentry itself may write this context.
    if let Some(contexts) = payload.document.find(Id::ROOT, "contexts") {
        payload.document.take(contexts, "reprocessing");
    }
    keep_if_valid(payload, "release", is_valid_release);
    keep_if_valid(payload, "environment", is_valid_environment);
    keep_if_valid(payload, "dist", is_valid_dist);
}

fn add_hop(processing: &Processing<'_>, document: &mut Document<'_>) {
    let path = document.container(Id::ROOT, "ingest_path", NewValue::Array);
    let hop = document.push(path, NewValue::Object);
    document.append(hop, "version", PROTOCOL_VERSION);
    if let Some(key) = processing.context.public_key {
        document.append(hop, "public_key", key);
    }
}

fn is_valid_label(text: &str, max_bytes: usize, reserved: &str) -> bool {
    let is_reserved = matches!(text, "" | "." | "..") || text.eq_ignore_ascii_case(reserved);
    text.len() <= max_bytes
        && !is_reserved
        && !text.contains(|c: char| c == '/' || c == '\\' || c.is_ascii_control())
}

pub(super) fn is_valid_release(text: &str) -> bool {
    is_valid_label(text, 200, "latest")
}

pub(super) fn is_valid_environment(text: &str) -> bool {
    is_valid_label(text, 64, "none")
}

fn is_valid_dist(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte))
}

fn keep_if_valid(payload: &mut Annotated<'_>, key: &str, is_valid: fn(&str) -> bool) {
    let Some((id, text)) = payload
        .document
        .root()
        .get(key)
        .and_then(|value| Some((value.id(), value.as_str()?)))
    else {
        return;
    };
    match text.trim() {
        "" => payload.document.replace(id, NewValue::Null),
        trimmed if !is_valid(trimmed) => payload.reject(id, &format!("a valid {key}")),
        trimmed if trimmed.len() < text.len() => {
            let trimmed = trimmed.to_owned();
            payload.document.replace(id, &trimmed);
        }
        _ => {}
    }
}

/// The kind of security report that the event holds.
fn report_type(event: NodeRef<'_>) -> Option<&'static str> {
    ["csp", "hpkp", "expectct", "expectstaple"]
        .into_iter()
        .find(|key| event.get(key).is_some())
}

/// A span's `sentry_tags` repeat the user and the request. Every hop makes them afresh from what is left of those.
fn remove_span_copies(document: &mut Document<'_>) {
    let Some(spans) = document.root().member("spans").map(NodeRef::id) else {
        return;
    };
    if document.value(spans).is(Kind::Null) {
        return document.remove(spans);
    }
    let mut next = document.first_child(spans);
    while let Some(span) = next {
        next = document.next_sibling(span);
        document.take(span, "sentry_tags");
    }
}

fn set_type(document: &mut Document<'_>, kind: ItemKind) {
    let event = document.root();
    let name = match kind {
        ItemKind::Transaction => "transaction",
        ItemKind::Feedback => return,
        _ if event
            .at(&["exception", "values"])
            .is_some_and(|values| !values.is_leaf()) =>
        {
            "error"
        }
        _ => report_type(event).unwrap_or("default"),
    };
    if event.str("type").is_none_or(|sent| sent != name) {
        document.set(Id::ROOT, "type", name);
    }
}

/// The entry of a map or list of pairs that holds `value`.
fn entry_of(container: NodeRef<'_>, value: NodeRef<'_>) -> Id {
    if container.is(Kind::Object) {
        value
    } else {
        value.parent().unwrap_or(value)
    }
    .id()
}

/// Moves `value` to the end of a map or list of pairs.
fn add_pair(document: &mut Document<'_>, container: Id, name: &str, value: Id) {
    if document.value(container).is(Kind::Object) {
        return document.move_to(value, container, name);
    }
    let pair = document.push(container, NewValue::Array);
    document.push(pair, name);
    document.move_to_end(value, pair, "");
}

/// Writes the normal form of each native image, field by field, so that what is normal stays as sent.
fn complete_images(document: &mut Document<'_>) {
    let images = document
        .root()
        .at(&["debug_meta", "images"])
        .map(|images| document.child_ids(images.id()));
    for id in images.into_iter().flatten() {
        let Ok(sent) = serde_json::from_str::<serde_json::Map<_, _>>(&document.value(id).to_json())
        else {
            continue;
        };
        let Ok(serde_json::Value::Object(normal)) =
            DebugImage::try_from(sent.clone()).and_then(serde_json::to_value)
        else {
            continue;
        };
        for (key, _) in sent
            .iter()
            .filter(|(key, value)| !normal.contains_key(*key) && !value.is_null())
        {
            document.take(id, key);
        }
        for (key, value) in normal
            .iter()
            .filter(|(key, value)| sent.get(*key) != Some(value))
        {
            let _ = document.set_json(id, key, &value.to_string());
        }
    }
}
