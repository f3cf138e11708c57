//! Files, which are scrubbed in place and keep their length.

use std::ops::Range;

use super::automaton::{Cursor, State, Step};
use super::detect::Prefilter;
use super::rule::{Method, Rule, hash};
use super::{Scrubber, minidump};
use crate::protocol::schema::{Pii, ValueType};

/// Shorter runs of UTF-16 are mostly chance.
const MIN_WIDE_RUN: usize = 5;

/// A part of a file, as selectors see it.
pub(super) struct Region {
    pub range: Range<usize>,
    pub key: &'static str,
    pub types: u32,
    pub class: Pii,
}

impl Scrubber {
    /// Whether a plain attachment is scrubbed at all: only once a rule names one.
    pub fn names_attachments(&self) -> bool {
        self.custom
            .as_ref()
            .is_some_and(|pass| pass.names_attachments)
    }

    /// Scrubs a file as a whole; a minidump, if it can be read as one, only where users' data lies.
    pub fn scrub_file(&self, name: &str, data: &mut [u8], is_minidump: bool) {
        let Some(pass) = &self.custom else { return };
        pass.with_cursor(|cursor| {
            let folder = cursor.enter(
                State::default(),
                Step::default(),
                ValueType::Attachments.bit(),
            );
            let name = cursor.key(name);
            let Some(regions) = is_minidump.then(|| minidump::regions(data)).flatten() else {
                let state = cursor.enter(folder, name, ValueType::Binary.bit());
                return scrub_region(cursor, state, Pii::Always, data);
            };
            let dump = cursor.enter(folder, name, ValueType::Minidump.bit());
            for Region {
                range,
                key,
                types,
                class,
            } in regions
            {
                let step = cursor.key(key);
                let state = cursor.enter(dump, step, types);
                scrub_region(cursor, state, class, &mut data[range]);
            }
        });
    }
}

fn scrub_region(cursor: &Cursor<'_>, state: State, class: Pii, data: &mut [u8]) {
    for rule in cursor
        .actions(state, class)
        .iter()
        .flat_map(|actions| &actions.rules)
        .map(|&index| &cursor.pass.rules[index])
    {
        for search in rule.finder.searches(Prefilter::ALL) {
            let mut found = search.expression.find_in_bytes(data);
            if search.takes_all && !found.is_empty() {
                found = vec![Range {
                    start: 0,
                    end: data.len(),
                }];
            }
            let mut searched = 0;
            for range in found.into_iter().chain([Range {
                start: data.len(),
                end: data.len(),
            }]) {
                // UTF-16 may begin at an odd offset as well as at an even one.
                let runs_from =
                    |from: usize| wide_runs(&data[..range.start], from.min(range.start));
                for (start, text) in [searched, searched + 1].map(runs_from).concat() {
                    let mut matches = search.expression.find(&text);
                    if search.takes_all && !matches.is_empty() {
                        matches = vec![Range {
                            start: 0,
                            end: text.len(),
                        }];
                    }
                    let mut at = start;
                    let mut counted = 0;
                    for Range { start, end } in matches {
                        let width = |text: &str| 2 * text.encode_utf16().count();
                        let from = at + width(&text[counted..start]);
                        at = from + width(&text[start..end]);
                        counted = end;
                        overwrite(&mut data[from..at], rule, 2);
                    }
                }
                searched = range.end;
                overwrite(&mut data[range], rule, 1);
            }
        }
    }
}

/// The runs of valid UTF-16LE in `data` from `from` on, with their offsets.
fn wide_runs(data: &[u8], from: usize) -> Vec<(usize, String)> {
    let units = data[from..]
        .as_chunks::<2>()
        .0
        .iter()
        .map(|&unit| u16::from_le_bytes(unit));
    let mut runs = Vec::new();
    let mut run = String::new();
    let mut length = 0;
    let mut start = from;
    let mut at = from;
    for decoded in char::decode_utf16(units).map(Result::ok).chain([None]) {
        at += 2 * decoded.map_or(1, char::len_utf16);
        match decoded {
            Some(character) => {
                run.push(character);
                length += 1;
            }
            None => {
                let ended = (std::mem::replace(&mut start, at), std::mem::take(&mut run));
                runs.extend((std::mem::take(&mut length) >= MIN_WIDE_RUN).then_some(ended));
            }
        }
    }
    runs
}

/// Fills `target` with the rule's text, cut or padded with stars, in characters of `width` bytes.
fn overwrite(target: &mut [u8], rule: &Rule, width: usize) {
    let text = match &rule.method {
        Method::Replace(text) => text.clone(),
        Method::Hash => hash(target),
        Method::Remove | Method::Mask | Method::Unknown => String::new(),
    };
    let (text, star): (Vec<u8>, &[u8]) = match width {
        1 => (text[..text.floor_char_boundary(target.len())].into(), b"*"),
        _ => (
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            b"*\0",
        ),
    };
    for (byte, new) in target
        .iter_mut()
        .zip(text.iter().chain(star.iter().cycle()))
    {
        *byte = *new;
    }
}
