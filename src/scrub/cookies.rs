//! Session cookies inside headers that were not split into `cookies`, where no selector sees their names.

use std::ops::Range;

use super::detect::Finder;
use super::rule::{FILTERED, Method, Rule};
use super::settings::SESSION_COOKIES;
use super::text::{HOLE, redact_found};
use super::walk::apply_change;
use crate::json::{Id, NodeRef};
use crate::protocol::Annotated;
use crate::rules::subjects::pairs;

pub(super) fn filter_unsplit(payload: &mut Annotated<'_>, event: Id) {
    let event = payload.document.value(event);
    let messages = event
        .get("contexts")
        .into_iter()
        .flat_map(NodeRef::children)
        .chain(event.get("request"));
    let headers = messages
        .filter_map(|message| message.get("headers"))
        .flat_map(pairs);
    let changes: Vec<_> = headers
        .filter(|(name, _)| {
            name.eq_ignore_ascii_case("cookie") || name.eq_ignore_ascii_case("set-cookie")
        })
        .filter_map(|(_, header)| {
            let method = Method::Replace(FILTERED.into());
            let rule = Rule {
                label: "@anything:filter".into(),
                finder: Finder::Anything,
                method,
            };
            let earlier = payload
                .notes
                .get(&header.id())
                .map_or(&[][..], |note| &note.remarks);
            Some((
                header.id(),
                redact_found(&header.as_str()?, earlier, &rule, session_values),
            ))
        })
        .collect();
    for (header, change) in changes {
        apply_change(payload, header, change);
    }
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
                .filter(|name| is_session(name));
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

fn is_session(name: &str) -> bool {
    let name = percent_encoding::percent_decode_str(name.trim()).decode_utf8_lossy();
    SESSION_COOKIES
        .split_whitespace()
        .any(|known| known.eq_ignore_ascii_case(&name))
}
