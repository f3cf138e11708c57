//! Validates a text and builds its tape, in one pass.

use super::parse::{Error, MAX_DEPTH, MAX_VALUES, Problem};
use super::string::{self, plain_run};
use super::twins::{self, RecentMembers};
use super::{Document, ESCAPED, FOLLOWS, KEYED, Kind, NONE, Node, Span, hash_key};

/// Up to this many members back, a repeated key is found by looking; beyond it, by sorting.
const FEW_MEMBERS: usize = 64;

/// An edit to one node that has to wait until the tape is complete.
pub(super) enum Repair {
    /// Some members of the object may have the same key.
    RepeatedKeys(u32),
    /// The number is `NaN`, infinite or beyond the range of a double.
    NotFinite(u32),
    /// The string holds a lone surrogate.
    Surrogate(u32),
    /// The member's key holds a lone surrogate.
    SurrogateInKey(u32),
}

pub(super) struct Parser<'p, 'a> {
    text: &'p str,
    /// The offset that the text has in the document.
    base: u32,
    /// The document's tape, which is taken out of it meanwhile.
    nodes: Vec<Node>,
    document: &'p mut Document<'a>,
    repairs: Vec<Repair>,
    recent: RecentMembers,
}

#[derive(Clone, Copy, PartialEq)]
enum Escapes {
    Valid,
    LoneSurrogate,
}

/// What is known of the keys of one object so far.
#[derive(Default)]
struct Keys {
    /// One bit for each value of a key hash's top ten bits. A clear bit rules out a repeated key.
    hashes: [u64; 16],
    may_repeat: bool,
}

pub(super) fn skip_space(bytes: &[u8], mut at: usize) -> usize {
    while let Some(b' ' | b'\n' | b'\r' | b'\t') = bytes.get(at) {
        at += 1;
    }
    at
}

/// Returns the first byte from `at` on that is no space, and its offset. At the end, it is 0.
#[inline(always)]
fn next_byte(bytes: &[u8], at: usize) -> (u8, usize) {
    #[cold]
    #[inline(never)]
    fn after_space(bytes: &[u8], at: usize) -> (u8, usize) {
        let at = skip_space(bytes, at);
        (bytes.get(at).copied().unwrap_or(0), at)
    }

    match bytes.get(at) {
        Some(&byte) if byte > b' ' => (byte, at),
        _ => after_space(bytes, at),
    }
}

impl<'p, 'a> Parser<'p, 'a> {
    /// Adds the first value of `text` to the end of the tape. Returns where it ends.
    pub fn run(
        document: &'p mut Document<'a>,
        text: &'p str,
        base: u32,
    ) -> Result<(usize, Vec<Repair>), Error> {
        let mut parser = Self {
            text,
            base,
            nodes: std::mem::take(&mut *document.nodes),
            document,
            repairs: Vec::new(),
            recent: RecentMembers::for_text(text),
        };
        let top = parser.nodes.len();
        let end = parser.value(text.as_bytes(), Node::DETACHED, 0, 0);
        if let Some(node) = parser.nodes.get_mut(top) {
            node.next = NONE;
        }
        *parser.document.nodes = parser.nodes;
        Ok((end?, parser.repairs))
    }

    #[cold]
    fn expected(&self, what: &'static str, offset: usize) -> Error {
        let problem = if offset < self.text.len() {
            Problem::Expected(what)
        } else {
            Problem::End
        };
        Error { problem, offset }
    }

    #[inline(always)]
    fn span(&self, start: usize, end: usize) -> Span {
        Span {
            start: self.base + start as u32,
            end: self.base + end as u32,
        }
    }

    #[inline(always)]
    fn next_index(&self) -> u32 {
        self.nodes.len() as u32
    }

    /// Reads the next value from `at` on into a new node, and returns where it ends.
    ///
    /// `place` holds the node's key and links. The node's `next` is set to the node after its
    /// descendants; [`Self::close`] clears that link for a container's last child.
    #[inline(always)]
    fn value(
        &mut self,
        bytes: &[u8],
        mut place: Node,
        at: usize,
        depth: usize,
    ) -> Result<usize, Error> {
        let (first, at) = next_byte(bytes, at);
        let index = self.next_index();
        if index as usize >= MAX_VALUES {
            return Err(Error {
                problem: Problem::TooLarge,
                offset: at,
            });
        }
        let mut end;
        if first == b'"' {
            place.kind = Kind::String;
            end = plain_run(bytes, at + 1) + 1;
            if bytes.get(end - 1) != Some(&b'"') {
                place.flags |= ESCAPED;
                end = self.escaped_value(index, end - 1)?;
            }
        } else if first == b'{' || first == b'[' {
            self.nodes.push(place);
            return self.container(index, first, at, depth + 1);
        } else {
            (place.kind, end) = self.literal(index, first, at)?;
        }
        place.text = self.span(at, end);
        place.next = index + 1;
        self.nodes.push(place);
        Ok(end)
    }

    /// Completes the node of a container, which is the last on the tape.
    #[inline(never)]
    fn container(
        &mut self,
        index: u32,
        bracket: u8,
        at: usize,
        depth: usize,
    ) -> Result<usize, Error> {
        if depth > MAX_DEPTH {
            return Err(Error {
                problem: Problem::TooDeep,
                offset: at,
            });
        }
        let (kind, end) = if bracket == b'{' {
            (Kind::Object, self.object(index, at, depth)?)
        } else {
            (Kind::Array, self.array(index, at, depth)?)
        };
        let text = self.span(at, end);
        let next = self.next_index();
        let node = &mut self.nodes[index as usize];
        node.kind = kind;
        node.text = text;
        node.next = next;
        Ok(end)
    }

    #[inline(never)]
    fn literal(&mut self, node: u32, first: u8, at: usize) -> Result<(Kind, usize), Error> {
        Ok(match first {
            b't' => (Kind::Bool, self.word("true", at)?),
            b'f' => (Kind::Bool, self.word("false", at)?),
            b'n' => (Kind::Null, self.word("null", at)?),
            _ => (Kind::Number, self.number(node, at)?),
        })
    }

    fn bytes(&self) -> &'p [u8] {
        self.text.as_bytes()
    }

    #[inline]
    fn word(&self, word: &'static str, at: usize) -> Result<usize, Error> {
        let rest = &self.bytes()[at..];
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

    #[inline(always)]
    fn digits(&self, at: usize) -> Result<usize, Error> {
        match string::digit_run(self.bytes(), at) {
            end if end == at => Err(self.expected("a value", at)),
            end => Ok(end),
        }
    }

    fn number(&mut self, node: u32, start: usize) -> Result<usize, Error> {
        let mut at = start + usize::from(self.bytes().get(start) == Some(&b'-'));
        at = match self.bytes().get(at) {
            Some(b'0') => at + 1,
            Some(first @ (b'N' | b'I')) => {
                self.repairs.push(Repair::NotFinite(node));
                return self.word(if *first == b'N' { "NaN" } else { "Infinity" }, at);
            }
            _ => self.digits(at)?,
        };
        if self.bytes().get(at) == Some(&b'.') {
            at = self.digits(at + 1)?;
        }
        let has_exponent = matches!(self.bytes().get(at), Some(b'e' | b'E'));
        if has_exponent {
            let has_sign = matches!(self.bytes().get(at + 1), Some(b'+' | b'-'));
            at = self.digits(at + 1 + usize::from(has_sign))?;
        }
        let may_overflow = has_exponent || at - start > f64::MAX_10_EXP as usize;
        if may_overflow && !self.text[start..at].parse().is_ok_and(f64::is_finite) {
            self.repairs.push(Repair::NotFinite(node));
        }
        Ok(at)
    }

    /// Reads the rest of a string value from its first escape on, and returns where it ends.
    #[inline(never)]
    fn escaped_value(&mut self, node: u32, at: usize) -> Result<usize, Error> {
        let (end, escapes) = self.escaped_string(at)?;
        if escapes == Escapes::LoneSurrogate {
            self.repairs.push(Repair::Surrogate(node));
        }
        Ok(end)
    }

    /// Reads a key whose first escape is at `at`. Returns the decoded key, its hash, and where it ends.
    #[cold]
    fn escaped_key(&mut self, start: usize, at: usize) -> Result<(Span, u16, usize), Error> {
        let (end, escapes) = self.escaped_string(at)?;
        if escapes == Escapes::LoneSurrogate {
            self.repairs.push(Repair::SurrogateInKey(self.next_index()));
        }
        let key = string::unescape(&self.text[start..end - 1]);
        Ok((self.document.add_text(&key), hash_key(key.as_bytes()), end))
    }

    fn escaped_string(&self, mut at: usize) -> Result<(usize, Escapes), Error> {
        let mut escapes = Escapes::Valid;
        loop {
            match self.bytes().get(at) {
                Some(b'"') => return Ok((at + 1, escapes)),
                Some(b'\\') => {
                    let Some((character, length)) = string::escape(&self.bytes()[at..]) else {
                        let is_cut =
                            self.bytes().len() - at < 6 && !self.bytes()[at..].contains(&b'"');
                        let offset = if is_cut { self.bytes().len() } else { at };
                        return Err(self.expected("a valid escape", offset));
                    };
                    if character.is_none() {
                        escapes = Escapes::LoneSurrogate;
                    }
                    at = plain_run(self.bytes(), at + length);
                }
                _ => return Err(self.expected("a control character to be escaped", at)),
            }
        }
    }

    /// Links a container that is not empty to its first and last children.
    #[inline(always)]
    fn close(&mut self, parent: u32, last: u32) {
        self.nodes[parent as usize].first = parent + 1;
        self.nodes[parent as usize + 1].previous = last;
        self.nodes[last as usize].next = NONE;
    }

    #[inline(never)]
    fn array(&mut self, node: u32, bracket: usize, depth: usize) -> Result<usize, Error> {
        let bytes = self.bytes();
        let (mut byte, mut at) = next_byte(bytes, bracket + 1);
        if byte == b']' {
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
            let end = self.value(bytes, place, at, depth)?;
            (byte, at) = next_byte(bytes, end);
            match byte {
                b',' => at += 1,
                b']' => break,
                _ => return Err(self.expected("`,` or `]`", at)),
            }
        }
        self.close(node, last);
        Ok(at + 1)
    }

    #[inline(always)]
    fn object(&mut self, node: u32, brace: usize, depth: usize) -> Result<usize, Error> {
        let bytes = self.bytes();
        let (mut byte, mut at) = next_byte(bytes, brace + 1);
        if byte == b'}' {
            return Ok(at + 1);
        }
        let mut last = NONE;
        let mut keys = Keys::default();
        loop {
            if byte != b'"' {
                return Err(self.expected("a quoted key", at));
            }
            let place = Node {
                parent: node,
                previous: last,
                flags: FOLLOWS,
                ..Node::DETACHED
            };
            let end;
            (last, end) = self.member(bytes, place, at + 1, depth, &mut keys)?;
            (byte, at) = next_byte(bytes, end);
            match byte {
                b',' => (byte, at) = next_byte(bytes, at + 1),
                b'}' => break,
                _ => return Err(self.expected("`,` or `}`", at)),
            }
        }
        self.close(node, last);
        if keys.may_repeat {
            self.repairs.push(Repair::RepeatedKeys(node));
        }
        Ok(at + 1)
    }

    /// Reads the member whose key begins at `start`, and perhaps some more. Returns the last of
    /// them, and where it ends.
    #[inline(always)]
    fn member(
        &mut self,
        bytes: &[u8],
        mut place: Node,
        start: usize,
        depth: usize,
        keys: &mut Keys,
    ) -> Result<(u32, usize), Error> {
        let index = self.next_index();
        let stop = plain_run(bytes, start);
        let mut at = stop + 2;
        let mut may_have_twin = false;
        if let Some([key @ .., b'"', b':', first]) = bytes.get(start..at + 1) {
            place.key = self.span(start, stop);
            place.key_hash = hash_key(key);
            place.flags |= KEYED;
            may_have_twin = *first == b'{';
        } else {
            (place.key, place.key_hash, at) = self.unusual_key(start, stop)?;
        }
        self.note_key(keys, place.key, place.key_hash, place.previous);

        if may_have_twin && (index as usize) < MAX_VALUES {
            self.nodes.push(place);
            return self.object_member(index, at, depth + 1, keys);
        }
        Ok((index, self.value(bytes, place, at, depth)?))
    }

    /// Reads a key that has escapes, or no colon right after it. Returns the decoded key, its hash,
    /// and the offset after the colon.
    #[inline(never)]
    fn unusual_key(&mut self, start: usize, stop: usize) -> Result<(Span, u16, usize), Error> {
        let bytes = self.bytes();
        let (key, hash, end) = if bytes.get(stop) == Some(&b'"') {
            (
                self.span(start, stop),
                hash_key(&bytes[start..stop]),
                stop + 1,
            )
        } else {
            self.escaped_key(start, stop)?
        };
        match next_byte(bytes, end) {
            (b':', colon) => Ok((key, hash, colon + 1)),
            (_, at) => Err(self.expected("`:`", at)),
        }
    }

    #[inline(always)]
    fn note_key(&self, keys: &mut Keys, key: Span, hash: u16, previous: u32) {
        let word = &mut keys.hashes[usize::from(hash >> 12)];
        let bit = 1 << (hash >> 6 & 63);
        if *word & bit != 0 {
            keys.may_repeat = keys.may_repeat || self.may_be_among(key, hash, previous);
        }
        *word |= bit;
    }

    /// Returns whether the member `previous`, or one before it, may have this key.
    #[inline(never)]
    fn may_be_among(&self, key: Span, hash: u16, mut previous: u32) -> bool {
        for _ in 0..FEW_MEMBERS {
            if previous == NONE {
                return false;
            }
            let member = &self.nodes[previous as usize];
            if member.key_hash == hash
                && self.document.bytes(member.key) == self.document.bytes(key)
            {
                return true;
            }
            previous = member.previous;
        }
        true
    }

    /// Completes the last node on the tape, a member whose value is the object at `at`. If it has a
    /// twin, it is copied from that, and so are the members that follow both alike.
    #[inline(never)]
    fn object_member(
        &mut self,
        index: u32,
        at: usize,
        depth: usize,
        keys: &mut Keys,
    ) -> Result<(u32, usize), Error> {
        // A copy may hold an empty container, and may not take the tape past its limit.
        if depth < MAX_DEPTH
            && self.nodes.len() + twins::MAX_RUN_NODES <= MAX_VALUES
            && let Some(last) =
                self.recent
                    .copy_run(&mut self.nodes, self.text.as_bytes(), self.base)
        {
            let mut member = index;
            while member != last {
                let previous = member;
                member = self.nodes[member as usize].next;
                let Node { key, key_hash, .. } = self.nodes[member as usize];
                self.note_key(keys, key, key_hash, previous);
            }
            return Ok((
                last,
                (self.nodes[last as usize].text.end - self.base) as usize,
            ));
        }

        // A copy would lack the repairs, and its decoded keys would not lie further on.
        let before = (self.repairs.len(), self.document.added.len());
        let end = self.container(index, b'{', at, depth)?;
        if before == (self.repairs.len(), self.document.added.len()) {
            self.recent
                .remember(&mut self.nodes, index, &mut self.document.twins);
        }
        Ok((index, end))
    }
}
