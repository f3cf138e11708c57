//! Undoes one layer of escapes in a text, and remembers where each character came from.
//!
//! It reads the percent-escapes of URLs, the backslash-escapes of JSON and of most languages, and
//! HTML's numbered entities.

use std::ops::Range;

pub(super) struct Unescaped {
    pub text: String,
    /// For the end of each escape: its offset in `text`, and that in the original.
    ends: Vec<(usize, usize)>,
}

fn hex(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0, |number, &digit| {
        Some(number << 4 | char::from(digit).to_digit(16)?)
    })
}

/// Reads the one to four percent-escapes of a character.
fn percent(rest: &[u8]) -> Option<(char, usize)> {
    let mut bytes = [0; 4];
    for (index, escape) in rest.chunks_exact(3).take(4).enumerate() {
        bytes[index] = hex(escape.strip_prefix(b"%")?)? as u8;
        if let Ok(text) = str::from_utf8(&bytes[..=index]) {
            return Some((text.chars().next()?, 3 * (index + 1)));
        }
    }
    None
}

fn backslash(rest: &[u8]) -> Option<(char, usize)> {
    match *rest.get(1)? {
        b'n' => Some(('\n', 2)),
        b'r' => Some(('\r', 2)),
        b't' => Some(('\t', 2)),
        plain @ (b'"' | b'\'' | b'/' | b'\\') => Some((plain.into(), 2)),
        b'x' => Some((char::from_u32(hex(rest.get(2..4)?)?)?, 4)),
        b'u' => Some((char::from_u32(hex(rest.get(2..6)?)?)?, 6)),
        _ => None,
    }
}

fn entity(rest: &[u8]) -> Option<(char, usize)> {
    let body = rest.strip_prefix(b"&#")?;
    let length = body.iter().take(7).position(|&byte| byte == b';')?;
    let number = match &body[..length] {
        [b'x' | b'X', digits @ ..] => hex(digits)?,
        digits => str::from_utf8(digits).ok()?.parse().ok()?,
    };
    Some((char::from_u32(number)?, length + 3))
}

impl Unescaped {
    /// Returns `None` if the text has no escape.
    pub fn of(original: &str) -> Option<Self> {
        let bytes = original.as_bytes();
        let mut unescaped = Self {
            text: String::new(),
            ends: Vec::new(),
        };
        let mut copied = 0;
        for at in memchr::memchr3_iter(b'%', b'\\', b'&', bytes) {
            let escape = match bytes[at] {
                _ if at < copied => None,
                b'%' => percent(&bytes[at..]),
                b'\\' => backslash(&bytes[at..]),
                _ => entity(&bytes[at..]),
            };
            if let Some((character, length)) = escape {
                unescaped.text.push_str(&original[copied..at]);
                unescaped.text.push(character);
                copied = at + length;
                unescaped.ends.push((unescaped.text.len(), copied));
            }
        }
        if copied == 0 {
            return None;
        }
        unescaped.text.push_str(&original[copied..]);
        Some(unescaped)
    }

    /// Returns the part of the original that a part of the text came from.
    pub fn original_range(&self, range: &Range<usize>) -> Range<usize> {
        self.original_offset(range.start)..self.original_offset(range.end)
    }

    fn original_offset(&self, offset: usize) -> usize {
        let before = &self.ends[..self.ends.partition_point(|&(end, _)| end <= offset)];
        let (end, original_end) = before.last().copied().unwrap_or_default();
        original_end + (offset - end)
    }
}
