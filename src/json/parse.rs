//! Validates a text and builds its tape, in one pass.

use std::borrow::Cow;

use super::string::{self, plain_run};
use super::{Document, ESCAPED, FOLLOWS, Id, Kind, NONE, NewValue, Node, Span, hash_key};

/// The deepest nesting that Sentry reads.
pub(crate) const MAX_DEPTH: usize = 127;
/// This limit keeps the tape within 36 MiB.
const MAX_VALUES: usize = 1 << 20;
/// This limit leaves three quarters of the 32-bit offsets for the text of edits.
const MAX_BYTES: usize = 1 << 30;
/// Up to this many members, a repeated key is found by looking back; beyond it, by sorting.
const FEW_MEMBERS: usize = 64;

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
        let (document, end) = Self::index(text, stand_in)?;
        let offset = skip_space(bytes, end);
        if offset != bytes.len() {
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
        let nodes = Vec::with_capacity((text.len() / 12 + 16).min(1 << 14));
        let mut document = Self {
            source: Cow::Borrowed(text),
            added: String::new(),
            nodes,
        };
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
        let mut parser = Parser {
            bytes: text.as_bytes(),
            text,
            base,
            document: self,
            repairs: Vec::new(),
        };
        let top = parser.next_index();
        let end = parser.value(Node::DETACHED, skip_space(text.as_bytes(), 0), 0)?;
        let repairs = parser.repairs;
        self.node_mut(top).next = NONE;
        for repair in repairs {
            self.apply_repair(repair, stand_in);
        }
        Ok(end)
    }

    fn apply_repair(&mut self, repair: Repair, stand_in: NewValue<'_>) {
        match repair {
            Repair::Shadowed(node) => self.remove(Id(node)),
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
}

/// An edit to one node that has to wait until the tape is complete.
enum Repair {
    /// A later member of the same object has the same key.
    Shadowed(u32),
    /// The number is `NaN`, infinite or beyond the range of a double.
    NotFinite(u32),
    /// The string holds a lone surrogate.
    Surrogate(u32),
    /// The member's key holds a lone surrogate.
    SurrogateInKey(u32),
}

struct Parser<'p, 'a> {
    text: &'p str,
    bytes: &'p [u8],
    base: u32,
    document: &'p mut Document<'a>,
    repairs: Vec<Repair>,
}

#[derive(Clone, Copy, PartialEq)]
enum Escapes {
    None,
    Valid,
    LoneSurrogate,
}

#[inline(always)]
fn skip_space(bytes: &[u8], mut at: usize) -> usize {
    if bytes.get(at).is_some_and(|&byte| byte > b' ') {
        return at;
    }
    while let Some(b' ' | b'\n' | b'\r' | b'\t') = bytes.get(at) {
        at += 1;
    }
    at
}

impl Parser<'_, '_> {
    #[cold]
    fn expected(&self, what: &'static str, offset: usize) -> Error {
        let problem = if offset < self.bytes.len() {
            Problem::Expected(what)
        } else {
            Problem::End
        };
        Error { problem, offset }
    }

    #[inline]
    fn span(&self, start: usize, end: usize) -> Span {
        Span {
            start: self.base + start as u32,
            end: self.base + end as u32,
        }
    }

    /// Reads the value at `at` into a new node, and returns where it ends.
    ///
    /// `place` holds the node's key and links. The node's `next` is set to the node after its
    /// descendants; [`Self::close`] clears that link for a container's last child.
    #[inline(always)]
    fn value(&mut self, mut place: Node, at: usize, depth: usize) -> Result<usize, Error> {
        let index = self.next_index();
        if index as usize >= MAX_VALUES {
            return Err(Error {
                problem: Problem::TooLarge,
                offset: at,
            });
        }
        let (kind, end) = match self.bytes.get(at) {
            Some(b'"') => {
                let (end, escapes) = self.string(at)?;
                if escapes != Escapes::None {
                    place.flags |= ESCAPED;
                    if escapes == Escapes::LoneSurrogate {
                        self.repairs.push(Repair::Surrogate(index));
                    }
                }
                (Kind::String, end)
            }
            Some(&bracket @ (b'{' | b'[')) => {
                let kind = if bracket == b'{' {
                    Kind::Object
                } else {
                    Kind::Array
                };
                self.document.nodes.push(Node { kind, ..place });
                let end = if bracket == b'{' {
                    self.object(index, at, depth + 1)?
                } else {
                    self.array(index, at, depth + 1)?
                };
                let text = self.span(at, end);
                let next = self.next_index();
                let node = self.document.node_mut(index);
                node.text = text;
                node.next = next;
                return Ok(end);
            }
            Some(b't') => (Kind::Bool, self.word("true", at)?),
            Some(b'f') => (Kind::Bool, self.word("false", at)?),
            Some(b'n') => (Kind::Null, self.word("null", at)?),
            _ => (Kind::Number, self.number(index, at)?),
        };
        self.document.nodes.push(Node {
            kind,
            text: self.span(at, end),
            next: index + 1,
            ..place
        });
        Ok(end)
    }

    #[inline(always)]
    fn next_index(&self) -> u32 {
        self.document.nodes.len() as u32
    }

    #[inline]
    fn word(&self, word: &'static str, at: usize) -> Result<usize, Error> {
        let rest = &self.bytes[at..];
        if rest.starts_with(word.as_bytes()) {
            return Ok(at + word.len());
        }
        let agreeing = rest
            .iter()
            .zip(word.bytes())
            .take_while(|&(&a, b)| a == b)
            .count();
        Err(self.expected("a value", at + agreeing))
    }

    fn digits(&self, at: usize) -> Result<usize, Error> {
        let rest = self.bytes[at..].iter();
        match rest.take_while(|byte| byte.is_ascii_digit()).count() {
            0 => Err(self.expected("a value", at)),
            count => Ok(at + count),
        }
    }

    fn number(&mut self, node: u32, start: usize) -> Result<usize, Error> {
        let mut at = start + usize::from(self.bytes.get(start) == Some(&b'-'));
        at = match self.bytes.get(at) {
            Some(b'0') => at + 1,
            Some(first @ (b'N' | b'I')) => {
                self.repairs.push(Repair::NotFinite(node));
                return self.word(if *first == b'N' { "NaN" } else { "Infinity" }, at);
            }
            _ => self.digits(at)?,
        };
        if self.bytes.get(at) == Some(&b'.') {
            at = self.digits(at + 1)?;
        }
        let has_exponent = matches!(self.bytes.get(at), Some(b'e' | b'E'));
        if has_exponent {
            let has_sign = matches!(self.bytes.get(at + 1), Some(b'+' | b'-'));
            at = self.digits(at + 1 + usize::from(has_sign))?;
        }
        let may_overflow = has_exponent || at - start > f64::MAX_10_EXP as usize;
        if may_overflow && !self.text[start..at].parse().is_ok_and(f64::is_finite) {
            self.repairs.push(Repair::NotFinite(node));
        }
        Ok(at)
    }

    #[inline(always)]
    fn string(&self, quote: usize) -> Result<(usize, Escapes), Error> {
        let at = plain_run(self.bytes, quote + 1);
        if self.bytes.get(at) == Some(&b'"') {
            Ok((at + 1, Escapes::None))
        } else {
            self.escaped_string(at)
        }
    }

    fn escaped_string(&self, mut at: usize) -> Result<(usize, Escapes), Error> {
        let mut escapes = Escapes::Valid;
        loop {
            match self.bytes.get(at) {
                Some(b'"') => return Ok((at + 1, escapes)),
                Some(b'\\') => {
                    let Some((character, length)) = string::escape(&self.bytes[at..]) else {
                        let is_cut = self.bytes.len() - at < 6 && !self.bytes[at..].contains(&b'"');
                        let offset = if is_cut { self.bytes.len() } else { at };
                        return Err(self.expected("a valid escape", offset));
                    };
                    if character.is_none() {
                        escapes = Escapes::LoneSurrogate;
                    }
                    at = plain_run(self.bytes, at + length);
                }
                _ => return Err(self.expected("a control character to be escaped", at)),
            }
        }
    }

    /// Steps into a container, and returns the offset of its first content.
    fn open(&self, bracket: usize, depth: usize) -> Result<usize, Error> {
        if depth > MAX_DEPTH {
            return Err(Error {
                problem: Problem::TooDeep,
                offset: bracket,
            });
        }
        Ok(skip_space(self.bytes, bracket + 1))
    }

    /// Links a container that is not empty to its first and last children.
    fn close(&mut self, parent: u32, last: u32) {
        self.document.node_mut(parent).first = parent + 1;
        self.document.node_mut(parent + 1).previous = last;
        self.document.node_mut(last).next = NONE;
    }

    fn array(&mut self, node: u32, bracket: usize, depth: usize) -> Result<usize, Error> {
        let mut at = self.open(bracket, depth)?;
        if self.bytes.get(at) == Some(&b']') {
            return Ok(at + 1);
        }
        let mut last = NONE;
        loop {
            let place = Node {
                parent: node,
                previous: last,
                flags: FOLLOWS,
                ..Node::DETACHED
            };
            last = self.next_index();
            let value_end = self.value(place, at, depth)?;
            at = skip_space(self.bytes, value_end);
            match self.bytes.get(at) {
                Some(b',') => at = skip_space(self.bytes, at + 1),
                Some(b']') => break,
                _ => return Err(self.expected("`,` or `]`", at)),
            }
        }
        self.close(node, last);
        Ok(at + 1)
    }

    fn object(&mut self, node: u32, brace: usize, depth: usize) -> Result<usize, Error> {
        let mut at = self.open(brace, depth)?;
        if self.bytes.get(at) == Some(&b'}') {
            return Ok(at + 1);
        }
        let mut last = NONE;
        let mut members = 0;
        // One bit for each value of a key hash's top byte. A clear bit rules out a repeated key.
        let mut seen = [0u64; 4];
        let mut may_repeat = false;
        loop {
            if self.bytes.get(at) != Some(&b'"') {
                return Err(self.expected("a quoted key", at));
            }
            let (end, escapes) = self.string(at)?;
            let (key, hash) = self.key(at + 1, end - 1, escapes);
            let place = Node {
                parent: node,
                previous: last,
                key,
                key_hash: hash,
                flags: FOLLOWS,
                ..Node::DETACHED
            };
            last = self.next_index();
            if escapes == Escapes::LoneSurrogate {
                self.repairs.push(Repair::SurrogateInKey(last));
            }

            let word = &mut seen[usize::from(hash >> 14)];
            let bit = 1 << (hash >> 8 & 63);
            if *word & bit != 0 && !may_repeat {
                may_repeat = members > FEW_MEMBERS || self.hash_is_among(hash, place.previous);
            }
            *word |= bit;
            members += 1;

            at = skip_space(self.bytes, end);
            if self.bytes.get(at) != Some(&b':') {
                return Err(self.expected("`:`", at));
            }
            at = skip_space(self.bytes, at + 1);
            let value_end = self.value(place, at, depth)?;
            at = skip_space(self.bytes, value_end);
            match self.bytes.get(at) {
                Some(b',') => at = skip_space(self.bytes, at + 1),
                Some(b'}') => break,
                _ => return Err(self.expected("`,` or `}`", at)),
            }
        }
        self.close(node, last);
        if may_repeat {
            self.find_shadowed(node, members);
        }
        Ok(at + 1)
    }

    /// Returns the span and the hash of the decoded key between `start` and `end`.
    #[inline(always)]
    fn key(&mut self, start: usize, end: usize, escapes: Escapes) -> (Span, u16) {
        match escapes {
            Escapes::None => (self.span(start, end), hash_key(&self.bytes[start..end])),
            Escapes::Valid | Escapes::LoneSurrogate => self.decode_key(start, end),
        }
    }

    #[cold]
    fn decode_key(&mut self, start: usize, end: usize) -> (Span, u16) {
        let key = string::unescape(&self.text[start..end]);
        (self.document.add_text(&key), hash_key(key.as_bytes()))
    }

    /// Returns whether the member `previous`, or one before it, has a key with this hash.
    fn hash_is_among(&self, key_hash: u16, mut previous: u32) -> bool {
        while previous != NONE && self.document.node(previous).key_hash != key_hash {
            previous = self.document.node(previous).previous;
        }
        previous != NONE
    }

    /// Schedules the removal of every member whose key appears again later in `object`.
    fn find_shadowed(&mut self, object: u32, count: usize) {
        let document = &*self.document;
        let key = |member: u32| document.text(document.node(member).key);
        // Each entry packs the key's hash above the node's index, so that sorting is cheap.
        let mut members = Vec::with_capacity(count);
        for member in document.value(Id(object)).children() {
            members.push(u64::from(member.key_hash()) << 32 | u64::from(member.id().0));
        }
        members.sort_unstable();
        for same_hash in members.chunk_by_mut(|a, b| a >> 32 == b >> 32) {
            if same_hash.len() < 2 {
                continue;
            }
            // The sort is stable, so members with equal keys stay in the order of the text.
            same_hash.sort_by_key(|&member| key(member as u32));
            for pair in same_hash.windows(2) {
                let earlier = pair[0] as u32;
                let later = pair[1] as u32;
                if key(earlier) == key(later) {
                    self.repairs.push(Repair::Shadowed(earlier));
                }
            }
        }
    }
}
