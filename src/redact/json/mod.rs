//! Searches every key, string and long number of a JSON text, and rewrites only those that match.

mod attributes;
mod context;
mod tokens;

use std::borrow::Cow;
use std::ops::Range;

use foldhash::HashMap;

use self::attributes::{Attribute, KnownAttributes, Place};
use self::context::Context;
use self::tokens::{Bracket, Token, Tokens};
use super::detect::{Hints, Match};
use super::names;
use super::{Detector, Findings, MAX_NESTED_JSON, NotText, Search};
use crate::json::quote;

/// Each open container takes some memory, so a text that nests deeper counts as unreadable.
const MAX_DEPTH: usize = 10_000;
/// A path is noted and compared with exceptions to this depth.
const MAX_PATH_KEYS: usize = 32;
/// A shorter number is too often a size or an id to be taken for a card.
const MIN_CARD_DIGITS: usize = 13;

#[derive(Default)]
struct KeyCounts(HashMap<String, usize>);

/// A container that is open.
struct Frame<'t> {
    bracket: Bracket,
    own: Context,
    /// The key of the member that is being read, and the context of its value.
    key: Option<Cow<'t, str>>,
    member: Context,
    /// How many elements an array has had so far.
    count: usize,
    /// A string that may name the value after it: the first of a pair, or that under `name` or `key`.
    label: Option<Cow<'t, str>>,
    /// How often each replaced key has been written into this object.
    replaced_keys: Option<Box<KeyCounts>>,
    /// Its members are attributes at the place of the known ones.
    has_attributes: bool,
}

/// An attribute that is being searched for the first time.
struct NewAttribute {
    start: usize,
    /// Where it begins in the output, if anything in it is replaced.
    output_start: usize,
    /// What was found before it. That is set aside, so that its own findings can be told apart.
    earlier_findings: Findings,
}

struct Rewriter<'r, 's, 't> {
    search: &'r mut Search<'s>,
    text: &'t str,
    /// The path of the string that holds this text, if one does.
    outer_path: &'t [Cow<'t, str>],
    nesting: usize,
    frames: Vec<Frame<'t>>,
    output: String,
    /// The text up to here is in `output`.
    copied: usize,
    /// Whether the text already has a key that a replaced one could equal. It is found out once.
    has_replaced_keys: Option<bool>,
    known_attributes: Option<KnownAttributes<'t>>,
    new_attribute: Option<NewAttribute>,
}

impl Search<'_> {
    /// Redacts a JSON text, or several that follow each other.
    pub fn json(&mut self, text: &str) -> Result<Option<String>, NotText> {
        self.json_below(text, &[])
    }

    /// Works like [`Self::json`] for a text that stands under the keys of `path`.
    pub fn json_below(
        &mut self,
        text: &str,
        path: &[Cow<'_, str>],
    ) -> Result<Option<String>, NotText> {
        self.rewrite(text, path, 0)
    }

    /// Findings count only if all of the text turns out to be JSON.
    fn rewrite(
        &mut self,
        text: &str,
        outer_path: &[Cow<'_, str>],
        nesting: usize,
    ) -> Result<Option<String>, NotText> {
        let mut findings = Findings::default();
        let search = &mut self.redactor.search(self.item_type, &mut findings);
        let rewriter = Rewriter {
            search,
            text,
            outer_path,
            nesting,
            frames: Vec::with_capacity(12),
            output: String::new(),
            copied: 0,
            has_replaced_keys: None,
            known_attributes: None,
            new_attribute: None,
        };
        let redacted = rewriter.run()?;
        self.findings.merge(findings);
        Ok(redacted)
    }
}

/// Returns whether a text may be a JSON container. What a scrubber has left is none.
#[inline(always)]
fn is_bracketed(text: &str) -> bool {
    let trimmed = text.as_bytes().trim_ascii();
    matches!(trimmed, [b'{', .., b'}'] | [b'[', .., b']']) && text != "[Filtered]"
}

impl<'t> Rewriter<'_, '_, 't> {
    fn run(mut self) -> Result<Option<String>, NotText> {
        let mut tokens = Tokens::new(self.text);
        loop {
            let (token, range) = tokens.next().ok_or(NotText)?;
            match token {
                Token::Open(bracket) => self.open(bracket)?,
                Token::Close(bracket) => self.close(bracket, range.end)?,
                Token::Key(key) if self.is_among_attributes() && tokens.is_at_object() => {
                    match self.repeat_attribute(&key, range.start) {
                        Some(end) => tokens.skip_to(end),
                        None => self.begin_attribute(key, range)?,
                    }
                }
                Token::Key(key) => self.key(key, range)?,
                Token::Text(text) => self.string(text, range),
                Token::Number(digits) => self.number(digits, range),
                Token::Word => _ = self.begin_value(),
                Token::End if self.frames.is_empty() => break,
                Token::End => return Err(NotText),
            }
        }
        if let Some(known) = self.known_attributes {
            known.count_into(self.search.findings);
        }
        if self.copied == 0 {
            return Ok(None);
        }
        self.output.push_str(&self.text[self.copied..]);
        Ok(Some(self.output))
    }

    fn write(&mut self, range: Range<usize>, json: &str) {
        if self.output.capacity() == 0 {
            self.output.reserve(self.text.len() + self.text.len() / 16);
        }
        self.output.push_str(&self.text[self.copied..range.start]);
        self.output.push_str(json);
        self.copied = range.end;
    }

    fn write_string(&mut self, range: Range<usize>, text: &str) {
        self.write(range, "");
        quote(text, &mut self.output);
    }

    fn path(&self) -> Vec<Cow<'t, str>> {
        let mut path = Vec::with_capacity(8);
        path.extend(self.outer_path.iter().map(|key| Cow::from(&**key)));
        for frame in self.frames.iter().take(2 * MAX_PATH_KEYS) {
            let name = match frame.bracket {
                Bracket::Object => &frame.key,
                Bracket::Array if frame.count == 2 && frame.member.secret.is_some() => &frame.label,
                Bracket::Array => continue,
            };
            if let Some(name) = name {
                path.push(name.clone());
            }
        }
        path.truncate(MAX_PATH_KEYS);
        path
    }

    /// Notes the matches at the current place, and returns whether they are to be replaced.
    #[inline(always)]
    fn note(&mut self, matches: &[Match]) -> bool {
        !matches.is_empty() && self.search.note(matches, &self.path())
    }

    /// Returns the context of the value that begins now.
    #[inline]
    fn begin_value(&mut self) -> Context {
        let Some(frame) = self.frames.last_mut() else {
            return Context::default();
        };
        if frame.bracket == Bracket::Array {
            frame.count += 1;
            frame.member = frame.own;
            // Headers, cookies, tags and queries come as pairs of name and value.
            if frame.count == 2
                && let Some(name) = &frame.label
                && !name.contains(' ')
                && !frame.own.hints.is_code
            {
                let named = frame.own.below(name);
                frame.member.secret = frame.own.secret.or(named.secret);
                frame.member.hints.is_cookie |= named.hints.is_cookie;
                frame.member.hints.is_version |= named.hints.is_version;
            }
        }
        frame.member
    }

    fn open(&mut self, bracket: Bracket) -> Result<(), NotText> {
        if self.frames.len() == MAX_DEPTH {
            return Err(NotText);
        }
        let own = self.begin_value();
        let has_attributes = bracket == Bracket::Object && self.opens_attributes(own);
        self.frames.push(Frame {
            has_attributes,
            bracket,
            own,
            key: None,
            member: own,
            count: 0,
            label: None,
            replaced_keys: None,
        });
        Ok(())
    }

    fn close(&mut self, bracket: Bracket, end: usize) -> Result<(), NotText> {
        self.frames
            .pop_if(|frame| frame.bracket == bracket)
            .ok_or(NotText)?;
        if self.is_among_attributes() {
            self.end_attribute(end);
        }
        Ok(())
    }

    /// Returns whether the object that opens now holds attributes, at the first place that had any.
    fn opens_attributes(&mut self, context: Context) -> bool {
        let key = self.frames.last().and_then(|frame| frame.key.as_deref());
        if key != Some("attributes") || !self.has_short_path() {
            return false;
        }
        let place = Place {
            path: self.path().into_iter().map(Cow::into_owned).collect(),
            context,
            depth: self.frames.len(),
        };
        if let Some(known) = &self.known_attributes {
            return known.place == place;
        }
        self.known_attributes = Some(KnownAttributes::at(place));
        true
    }

    /// Returns whether the path is cheap enough to be copied for every entry of a batch.
    fn has_short_path(&self) -> bool {
        const MAX_PATH_BYTES: usize = 256;

        let in_frames = self.frames.iter().filter_map(|frame| match frame.bracket {
            Bracket::Object => frame.key.as_ref(),
            Bracket::Array => frame.label.as_ref(),
        });
        let names = in_frames.chain(self.outer_path);
        self.frames.len() <= MAX_PATH_KEYS
            && names.map(|name| name.len()).sum::<usize>() <= MAX_PATH_BYTES
    }

    fn is_among_attributes(&self) -> bool {
        self.frames.last().is_some_and(|frame| frame.has_attributes)
    }

    /// If the attribute at `start` is known, treats it as before and returns where it ends.
    #[inline]
    fn repeat_attribute(&mut self, key: &str, start: usize) -> Option<usize> {
        let known = self.known_attributes.as_mut()?;
        let attribute = known.recur(key, &self.text[start..])?;
        let end = start + attribute.text.len();
        if let Some(redacted) = attribute.redacted.clone() {
            self.write(start..end, "");
            self.output.extend_from_within(redacted);
        }
        Some(end)
    }

    #[inline(never)]
    fn begin_attribute(&mut self, key: Cow<'t, str>, range: Range<usize>) -> Result<(), NotText> {
        // What a key is replaced with depends on the other keys of its object.
        if names::classify(&key).is_clean {
            self.new_attribute = Some(NewAttribute {
                start: range.start,
                output_start: self.output.len() + range.start - self.copied,
                earlier_findings: std::mem::take(self.search.findings),
            });
        }
        self.key(key, range)
    }

    #[inline(never)]
    fn end_attribute(&mut self, end: usize) {
        let Some(new) = self.new_attribute.take() else {
            return;
        };
        let mut redacted = None;
        if self.copied > new.start {
            self.write(end..end, "");
            redacted = Some(new.output_start..self.output.len());
        }
        let attribute = Attribute {
            text: &self.text[new.start..end],
            redacted,
            findings: std::mem::replace(self.search.findings, new.earlier_findings),
            count: 1,
        };
        let key = self.frames.last().and_then(|frame| frame.key.as_deref());
        if let Some(known) = &mut self.known_attributes {
            known.add(key.unwrap_or_default(), attribute, self.search.findings);
        }
    }

    #[inline(always)]
    fn key(&mut self, key: Cow<'t, str>, range: Range<usize>) -> Result<(), NotText> {
        let frame = self
            .frames
            .last_mut()
            .filter(|frame| frame.bracket == Bracket::Object)
            .ok_or(NotText)?;
        let class = names::classify(&key);
        frame.member = frame.own.below_classified(&key, class);
        if class.is_clean {
            frame.key = Some(key);
            return Ok(());
        }
        let hints = Hints {
            is_version: frame.own.hints.is_version,
            ..Hints::default()
        };
        frame.key = Some(key.clone());
        self.redact_key(&key, hints, range);
        Ok(())
    }

    #[cold]
    fn redact_key(&mut self, key: &str, hints: Hints, range: Range<usize>) {
        let matches = self.search.find(key, hints);
        if self.note(&matches) {
            let replaced = self.search.redactor.replacement.apply(key, &matches);
            let unique = self.make_unique(replaced, range.start);
            self.write_string(range, &unique);
        }
    }

    /// Numbers a replaced key that its object has already, so that both values survive.
    fn make_unique(&mut self, key: String, offset: usize) -> String {
        let text = self.text;
        let has_replaced = || {
            let labels = Detector::ALL.map(|detector| format!("[{}", detector.name()));
            labels
                .iter()
                .map(String::as_str)
                .chain([super::replace::PSEUDONYM_DOMAIN])
                .any(|label| text.contains(label))
        };
        // Any of the keys that are not replaced could then be the same, but none has this offset.
        if *self.has_replaced_keys.get_or_insert_with(has_replaced) {
            return format!("{key}#{offset}");
        }
        let Some(frame) = self.frames.last_mut() else {
            return key;
        };
        let count = frame
            .replaced_keys
            .get_or_insert_default()
            .0
            .entry(key.clone())
            .or_default();
        *count += 1;
        if *count == 1 {
            key
        } else {
            format!("{key}#{count}")
        }
    }

    fn string(&mut self, text: Cow<'t, str>, range: Range<usize>) {
        let mut context = self.begin_value();
        if let Some(frame) = self.frames.last()
            && let (Some(name), Some("value")) = (&frame.label, frame.key.as_deref())
        {
            context.secret = context.secret.or(frame.own.below(name).secret);
        }

        match context.secret {
            Some(secrecy) if !context.is_note && self.search.is_secret(&text, secrecy) => {
                self.replace(&text, &[Match::whole(&text, Detector::Secret)], range)
            }
            _ if is_bracketed(&text) && self.replace_nested_json(&text, &range) => {}
            _ => {
                let matches = self.search.find(&text, context.hints);
                if !matches.is_empty() {
                    self.replace(&text, &matches, range);
                }
            }
        }

        if let Some(frame) = self.frames.last_mut()
            && (frame.count == 1 || matches!(frame.key.as_deref(), Some("name" | "key")))
        {
            frame.label = Some(text);
        }
    }

    #[inline(never)]
    fn replace(&mut self, text: &str, matches: &[Match], range: Range<usize>) {
        if !self.note(matches) {
            return;
        }
        let redacted = self.search.redactor.replacement.apply(text, matches);
        // Sentry takes nothing but an address in these fields.
        let key = self.frames.last().and_then(|frame| frame.key.as_deref());
        let takes_only_addresses = self.frames.len() == 2
            && self.nesting == 0
            && matches!(key, Some("ip_address" | "client_ip"));
        if takes_only_addresses && redacted.parse::<std::net::IpAddr>().is_err() {
            return self.write(range, "null");
        }
        self.write_string(range, &redacted);
    }

    /// Searches a string as JSON, so that it stays JSON. Returns whether it was.
    #[inline(never)]
    fn replace_nested_json(&mut self, text: &str, range: &Range<usize>) -> bool {
        if self.nesting == MAX_NESTED_JSON || text.len() < 8 {
            return false;
        }
        let path = self.path();
        let Ok(redacted) = self.search.rewrite(text, &path, self.nesting + 1) else {
            return false;
        };
        if let Some(redacted) = redacted {
            self.write_string(range.clone(), &redacted);
        }
        true
    }

    fn number(&mut self, digits: &str, range: Range<usize>) {
        let context = self.begin_value();
        let matches = if context.is_note {
            return;
        } else if context
            .secret
            .is_some_and(|secrecy| digits.len() > 2 && self.search.is_secret(digits, secrecy))
        {
            vec![Match::whole(digits, Detector::Secret)]
        } else if (digits.len() >= MIN_CARD_DIGITS && digits.bytes().all(|byte| byte != b'.'))
            || context.hints.names_ssn
        {
            self.search.find(digits, context.hints)
        } else {
            return;
        };
        if !self.note(&matches) {
            return;
        }
        // A typed attribute, a measurement and a metric hold their number under `value`.
        let replacement = &self.search.redactor.replacement;
        let key = self
            .frames
            .iter()
            .rev()
            .take(2)
            .find_map(|frame| frame.key.as_deref());
        if key == Some("value") {
            let number = replacement.number_for(&matches[0]);
            self.write(range, &number);
        } else {
            let text = replacement.apply(digits, &matches);
            self.write_string(range, &text);
        }
    }
}
