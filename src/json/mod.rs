//! JSON that is validated and indexed once, read through the index, and edited by splicing.
//!
//! A [`Document`] is its source text plus a flat tape with one [`Node`] per value. An edit relinks
//! nodes and appends new text to a side buffer; the source is never changed. Writing copies every
//! untouched run of values in one piece.
//!
//! Invariant: a reader and the written output see the same values. So a member that is shadowed by
//! a later one of the same name, which a reader would miss, is not written either.

mod edit;
mod history;
mod id_set;
mod key_map;
mod list;
mod name;
mod outline;
mod parse;
mod parser;
mod read;
mod string;
mod tape;
#[cfg(test)]
mod tests;
mod twins;
mod write;

use std::borrow::Cow;

use self::tape::Tape;
pub(crate) use edit::NewValue;
pub(crate) use history::Watermark;
pub(crate) use id_set::IdSet;
pub(crate) use key_map::KeyMap;
pub(crate) use list::elements;
pub(crate) use name::Name;
pub(crate) use outline::Outline;
pub(crate) use parse::{Error, MAX_DEPTH, Problem};
pub(crate) use read::NodeRef;
pub(crate) use string::{digit_run, escape, plain_run, quote, unescape};
pub(crate) use twins::{Template, Twin, TwinMap, TwinSet};

/// The handle of a value. It stays valid through edits, and follows the value when that moves.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Id(u32);

impl Id {
    /// The top-level value of any document.
    pub const ROOT: Self = Self(0);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Null,
    Bool,
    Number,
    String,
    Array,
    Object,
}

impl Kind {
    /// Returns its bit in a set of kinds.
    #[inline(always)]
    pub const fn bit(self) -> u8 {
        1 << self as u8
    }
}

/// An indexed JSON text, with any edits made since.
#[derive(Debug, Clone)]
pub(crate) struct Document<'a> {
    source: Cow<'a, str>,
    /// The text of edits. Its offsets continue where those of `source` end.
    added: String,
    nodes: Tape,
    /// How many numbers have been given to twins.
    twins: u32,
    /// What copies of templates add to the written text.
    copied_bytes: usize,
}

/// The link to no node. The root is nobody's child or sibling, so its index is free for this.
const NONE: u32 = 0;

/// The string's text holds escapes.
const ESCAPED: u8 = 1;
/// The container's text is out of date; it must be written from its children.
const EDITED: u8 = 2;
/// The text of this member, key included, directly follows that of its previous sibling.
const FOLLOWS: u8 = 4;
/// The member's quoted key and its colon directly precede its value, so one copy writes all three.
const KEYED: u8 = 8;

#[derive(Debug, Clone, Copy)]
struct Node {
    text: Span,
    /// The decoded name, if the parent is an object.
    key: Span,
    parent: u32,
    first: u32,
    next: u32,
    /// The previous sibling; for a first child, the last.
    previous: u32,
    twin: Option<Twin>,
    key_hash: u16,
    kind: Kind,
    flags: u8,
}

#[derive(Debug, Clone, Copy, Default)]
struct Span {
    start: u32,
    end: u32,
}

impl Node {
    const DETACHED: Self = Self {
        text: Span { start: 0, end: 0 },
        key: Span { start: 0, end: 0 },
        parent: NONE,
        first: NONE,
        next: NONE,
        previous: NONE,
        twin: None,
        key_hash: 0,
        kind: Kind::Null,
        flags: 0,
    };
}

impl<'a> Document<'a> {
    fn new(source: &'a str, nodes: Tape) -> Self {
        Self {
            source: Cow::Borrowed(source),
            added: String::new(),
            nodes,
            twins: 0,
            copied_bytes: 0,
        }
    }

    /// Detaches the document from the text it was parsed from.
    pub fn into_owned(self) -> Document<'static> {
        Document {
            source: Cow::Owned(self.source.into_owned()),
            added: self.added,
            nodes: self.nodes,
            twins: self.twins,
            copied_bytes: self.copied_bytes,
        }
    }

    #[inline]
    fn node(&self, index: u32) -> &Node {
        &self.nodes[index as usize]
    }

    #[inline]
    fn node_mut(&mut self, index: u32) -> &mut Node {
        &mut self.nodes[index as usize]
    }

    #[inline(always)]
    fn text(&self, span: Span) -> &str {
        let start = span.start as usize;
        let end = span.end as usize;
        let split = self.source.len();
        let (text, base) = if start < split {
            (&*self.source, 0)
        } else {
            (&*self.added, split)
        };
        text.get(start - base..end - base).unwrap_or_default()
    }

    /// Works like [`Self::text`], but skips the checks for character boundaries.
    #[inline(always)]
    fn bytes(&self, span: Span) -> &[u8] {
        let start = span.start as usize;
        let end = span.end as usize;
        let split = self.source.len();
        let (text, base) = if start < split {
            (&*self.source, 0)
        } else {
            (&*self.added, split)
        };
        text.as_bytes()
            .get(start - base..end - base)
            .unwrap_or_default()
    }

    /// Returns the bytes of the source and of all edits.
    pub fn text_size(&self) -> usize {
        self.source.len() + self.added.len()
    }

    /// Returns the offset that the next added text will get.
    fn end(&self) -> u32 {
        (self.source.len() + self.added.len()) as u32
    }

    fn add_text(&mut self, text: &str) -> Span {
        let start = self.end();
        self.added.push_str(text);
        Span {
            start,
            end: self.end(),
        }
    }
}

/// Compares two keys. Short keys are compared by their first and last bytes, which overlap, because
/// a call to `memcmp` would cost more than the comparison itself.
#[inline(always)]
pub(crate) fn is_same_key(one: &[u8], other: &[u8]) -> bool {
    fn ends<const N: usize>(key: &[u8]) -> (Option<[u8; N]>, Option<[u8; N]>) {
        (key.first_chunk().copied(), key.last_chunk().copied())
    }
    if one.len() != other.len() {
        return false;
    }
    match one.len() {
        4..8 => ends::<4>(one) == ends(other),
        8..16 => ends::<8>(one) == ends(other),
        16..=32 => ends::<16>(one) == ends(other),
        _ => one == other,
    }
}

/// Hashes a key's length and its first and last four bytes, which tells most keys apart.
#[inline(always)]
pub(crate) fn hash_key(key: &[u8]) -> u16 {
    let ends = match (key.first_chunk::<4>(), key.last_chunk::<4>()) {
        (Some(&head), Some(&tail)) => {
            u64::from(u32::from_le_bytes(head)) << 32 | u64::from(u32::from_le_bytes(tail))
        }
        _ => match *key {
            [first, second, third] => u32::from_be_bytes([0, first, second, third]).into(),
            [first, second] => u16::from_be_bytes([first, second]).into(),
            [only] => only.into(),
            _ => 0,
        },
    };
    let mixed = ends ^ ((key.len() as u64) << 27);
    (mixed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as u16
}
