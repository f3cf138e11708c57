//! Turns a text into a document, and repairs the faults of real SDKs.

use std::borrow::Cow;

use super::parser::{Parser, Repair, skip_space};
use super::tape::Tape;
use super::{Document, Id, NewValue};

/// The deepest nesting that Sentry reads.
pub(crate) const MAX_DEPTH: usize = 127;
/// This limit keeps the tape within 40 MiB.
pub(super) const MAX_VALUES: usize = 1 << 20;
/// This limit leaves three quarters of the 32-bit offsets for the text of edits.
const MAX_BYTES: usize = 1 << 30;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{problem} at byte {offset}")]
pub(crate) struct Error {
    pub problem: Problem,
    pub offset: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("text is not UTF-8")]
    Encoding,
    #[error("unexpected end of JSON")]
    End,
    #[error("expected {0}")]
    Expected(&'static str),
    #[error("JSON is nested deeper than {MAX_DEPTH} levels")]
    TooDeep,
    #[error("JSON has more than {MAX_VALUES} values or {MAX_BYTES} bytes")]
    TooLarge,
}

impl<'a> Document<'a> {
    /// Indexes `bytes`, which must hold exactly one value.
    ///
    /// Two faults of real SDKs are repaired: a lone surrogate becomes U+FFFD, and `NaN`,
    /// `Infinity` or a number beyond the range of a double becomes `null`.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        Self::parse_replacing_non_finite(bytes, NewValue::Null)
    }

    /// Works like [`Self::parse`], but replaces numbers that are not finite with `stand_in`.
    pub fn parse_replacing_non_finite(
        bytes: &'a [u8],
        stand_in: NewValue<'_>,
    ) -> Result<Self, Error> {
        let text = simdutf8::compat::from_utf8(bytes).map_err(|error| Error {
            problem: Problem::Encoding,
            offset: error.valid_up_to(),
        })?;
        Self::index_whole(text, stand_in)
    }

    /// Works like [`Self::parse`], for what is known to be text.
    pub fn parse_text(text: &'a str) -> Result<Self, Error> {
        Self::index_whole(text, NewValue::Null)
    }

    fn index_whole(text: &'a str, stand_in: NewValue<'_>) -> Result<Self, Error> {
        let (document, end) = Self::index(text, stand_in)?;
        let offset = skip_space(text.as_bytes(), end);
        if offset != text.len() {
            return Err(Error {
                problem: Problem::Expected("the end of the text"),
                offset,
            });
        }
        Ok(document)
    }

    /// Indexes the first value of `bytes` and returns where it ends. Anything may follow it.
    pub fn parse_prefix(bytes: &'a [u8]) -> Result<(Self, usize), Error> {
        // A value usually ends with its line, so try that before validating all that follows.
        let mut limit = memchr::memchr(b'\n', bytes).unwrap_or(bytes.len());
        loop {
            let head = &bytes[..limit];
            let text = simdutf8::basic::from_utf8(head)
                .unwrap_or_else(|_| head.utf8_chunks().next().map_or("", |chunk| chunk.valid()));
            match Self::index(text, NewValue::Null) {
                Err(error) if error.problem == Problem::End && limit < bytes.len() => {
                    limit = bytes.len().min(limit * 2 + 256);
                }
                // The text ended early only because it was cut at invalid UTF-8.
                Err(error) if error.problem == Problem::End && text.len() < limit => {
                    return Err(Error {
                        problem: Problem::Encoding,
                        ..error
                    });
                }
                Ok((mut document, end)) if document.added.is_empty() => {
                    document.source = Cow::Borrowed(&text[..end]);
                    return Ok((document, end));
                }
                // Offsets into added text depend on the source's length, so index again.
                Ok((_, end)) => return Self::index(&text[..end], NewValue::Null),
                Err(error) => return Err(error),
            }
        }
    }

    fn index(text: &'a str, stand_in: NewValue<'_>) -> Result<(Self, usize), Error> {
        if text.len() > MAX_BYTES {
            return Err(Error {
                problem: Problem::TooLarge,
                offset: MAX_BYTES,
            });
        }
        let mut document = Self::new(text, Tape::for_text(text));
        let end = document.index_value(text, 0, stand_in)?;
        Ok((document, end))
    }

    /// Adds the first value of `text`, whose own offset is `base`, to the end of the tape.
    pub(super) fn index_value(
        &mut self,
        text: &str,
        base: u32,
        stand_in: NewValue<'_>,
    ) -> Result<usize, Error> {
        let (end, repairs) = Parser::run(self, text, base)?;
        for repair in repairs {
            self.apply_repair(repair, stand_in);
        }
        Ok(end)
    }

    fn apply_repair(&mut self, repair: Repair, stand_in: NewValue<'_>) {
        match repair {
            Repair::RepeatedKeys(object) => self.remove_shadowed(Id(object)),
            Repair::NotFinite(node) => self.replace(Id(node), stand_in),
            Repair::Surrogate(node) => {
                let decoded = self.value(Id(node)).as_str().unwrap_or_default();
                let repaired = decoded.into_owned();
                self.replace(Id(node), NewValue::Str(&repaired));
            }
            Repair::SurrogateInKey(node) => {
                let key = self.text(self.node(node).key).to_owned();
                self.rename(Id(node), &key);
            }
        }
    }

    /// Removes every member whose key appears again later in `object`.
    fn remove_shadowed(&mut self, object: Id) {
        let key = |member: u64| self.value(Id(member as u32)).key();
        // Each entry packs the key's hash above the node's index, so that sorting is cheap.
        let mut members: Vec<_> = (self.value(object).children())
            .map(|member| u64::from(member.key_hash()) << 32 | u64::from(member.id().0))
            .collect();
        members.sort_unstable();

        let mut shadowed = Vec::new();
        for same_hash in members.chunk_by_mut(|a, b| a >> 32 == b >> 32) {
            // The sort is stable, so members with equal keys stay in the order of the text.
            same_hash.sort_by_key(|&member| key(member));
            for &[earlier, later] in same_hash.array_windows() {
                if key(earlier) == key(later) {
                    shadowed.push(Id(earlier as u32));
                }
            }
        }
        for member in shadowed {
            self.remove(member);
        }
    }
}
