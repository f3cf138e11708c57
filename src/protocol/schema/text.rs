//! Fields that SDKs send as one text, but that hold names and values.

use std::borrow::Cow;

use crate::json::{Document, Id, NewValue};

pub(crate) type Pair<'a> = (Cow<'a, str>, Cow<'a, str>);

pub(crate) fn query_pairs(text: &str) -> Vec<Pair<'_>> {
    form_urlencoded::parse(text.strip_prefix('?').unwrap_or(text).as_bytes()).collect()
}

/// Returns each piece of a `Cookie` header. A piece is `None` if it lacks a name or `=`, or if its
/// escapes are not UTF-8.
pub(crate) fn cookies(text: &str) -> impl Iterator<Item = Option<Pair<'_>>> {
    text.split(';')
        .filter(|piece| !piece.trim().is_empty())
        .map(cookie)
}

fn cookie(piece: &str) -> Option<Pair<'_>> {
    let (name, value) = piece.split_once('=')?;
    if name.trim().is_empty() {
        return None;
    }
    Some((percent_decode(name)?, percent_decode(value)?))
}

fn percent_decode(text: &str) -> Option<Cow<'_, str>> {
    percent_encoding::percent_decode_str(text.trim())
        .decode_utf8()
        .ok()
}

/// Spells a header's name as Sentry stores it: each word starts with a capital, and nothing is made
/// lower case.
pub(crate) fn capitalized(name: &str) -> impl Iterator<Item = char> {
    let before = std::iter::once('-').chain(name.chars());
    before.zip(name.chars()).map(|(before, own)| {
        if before == '-' {
            own.to_uppercase().next().unwrap_or(own)
        } else {
            own
        }
    })
}

/// Makes `id` a list of `[name, value]`.
pub(crate) fn write_pairs<'a>(
    document: &mut Document<'_>,
    id: Id,
    pairs: impl IntoIterator<Item = Pair<'a>>,
) {
    document.replace(id, NewValue::Array);
    for (name, value) in pairs {
        let pair = document.push(id, NewValue::Array);
        document.push(pair, &*name);
        document.push(pair, &*value);
    }
}
