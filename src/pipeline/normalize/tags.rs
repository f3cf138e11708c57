//! An event's tags, in the form and order in which Sentry stores them.

use super::{add_pair, entry_of};
use crate::json::{Document, Id, Kind, NewValue, NodeRef};
use crate::rules::subjects::pairs;

/// Sentry sets these tags itself, and discards those that an SDK sends.
const RESERVED: [&str; 6] = [
    "release",
    "dist",
    "user",
    "filename",
    "function",
    "environment",
];

fn is_valid_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b" _.:-".contains(&byte);
    !name.is_empty() && name.bytes().all(is_allowed)
}

pub(super) fn normalize(document: &mut Document<'_>, has_custom_rules: bool) {
    if let Some(tags) = document.find(Id::ROOT, "tags") {
        discard_nameless(document, tags, has_custom_rules);
        discard_repeated_and_reserved(document, tags, has_custom_rules);
    }
    for name in ["server_name", "site"] {
        if let Some(value) = document.find(Id::ROOT, name) {
            move_into_tags(document, name, value);
        }
    }
}

/// Sentry takes the name off a tag whose name is invalid, and rules then reach it by an index that
/// is not known here. With custom rules, such a tag therefore goes. Without them the first stays,
/// and the others go as its repeats.
fn discard_nameless(document: &mut Document<'_>, tags: Id, has_custom_rules: bool) {
    let is_valid = |name: NodeRef<'_>| name.as_str().is_some_and(|name| is_valid_name(&name));
    let is_nameless = |tag: &NodeRef<'_>| tag.elements().next().is_some_and(|name| !is_valid(name));
    let nameless: Vec<_> = document
        .value(tags)
        .elements()
        .filter(is_nameless)
        .map(NodeRef::id)
        .collect();
    let kept = if has_custom_rules { 0 } else { 1 };
    for tag in nameless.into_iter().skip(kept) {
        document.remove(tag);
    }
}

fn discard_repeated_and_reserved(document: &mut Document<'_>, tags: Id, has_custom_rules: bool) {
    let tags = document.value(tags);
    let mut seen = foldhash::HashSet::default();
    let mut discarded = Vec::new();
    let mut environment = None;
    for (name, tag) in pairs(tags) {
        let is_repeat = tags.is(Kind::Array) && !seen.insert(name.replace(' ', "-"));
        let is_unreachable = has_custom_rules && !is_valid_name(&name);
        if is_repeat || is_unreachable || RESERVED.contains(&&*name) {
            discarded.push(entry_of(tags, tag));
        }
        if name == "environment" {
            environment.get_or_insert(tag.id());
        }
    }

    for entry in discarded {
        document.remove(entry);
    }
    if let Some(tag) = environment
        && document
            .root()
            .str("environment")
            .is_none_or(|sent| sent.is_empty())
    {
        document.move_to(tag, Id::ROOT, "environment");
    }
}

/// Makes a member of the event a tag, in the place of any tag of that name.
fn move_into_tags(document: &mut Document<'_>, name: &str, value: Id) {
    // Rules see it as they see any other tag.
    if let Some(text) = document.value(value).as_str()
        && text.trim().len() < text.len()
    {
        let trimmed = text.trim().to_owned();
        document.replace(value, &trimmed);
    }

    let tags = match document.find(Id::ROOT, "tags") {
        Some(tags) => as_sorted_pairs(document, tags),
        None => document.set(Id::ROOT, "tags", NewValue::Array),
    };
    let own = pairs(document.value(tags)).find(|(key, _)| key == name);
    match own.and_then(|(_, own)| Some((own.id(), own.parent()?.id()))) {
        Some((own, pair)) => {
            document.remove(own);
            document.move_to_end(value, pair, "");
        }
        None => add_pair(document, tags, name, value),
    }
}

/// Sentry stores a map of tags in the order of its keys, and adds its own tags after those.
fn as_sorted_pairs(document: &mut Document<'_>, tags: Id) -> Id {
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
