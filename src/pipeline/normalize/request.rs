//! Opens the parts of an HTTP request or response that come as text, so that rules see their names.

use super::{add_pair, entry_of};
use crate::json::{Document, Id, Kind, NewValue, NodeRef};
use crate::protocol::schema::{context_schema, tables, text};
use crate::protocol::{Annotated, CLIENT_HINTS, RequestMeta, content_type};
use crate::rules::subjects::{header, pairs};

pub(super) fn normalize(payload: &mut Annotated<'_>, has_custom_rules: bool) {
    if let Some(request) = payload.document.find(Id::ROOT, "request") {
        split_url(&mut payload.document, request);
        resolve_url(&mut payload.document, request, has_custom_rules);
        open_body(payload, request, true);
        open_cookie_header(&mut payload.document, request, "Cookie");
    }
    let contexts = payload
        .document
        .root()
        .get("contexts")
        .into_iter()
        .flat_map(NodeRef::children);
    let is_response = |context: &NodeRef<'_>| {
        context_schema(*context).is_some_and(|schema| std::ptr::eq(schema, &tables::RESPONSE))
    };
    for response in contexts
        .filter(|context| context.is(Kind::Object))
        .filter(is_response)
        .map(NodeRef::id)
        .collect::<Vec<_>>()
    {
        open_body(payload, response, false);
        open_cookie_header(&mut payload.document, response, "Set-Cookie");
    }
}

/// A query or fragment in the URL fills its own field if that is missing, and is discarded if not.
fn split_url(document: &mut Document<'_>, request: Id) {
    let Some(url) = document
        .value(request)
        .str("url")
        .filter(|url| url.contains(['?', '#']))
        .map(String::from)
    else {
        return;
    };
    let (rest, fragment) = url.split_once('#').unwrap_or((&url, ""));
    let (bare, query) = rest.split_once('?').unwrap_or((rest, ""));
    document.set(request, "url", bare);
    if !query.is_empty() && document.find(request, "query_string").is_none() {
        let field = document.set(request, "query_string", NewValue::Null);
        text::write_pairs(document, field, text::query_pairs(query));
    }
    if !fragment.is_empty() && document.find(request, "fragment").is_none() {
        document.set(request, "fragment", fragment);
    }
}

/// Writes an absolute URL in the form that Sentry stores, where a rule may depend on it or `..` drops a segment.
fn resolve_url(document: &mut Document<'_>, request: Id, has_custom_rules: bool) {
    let sent = document
        .value(request)
        .str("url")
        .filter(|url| has_custom_rules || url.contains("/.."));
    if let Some(url) = sent.and_then(|sent| {
        url::Url::parse(&sent)
            .ok()
            .filter(|url| url.as_str() != sent)
    }) {
        document.set(request, "url", url.as_str());
    }
}

fn open_body(payload: &mut Annotated<'_>, message: Id, may_be_form: bool) {
    let document = &mut payload.document;
    let Some((data, body)) = document
        .value(message)
        .get("data")
        .and_then(|data| Some((data.id(), data.as_str()?.into_owned())))
    else {
        return;
    };
    // A body that an earlier hop has opened once may be a string again, which stays one.
    if document
        .value(message)
        .str("inferred_content_type")
        .is_some()
        && !body.trim_start().starts_with(['{', '['])
    {
        return;
    }
    let inferred = if document.replace_with_json(data, &body).is_ok() {
        content_type::JSON
    } else if let Some(fields) = form_fields(&body).filter(|_| may_be_form) {
        document.replace(data, NewValue::Object);
        for (name, value) in fields.iter() {
            document.append(data, name, &**value);
        }
        "application/x-www-form-urlencoded"
    } else {
        return;
    };
    document.set(message, "inferred_content_type", inferred);
    payload.notes.remove(&data);
}

/// Nearly any text reads as a form with one empty field, which does not count.
fn form_fields(
    body: &str,
) -> Option<indexmap::IndexMap<std::borrow::Cow<'_, str>, std::borrow::Cow<'_, str>>> {
    let is_plain = body.is_ascii() && !body.starts_with(['{', '[']) && !body.starts_with("<?xml");
    let fields: indexmap::IndexMap<_, _> =
        form_urlencoded::parse(is_plain.then_some(body.as_bytes())?).collect();
    (fields.len() > 1 || fields.values().any(|value| !matches!(&**value, "" | "=")))
        .then_some(fields)
}

/// Moves the first header that Sentry would store as `name` into `cookies`, if all of it can be read.
/// Any other stays a header, since rules for headers reach it in Sentry.
fn open_cookie_header(document: &mut Document<'_>, message: Id, name: &str) -> Option<()> {
    let headers = document.value(message).get("headers")?;
    let named = pairs(headers)
        .filter(|(sent, _)| sent.len() == name.len() && text::capitalized(sent).eq(name.chars()));
    // A map is stored in the order of its keys.
    let (_, value) =
        named.min_by_key(|(sent, _)| headers.is(Kind::Object).then(|| sent.clone()))?;
    let entry = entry_of(headers, value);
    let header = value.as_str().map(String::from);
    if document.find(message, "cookies").is_none() {
        let header = header?;
        let cookies = text::cookies(&header).collect::<Option<Vec<_>>>()?;
        let field = document.set(message, "cookies", NewValue::Null);
        text::write_pairs(document, field, cookies);
    }
    document.remove(entry);
    Some(())
}

fn add_header(document: &mut Document<'_>, name: &str, value: Option<&str>) {
    if let Some(value) = value.filter(|_| header(document.root(), name).is_none()) {
        let request = document.container(Id::ROOT, "request", NewValue::Object);
        let headers = document
            .find(request, "headers")
            .unwrap_or_else(|| document.set(request, "headers", NewValue::Array));
        let value = document.append(request, "", value);
        add_pair(document, headers, name, value);
    }
}

pub(super) fn add_user_agent(sender: &RequestMeta, document: &mut Document<'_>) {
    add_header(document, "User-Agent", sender.user_agent.as_deref());
}

/// A browser writes its report itself, so the request that brought it is the one that it is about.
pub(super) fn add_sender_headers(sender: &RequestMeta, document: &mut Document<'_>) {
    add_header(document, "Origin", sender.origin.as_deref());
    add_user_agent(sender, document);
    for ((name, _), hint) in CLIENT_HINTS.iter().zip(&sender.client_hints) {
        add_header(document, name, hint.as_deref());
    }
}
