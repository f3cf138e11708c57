//! The part of Sentry's normalisation that an edge cannot leave to the next hop: what only the
//! first hop knows, and what filters and scrubbing depend on.
//!
//! Where no project config speaks for the backend, only the second kind is done.

pub(super) mod clock;
mod message;
mod request;
mod stack;
mod transaction;
mod user;

use uuid::Uuid;

use super::Processing;
use crate::json::{Document, Id, Kind, NewValue, NodeRef};
use crate::protocol::{Annotated, DebugImage, ItemKind, PROTOCOL_VERSION, Remark};
use crate::rules::subjects::pairs;

/// Sentry sets these tags itself, and discards those that an SDK sends.
const RESERVED_TAGS: [&str; 6] = [
    "release",
    "dist",
    "user",
    "filename",
    "function",
    "environment",
];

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
            payload.note(*copy).remarks = vec![Remark::removed("pii:ip_address")];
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
    let mut containers = std::iter::successors(value.parent(), |container| container.parent());
    value.as_str().is_some_and(|now| now == text)
        && containers.all(|container| !container.is(Kind::Null))
}

/// Normalises a conformed event. An error is the reason why it is invalid.
pub(super) fn event(
    processing: &Processing<'_>,
    payload: &mut Annotated<'_>,
    kind: ItemKind,
    event_id: Uuid,
) -> Result<Copies, &'static str> {
    let document = &mut payload.document;
    let id = event_id.simple().to_string();
    if document
        .root()
        .str("event_id")
        .is_none_or(|sent| sent != id)
    {
        document.set(Id::ROOT, "event_id", &id);
    }
    clock::correct_event(processing, payload);
    if kind == ItemKind::Transaction && processing.has_project_config() {
        transaction::normalize(processing, payload)?;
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

    if processing.has_project_config() {
        stack::discard_untitled(payload);
        let document = &mut payload.document;
        normalize_tags(document, has_custom_rules);
        // Only Sentry itself may write this context.
        if let Some(contexts) = document.find(Id::ROOT, "contexts") {
            document.take(contexts, "reprocessing");
        }
        remove_span_copies(document);
        for (key, is_valid) in [
            ("release", is_valid_release as fn(&str) -> bool),
            ("environment", is_valid_environment),
            ("dist", is_valid_dist),
        ] {
            keep_if_valid(payload, key, is_valid);
        }
        let document = &mut payload.document;
        set_type(document, kind);
        let path = document.container(Id::ROOT, "ingest_path", NewValue::Array);
        let hop = document.push(path, NewValue::Object);
        document.append(hop, "version", PROTOCOL_VERSION);
        if let Some(key) = processing.context.public_key {
            document.append(hop, "public_key", &key.to_string());
        }
    }
    Ok(copies)
}

pub(super) fn replay(processing: &Processing<'_>, payload: &mut Annotated<'_>) {
    request::add_user_agent(processing.context.sender, &mut payload.document);
    user::normalize(processing, payload, ItemKind::ReplayEvent);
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

fn is_valid_tag_name(name: &str) -> bool {
    !name.is_empty()
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b" _.:-".contains(&byte))
}

/// Sentry takes the name off a tag whose name is invalid, and rules then reach it by an index that is not known
/// here. With `has_custom_rules` such a tag therefore goes. Without, the first stays, as the others are its repeats.
fn normalize_tags(document: &mut Document<'_>, has_custom_rules: bool) {
    let moved: Vec<_> = ["server_name", "site"]
        .into_iter()
        .filter_map(|key| Some((key, document.find(Id::ROOT, key)?)))
        .collect();
    if let Some(tags) = document.root().get("tags") {
        let is_nameless = |tag: &NodeRef<'_>| {
            tag.elements()
                .next()
                .is_some_and(|name| !name.as_str().is_some_and(|name| is_valid_tag_name(&name)))
        };
        let nameless: Vec<_> = tags
            .elements()
            .filter(is_nameless)
            .skip((!has_custom_rules).into())
            .map(NodeRef::id)
            .collect();
        let mut seen = foldhash::HashSet::default();
        let is_discarded = |(name, _): &(std::borrow::Cow<'_, str>, _)| {
            let is_repeat = tags.is(Kind::Array) && !seen.insert(name.replace(' ', "-"));
            is_repeat
                || has_custom_rules && !is_valid_tag_name(name)
                || RESERVED_TAGS.contains(&&**name)
        };
        let discarded: Vec<_> = pairs(tags)
            .filter(is_discarded)
            .map(|(name, tag)| (name == "environment", entry_of(tags, tag), tag.id()))
            .collect();
        for tag in nameless {
            document.remove(tag);
        }
        for (is_environment, entry, tag) in discarded {
            document.remove(entry);
            if is_environment
                && document
                    .root()
                    .str("environment")
                    .is_none_or(|sent| sent.is_empty())
            {
                document.move_to(tag, Id::ROOT, "environment");
            }
        }
    }
    for (name, value) in moved {
        let tags = document
            .find(Id::ROOT, "tags")
            .unwrap_or_else(|| document.set(Id::ROOT, "tags", NewValue::Array));
        let tags = sorted_pairs(document, tags);
        let own = pairs(document.value(tags))
            .find(|(key, _)| key == name)
            .map(|(_, tag)| tag);
        match own.and_then(|own| Some((own.id(), own.parent()?.id()))) {
            Some((own, pair)) => {
                document.remove(own);
                document.move_to_end(value, pair, "");
            }
            None => add_pair(document, tags, name, value),
        }
    }
}

/// Sentry stores a map of tags in the order of its keys, and adds its own tags after those.
fn sorted_pairs(document: &mut Document<'_>, tags: Id) -> Id {
    let Some(map) = document.value(tags).of(Kind::Object) else {
        return tags;
    };
    let mut sorted: Vec<_> = map
        .children()
        .map(|tag| (tag.key().to_owned(), tag.id()))
        .collect();
    sorted.sort_by(|(one, _), (other, _)| one.cmp(other));
    document.remove(tags);
    let list = document.append(Id::ROOT, "tags", NewValue::Array);
    for (name, tag) in sorted {
        add_pair(document, list, &name, tag);
    }
    list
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
