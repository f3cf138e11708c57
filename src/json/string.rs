//! Scanning, decoding and encoding of JSON strings.

use wide::u8x16;

/// Returns the first offset from `at` that holds a quote, a backslash or a control character.
/// Returns the length of `bytes` if there is none.
#[inline(always)]
pub(crate) fn plain_run(bytes: &[u8], mut at: usize) -> usize {
    while let Some(&block) = bytes.get(at..at + 16).and_then(<[u8]>::first_chunk::<16>) {
        let stops = stops_in(block);
        if stops != 0 {
            return at + stops.trailing_zeros() as usize;
        }
        at += 16;
    }
    plain_run_at_end(bytes, at)
}

/// Works like [`plain_run`], where less than a block is left.
#[inline(never)]
fn plain_run_at_end(bytes: &[u8], at: usize) -> usize {
    let rest = bytes.get(at..).unwrap_or_default();
    if let Some(&last_block) = bytes.last_chunk::<16>() {
        let stops_in_rest = stops_in(last_block) >> (16 - rest.len());
        return at + rest.len().min(stops_in_rest.trailing_zeros() as usize);
    }
    let is_plain = |byte: &&u8| !matches!(byte, b'"' | b'\\' | ..=0x1f);
    at + rest.iter().take_while(is_plain).count()
}

/// Returns one bit for each quote, backslash or control character.
#[inline(always)]
fn stops_in(block: [u8; 16]) -> u32 {
    let block = u8x16::from_array(block);
    let control = block.min(u8x16::splat(0x1f)).simd_eq(block);
    let quotes = block.simd_eq(u8x16::splat(b'"'));
    let backslashes = block.simd_eq(u8x16::splat(b'\\'));
    (quotes | backslashes | control).to_bitmask()
}

/// Returns the first offset from `at` that holds no digit.
#[inline(always)]
pub(crate) fn digit_run(bytes: &[u8], mut at: usize) -> usize {
    if let Some(&block) = bytes.get(at..at + 16).and_then(<[u8]>::first_chunk::<16>) {
        let values = u8x16::from_array(block) - u8x16::splat(b'0');
        let digits = values.min(u8x16::splat(9)).simd_eq(values);
        at += digits.to_bitmask().trailing_ones() as usize;
    }
    while bytes.get(at).is_some_and(u8::is_ascii_digit) {
        at += 1;
    }
    at
}

/// Reads the escape that `bytes` starts with, and returns its character and its length in bytes.
/// The character is `None` for a lone surrogate. Returns `None` if the escape is malformed.
#[inline]
pub(crate) fn escape(bytes: &[u8]) -> Option<(Option<char>, usize)> {
    let character = match *bytes.get(1)? {
        byte @ (b'"' | b'\\' | b'/') => char::from(byte),
        b'b' => '\u{8}',
        b'f' => '\u{c}',
        b'n' => '\n',
        b'r' => '\r',
        b't' => '\t',
        _ => return unicode_escape(bytes),
    };
    Some((Some(character), 2))
}

/// Reads one `\uXXXX` escape, or two if they form a surrogate pair.
fn unicode_escape(bytes: &[u8]) -> Option<(Option<char>, usize)> {
    let first = code_unit(bytes)?;
    match (first, code_unit(&bytes[6..])) {
        (0xd800..0xdc00, Some(second @ 0xdc00..0xe000)) => {
            let code_point = 0x1_0000 + ((first - 0xd800) << 10) + (second - 0xdc00);
            Some((char::from_u32(code_point), 12))
        }
        _ => Some((char::from_u32(first), 6)),
    }
}

fn code_unit(bytes: &[u8]) -> Option<u32> {
    let digits = bytes.strip_prefix(b"\\u")?.first_chunk::<4>()?;
    digits.iter().try_fold(0, |unit, &digit| {
        Some(unit << 4 | char::from(digit).to_digit(16)?)
    })
}

/// Decodes the text between the quotes of a valid string.
pub(crate) fn unescape(text: &str) -> String {
    let bytes = text.as_bytes();
    let mut decoded = String::with_capacity(text.len());
    let mut copied = 0;
    let mut at = plain_run(bytes, 0);
    while let Some(&stop) = bytes.get(at) {
        if stop == b'\\' {
            let (character, length) = escape(&bytes[at..]).unwrap_or((None, 1));
            decoded.push_str(&text[copied..at]);
            decoded.push(character.unwrap_or(char::REPLACEMENT_CHARACTER));
            copied = at + length;
        }
        at = plain_run(bytes, copied.max(at + 1));
    }
    decoded + &text[copied..]
}

/// Appends `text` as a JSON string. Returns whether that took any escape.
pub(crate) fn quote(text: &str, out: &mut String) -> bool {
    const HEX: &[u8; 16] = b"0123456789abcdef";
    out.push('"');
    let mut from = 0;
    loop {
        let at = plain_run(text.as_bytes(), from);
        out.push_str(&text[from..at]);
        match text.as_bytes().get(at) {
            None => break,
            Some(b'"') => out.push_str("\\\""),
            Some(b'\\') => out.push_str("\\\\"),
            Some(b'\n') => out.push_str("\\n"),
            Some(&control) => {
                out.push_str("\\u00");
                out.push(char::from(HEX[usize::from(control >> 4)]));
                out.push(char::from(HEX[usize::from(control & 15)]));
            }
        }
        from = at + 1;
    }
    out.push('"');
    from > 0
}
