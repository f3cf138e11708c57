//! Session cookies that no selector can name: those inside a header, and those known by a pattern.

use std::sync::LazyLock;

use super::changes::apply_change;
use super::detect::{Finder, Ranges};
use super::rule::{FILTERED, Method, Rule};
use super::settings::SESSION_COOKIES;
use super::text::{HOLE, redact_found};
use crate::json::{Id, KeyMap, Kind, NodeRef};
use crate::memo::Memo;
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
type Jar<'d> = (NodeRef<'d>, fn(&str) -> Ranges);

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
    for member in containers_in(root) {
        match member.key() {
            "attributes" | "data" => add_attributes(member, &mut jars),
            "request" => {
                for part in containers_in(member) {
                    add_part_of_message(part, &mut jars);
                }
            }
            "contexts" | "spans" => {
                for part in member.children().flat_map(containers_in) {
                    if part.has_key("data") {
                        add_attributes(part, &mut jars);
                    } else {
                        add_part_of_message(part, &mut jars);
                    }
                }
            }
            _ => {}
        }
    }
    jars
}

/// Returns the children that have children of their own.
fn containers_in(parent: NodeRef<'_>) -> impl Iterator<Item = NodeRef<'_>> {
    parent.children().filter(|child| !child.is_leaf())
}

/// Adds the cookies in one member of an HTTP request or response.
fn add_part_of_message<'d>(part: NodeRef<'d>, jars: &mut Vec<Jar<'d>>) {
    if part.has_key("headers") {
        for (name, header) in pairs(part) {
            if name.eq_ignore_ascii_case("cookie") || name.eq_ignore_ascii_case("set-cookie") {
                jars.push((header, session_values));
            }
        }
    } else if part.has_key("cookies") {
        for (_, cookie) in pairs(part).filter(|(name, _)| is_session_cookie(name)) {
            jars.push((cookie, whole_value));
        }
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

fn whole_value(value: &str) -> Ranges {
    let is_readable = value != FILTERED && value.contains(|c| c != '*');
    Ranges::from_iter(is_readable.then_some(0..value.len()))
}

/// A repeated header is joined with commas, so a name may follow one of those too.
fn session_values(header: &str) -> Ranges {
    let mut ranges = Ranges::new();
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
    thread_local! {
        static KNOWN: Memo<bool, 64> = const { Memo::new() };
    }
    KNOWN.with(|known| known.get(name, || names_a_session(name)))
}

fn names_a_session(name: &str) -> bool {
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
