//! Reads JSON as a stream of tokens. It needs no index, so no size and no depth is too great.

use std::borrow::Cow;
use std::ops::Range;

use crate::json;

pub(super) enum Token<'t> {
    Open(Bracket),
    Close(Bracket),
    /// A string before a colon.
    Key(Cow<'t, str>),
    Text(Cow<'t, str>),
    Number(&'t str),
    /// `true`, `false`, `null`, or one of the words for a number that is not finite.
    Word,
    End,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Bracket {
    Object,
    Array,
}

pub(super) struct Tokens<'t> {
    text: &'t str,
    at: usize,
}

impl<'t> Tokens<'t> {
    pub fn new(text: &'t str) -> Self {
        Self {
            text,
            at: text.len() - text.trim_start_matches('\u{feff}').len(),
        }
    }

    /// Returns the next token and where it stands, or `None` if the text is no JSON there.
    ///
    /// Commas are not checked. All that matters here is that no string goes unseen.
    #[inline(always)]
    pub fn next(&mut self) -> Option<(Token<'t>, Range<usize>)> {
        let bytes = self.text.as_bytes();
        let mut start = self.at + usize::from(bytes.get(self.at) == Some(&b','));
        if bytes.get(start) == Some(&b'"') {
            return self.string(start);
        }
        while matches!(bytes.get(start), Some(b',' | b' ' | b'\n' | b'\r' | b'\t')) {
            start += 1;
        }
        self.at = start + 1;
        let token = match bytes.get(start) {
            None => Token::End,
            Some(b'"') => return self.any_string(start),
            Some(b'{') => Token::Open(Bracket::Object),
            Some(b'[') => Token::Open(Bracket::Array),
            Some(b'}') => Token::Close(Bracket::Object),
            Some(b']') => Token::Close(Bracket::Array),
            Some(_) => self.scalar(start)?,
        };
        Some((token, start..self.at))
    }

    /// Returns whether an object begins right after the last token.
    pub fn is_at_object(&self) -> bool {
        self.text.as_bytes().get(self.at) == Some(&b'{')
    }

    pub fn skip_to(&mut self, offset: usize) {
        self.at = offset;
    }

    /// Most strings have no escapes, and no space after them.
    #[inline(always)]
    fn string(&mut self, start: usize) -> Option<(Token<'t>, Range<usize>)> {
        let bytes = self.text.as_bytes();
        let end = json::plain_run(bytes, start + 1);
        let Some(&[b'"', next @ b'!'..=u8::MAX]) = bytes.get(end..end + 2) else {
            return self.any_string(start);
        };
        let content = self.text.get(start + 1..end)?.into();
        if next == b':' {
            self.at = end + 2;
            return Some((Token::Key(content), start..end + 1));
        }
        self.at = end + 1;
        Some((Token::Text(content), start..end + 1))
    }

    #[inline(never)]
    fn any_string(&mut self, start: usize) -> Option<(Token<'t>, Range<usize>)> {
        let bytes = self.text.as_bytes();
        self.at = start + 1;
        let mut has_escapes = false;
        let end = loop {
            let stop = json::plain_run(bytes, self.at);
            match *bytes.get(stop)? {
                b'"' => break stop,
                b'\\' => {
                    has_escapes = true;
                    self.at = stop + json::escape(&bytes[stop..])?.1;
                }
                _ => self.at = stop + 1,
            }
        };
        let inner = self.text.get(start + 1..end)?;
        let content = if has_escapes {
            json::unescape(inner).into()
        } else {
            inner.into()
        };

        self.at = end + 1;
        while bytes.get(self.at).is_some_and(u8::is_ascii_whitespace) {
            self.at += 1;
        }
        if bytes.get(self.at) != Some(&b':') {
            return Some((Token::Text(content), start..end + 1));
        }
        self.at += 1;
        Some((Token::Key(content), start..end + 1))
    }

    fn scalar(&mut self, start: usize) -> Option<Token<'t>> {
        let rest = &self.text.as_bytes()[start..];
        let is_in_number =
            |byte: &&u8| matches!(byte, b'0'..=b'9' | b'-' | b'.' | b'e' | b'E' | b'+');
        if let [b'0'..=b'9', ..] | [b'-', b'0'..=b'9', ..] = rest {
            let mut plain = json::digit_run(rest, 1);
            if rest.get(plain) == Some(&b'.') {
                plain = json::digit_run(rest, plain + 1);
            }
            let unusual = rest[plain..].iter().take_while(is_in_number).count();
            self.at = start + plain + unusual;
            let number = &self.text[start..self.at];
            // A date or an address between brackets is text, and must be searched as such.
            let is_number = unusual == 0 || number.parse::<f64>().is_ok();
            let next = self.text.as_bytes()[self.at..].trim_ascii_start().first();
            return (is_number && matches!(next, None | Some(b',' | b']' | b'}')))
                .then_some(Token::Number(number));
        }
        let words = ["true", "false", "null", "NaN", "Infinity", "-Infinity"];
        self.at = start
            + words
                .iter()
                .find(|word| rest.starts_with(word.as_bytes()))?
                .len();
        Some(Token::Word)
    }
}
