//! Session cookies that no selector can name: those inside a header, and those known by a pattern.

use std::ops::Range;
use std::sync::LazyLock;

use super::changes::apply_change;
use super::detect::Finder;
use super::rule::{FILTERED, Method, Rule};
use super::settings::SESSION_COOKIES;
use super::text::{HOLE, redact_found};
use crate::json::{Id, KeyMap, Kind, NodeRef};
use crate::protocol::Annotated;
use crate::rules::subjects::pairs;

const SESSION_ENDINGS: [&str; 9] = [
    "session",
    "sessionid",
    "session_id",
    "sessid",
    ".sid",
    "_sid",
    "-sid",
    "session-token",
    "session_token",
];
const SESSION_PREFIXES: [&str; 5] = [
    "aspsessionid",
    ".aspnetcore.",
    ".aspxauth",
    "wordpress_logged_in",
    "remember_",
];

/// A text that holds cookies, and the function that finds the values of sessions in it.
type Jar<'d> = (NodeRef<'d>, fn(&str) -> Vec<Range<usize>>);

pub(super) fn filter_sessions(payload: &mut Annotated<'_>, root: Id) {
    static RULE: LazyLock<Rule> = LazyLock::new(|| Rule {
        label: "@anything:filter".into(),
        finder: Finder::Anything,
        method: Method::Replace(FILTERED.into()),
    });

    let mut changes = Vec::new();
    for (value, find) in jars(payload.document.value(root)) {
        for text in value.elements().chain([value]) {
            let earlier = payload
                .notes
                .get(&text.id())
                .map_or(&[][..], |note| &note.remarks);
            changes.extend(
                text.as_str()
                    .map(|content| (text.id(), redact_found(&content, earlier, &RULE, find))),
            );
        }
    }
    for (text, change) in changes {
        apply_change(payload, text, change);
    }
}

fn jars(root: NodeRef<'_>) -> Vec<Jar<'_>> {
    let mut jars = Vec::new();
    if let Some(attributes) = root.get("attributes") {
        add_attributes(attributes, &mut jars);
    }
    add_data(root, &mut jars);
    if let Some(request) = root.get("request") {
        add_message(request, &mut jars);
    }
    for group in [root.get("contexts"), root.get("spans")]
        .into_iter()
        .flatten()
    {
        for inner in group.children() {
            add_message(inner, &mut jars);
            add_data(inner, &mut jars);
        }
    }
    jars
}

/// Adds the cookies of an HTTP request or response.
fn add_message<'d>(message: NodeRef<'d>, jars: &mut Vec<Jar<'d>>) {
    if let Some(headers) = message.get("headers") {
        for (name, header) in pairs(headers) {
            if name.eq_ignore_ascii_case("cookie") || name.eq_ignore_ascii_case("set-cookie") {
                jars.push((header, session_values));
            }
        }
    }
    if let Some(cookies) = message.get("cookies") {
        for (_, cookie) in pairs(cookies).filter(|(name, _)| is_session_cookie(name)) {
            jars.push((cookie, whole_value));
        }
    }
}

fn add_data<'d>(holder: NodeRef<'d>, jars: &mut Vec<Jar<'d>>) {
    if let Some(data) = holder.get("data") {
        add_attributes(data, jars);
    }
}

fn add_attributes<'d>(attributes: NodeRef<'d>, jars: &mut Vec<Jar<'d>>) {
    const SENT: &str = "http.request.header.cookie";
    const SET: &str = "http.response.header.set-cookie";

    for attribute in attributes.children() {
        if attribute.key_len() < SENT.len() {
            continue;
        }
        let name = attribute.key();
        let Some(rest) = name.strip_prefix(SENT).or_else(|| name.strip_prefix(SET)) else {
            continue;
        };
        let value = attribute
            .of(Kind::Object)
            .and_then(|wrapper| wrapper.get("value"))
            .unwrap_or(attribute);
        match rest.strip_prefix('.') {
            None if rest.is_empty() => jars.push((value, session_values)),
            Some(cookie) if is_session_cookie(cookie) => jars.push((value, whole_value)),
            _ => {}
        }
    }
}

fn whole_value(value: &str) -> Vec<Range<usize>> {
    Vec::from_iter((value != FILTERED && value.contains(|c| c != '*')).then_some(0..value.len()))
}

/// A repeated header is joined with commas, so a name may follow one of those too.
fn session_values(header: &str) -> Vec<Range<usize>> {
    let mut ranges = Vec::new();
    let mut start = 0;
    for piece in header.split(';') {
        let mut offset = 0;
        let value = piece.split(',').find_map(|part| {
            let name = part
                .split_once('=')
                .map(|(name, _)| name)
                .filter(|name| is_session_cookie(name));
            let value = name.map(|name| offset + name.len() + 1);
            offset += part.len() + 1;
            value
        });
        let open = value.filter(|&value| piece[value..].contains(|c| c != HOLE));
        ranges.extend(open.map(|value| start + value..start + piece.len()));
        start += piece.len() + 1;
    }
    ranges
}

/// Returns whether a cookie of this name lets its bearer act as the user.
pub(crate) fn is_session_cookie(name: &str) -> bool {
    static LISTED: LazyLock<KeyMap<()>> = LazyLock::new(|| {
        let names = SESSION_COOKIES.split_ascii_whitespace();
        names.map(|name| (name, ())).collect()
    });

    let lowered = percent_encoding::percent_decode_str(name.trim())
        .decode_utf8_lossy()
        .to_ascii_lowercase();
    let mut name = lowered.as_str();
    while let Some(rest) = name
        .strip_prefix("__host-")
        .or(name.strip_prefix("__secure-"))
    {
        name = rest;
    }
    // A long value is spread over several cookies, which are numbered.
    let unnumbered = name
        .trim_end_matches(|c: char| c.is_ascii_digit())
        .trim_end_matches(['.', '_', '-']);
    LISTED.get(name).is_some()
        || LISTED.get(unnumbered).is_some()
        || SESSION_ENDINGS
            .iter()
            .any(|ending| unnumbered.ends_with(ending))
        || SESSION_PREFIXES
            .iter()
            .any(|prefix| name.starts_with(prefix))
}
