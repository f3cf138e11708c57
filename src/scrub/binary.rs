//! Scrubs files in place, so that they keep their length.

use std::ops::Range;

use super::automaton::{Cursor, Pass, State, Step};
use super::detect::{Prefilter, Search};
use super::minidump;
use super::rule::{Method, Rule, hash};
use crate::protocol::schema::{Pii, ValueType};

/// A run of UTF-16 with fewer characters than this is most likely not text.
const MIN_WIDE_RUN: usize = 5;

/// UTF-16 is decoded in pieces of about this size, so that a large file is never held twice.
const MAX_WIDE_RUN_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FileKind {
    /// It is scrubbed as a whole.
    Plain,
    /// If it can be read as a minidump, only the parts that hold users' data are scrubbed.
    Minidump,
}

#[derive(Debug, Clone, Copy)]
enum Charset {
    Utf8,
    Utf16,
}

pub(super) fn scrub(pass: &Pass, name: &str, data: &mut [u8], kind: FileKind) {
    let regions = match kind {
        FileKind::Plain => None,
        FileKind::Minidump => minidump::regions(data),
    };
    pass.with_cursor(|cursor| {
        let attachments = ValueType::Attachments.bit();
        let folder = cursor.enter(State::default(), Step::default(), attachments);
        let name = cursor.key(name);
        let Some(regions) = regions else {
            let state = cursor.enter(folder, name, ValueType::Binary.bit());
            return scrub_region(cursor, state, Pii::Always, data);
        };

        let dump = cursor.enter(folder, name, ValueType::Minidump.bit());
        for region in regions {
            let step = cursor.key(region.key);
            let state = cursor.enter(dump, step, region.types);
            scrub_region(cursor, state, region.class, &mut data[region.range]);
        }
    });
}

fn scrub_region(cursor: &Cursor<'_>, state: State, class: Pii, data: &mut [u8]) {
    let Some(actions) = cursor.actions(state, class) else {
        return;
    };
    for &index in &actions.rules {
        let rule = &cursor.pass.rules[index];
        for search in rule.finder.searches(Prefilter::ALL) {
            apply_search(&search, rule, data);
        }
    }
}

/// Overwrites what the search finds in UTF-8, and what it finds in UTF-16 between those matches.
fn apply_search(search: &Search<'_>, rule: &Rule, data: &mut [u8]) {
    let mut searched = 0;
    while let Some(found) = search.expression.next_in_bytes(data, searched) {
        if search.takes_all {
            return overwrite(data, rule, Charset::Utf8);
        }
        for range in found.ranges {
            let start = searched.min(range.start);
            apply_to_utf16(search, rule, &mut data[start..range.start]);
            searched = range.end;
            overwrite(&mut data[range], rule, Charset::Utf8);
        }
        searched = searched.max(found.resume_at);
    }
    let start = searched.min(data.len());
    apply_to_utf16(search, rule, &mut data[start..]);
}

fn apply_to_utf16(search: &Search<'_>, rule: &Rule, data: &mut [u8]) {
    // UTF-16 may begin at an odd offset as well as at an even one.
    for first in [0, 1] {
        let mut start = first;
        while start < data.len() {
            let (text, size) = decode_run(&data[start..]);
            if text.chars().nth(MIN_WIDE_RUN - 1).is_some() {
                overwrite_matches(search, rule, &text, &mut data[start..start + size]);
            }
            start += size.max(2);
        }
    }
}

/// Decodes the valid UTF-16LE at the start of `data`, and returns it with its size in bytes.
/// A long run is cut at a NUL or a line break, which no match is likely to span.
fn decode_run(data: &[u8]) -> (String, usize) {
    let (pairs, _) = data.as_chunks::<2>();
    let units = pairs.iter().copied().map(u16::from_le_bytes);
    let mut text = String::new();
    let mut size = 0;
    for character in char::decode_utf16(units).map_while(Result::ok) {
        text.push(character);
        size += 2 * character.len_utf16();
        let is_break = matches!(character, '\0' | '\n');
        if size >= 2 * MAX_WIDE_RUN_BYTES || (is_break && size >= MAX_WIDE_RUN_BYTES) {
            break;
        }
    }
    (text, size)
}

/// Overwrites the matches in `encoded`, which is `text` in UTF-16.
fn overwrite_matches(search: &Search<'_>, rule: &Rule, text: &str, encoded: &mut [u8]) {
    let matches = search.expression.find(text);
    if search.takes_all && !matches.is_empty() {
        return overwrite(encoded, rule, Charset::Utf16);
    }
    let encoded_size = |range: Range<usize>| 2 * text[range].encode_utf16().count();
    let mut text_position = 0;
    let mut encoded_position = 0;
    for range in matches {
        let start = encoded_position + encoded_size(text_position..range.start);
        text_position = range.end;
        encoded_position = start + encoded_size(range);
        overwrite(&mut encoded[start..encoded_position], rule, Charset::Utf16);
    }
}

/// Fills `target` with the rule's text, which is cut or padded with stars.
fn overwrite(target: &mut [u8], rule: &Rule, charset: Charset) {
    let text = match &rule.method {
        Method::Replace(text) => text.clone(),
        Method::Hash => hash(target),
        Method::Remove | Method::Mask | Method::Unknown => String::new(),
    };
    let replacement: Vec<u8> = match charset {
        Charset::Utf8 => text[..text.floor_char_boundary(target.len())].into(),
        Charset::Utf16 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    };
    let star: &[u8] = match charset {
        Charset::Utf8 => b"*",
        Charset::Utf16 => b"*\0",
    };
    let padded = replacement.iter().chain(star.iter().cycle());
    for (byte, new) in target.iter_mut().zip(padded) {
        *byte = *new;
    }
}
