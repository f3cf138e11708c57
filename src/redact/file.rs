//! Searches a file, in whatever encoding of text it has.

use super::{NotText, Search};

/// A text is searched in pieces of about this size, which end with a line.
const PIECE_BYTES: usize = 256 << 10;
/// These formats can be free of control bytes, and still hold their text compressed or encoded.
const BINARY_SIGNATURES: [&[u8]; 2] = [b"%PDF-", b"{\\rtf"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Charset {
    Utf8,
    Utf16Le,
    Utf16Be,
    /// Any encoding of one byte a character. Its bytes are written back as they came.
    Latin1,
}

fn is_binary(byte: u8) -> bool {
    const ESCAPE: u8 = 0x1b;
    byte < b' ' && !matches!(byte, 0x07..=b'\r' | 0x1a | ESCAPE)
}

impl Charset {
    fn of(bytes: &[u8]) -> Option<Self> {
        let sample = &bytes[..bytes.len().min(1024)];
        let zeros_from = |first: usize| {
            sample
                .iter()
                .skip(first)
                .step_by(2)
                .filter(|&&byte| byte == 0)
                .count()
        };
        Some(match bytes {
            [0xff, 0xfe, ..] => Self::Utf16Le,
            [0xfe, 0xff, ..] => Self::Utf16Be,
            _ if zeros_from(0) == 0 && zeros_from(1) > sample.len() / 4 => Self::Utf16Le,
            _ if zeros_from(1) == 0 && zeros_from(0) > sample.len() / 4 => Self::Utf16Be,
            _ if BINARY_SIGNATURES
                .iter()
                .any(|signature| bytes.starts_with(signature)) =>
            {
                return None;
            }
            _ if bytes.iter().any(|&byte| is_binary(byte)) => return None,
            _ if simdutf8::basic::from_utf8(bytes).is_ok() => Self::Utf8,
            _ => Self::Latin1,
        })
    }

    fn decode(self, bytes: &[u8]) -> Option<std::borrow::Cow<'_, str>> {
        let unit: fn([u8; 2]) -> u16 = match self {
            Self::Utf8 => return simdutf8::basic::from_utf8(bytes).ok().map(Into::into),
            Self::Latin1 => return Some(bytes.iter().copied().map(char::from).collect()),
            Self::Utf16Le => u16::from_le_bytes,
            Self::Utf16Be => u16::from_be_bytes,
        };
        let (pairs, []) = bytes.as_chunks() else {
            return None;
        };
        let text = char::decode_utf16(pairs.iter().copied().map(unit))
            .collect::<Result<String, _>>()
            .ok()?;
        (!text.bytes().any(is_binary)).then(|| text.into())
    }

    fn encode(self, text: String) -> Vec<u8> {
        match self {
            Self::Utf8 => text.into_bytes(),
            Self::Latin1 => text
                .chars()
                .map(|character| u8::try_from(character).unwrap_or(b'?'))
                .collect(),
            Self::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Self::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        }
    }
}

/// Returns the length of the next piece. It ends with a line, but not inside a PEM block.
fn piece_length(text: &str) -> usize {
    let from = text.ceil_char_boundary(PIECE_BYTES);
    let start = &text[..from];
    let is_in_block = start.rfind("-----BEGIN ") > start.rfind("-----END ");
    let from = if is_in_block {
        text[from..]
            .find("-----END ")
            .map_or(text.len(), |end| from + end)
    } else {
        from
    };
    text[from..]
        .find('\n')
        .map_or(text.len(), |end| from + end + 1)
}

impl Search<'_> {
    /// Redacts a file of JSON or of any other text.
    pub fn file(&mut self, bytes: &[u8]) -> Result<Option<Vec<u8>>, NotText> {
        let charset = Charset::of(bytes).ok_or(NotText)?;
        let text = charset.decode(bytes).ok_or(NotText)?;
        let as_json = if text
            .trim_start_matches('\u{feff}')
            .trim_start()
            .starts_with(['{', '['])
        {
            self.json(&text)
        } else {
            Err(NotText)
        };
        let redacted = as_json.unwrap_or_else(|NotText| self.lines(&text));
        Ok(redacted.map(|text| charset.encode(text)))
    }

    fn lines(&mut self, text: &str) -> Option<String> {
        let mut redacted = None::<String>;
        let mut start = 0;
        while start < text.len() {
            let piece = &text[start..start + piece_length(&text[start..])];
            match (self.text(piece, &[]), &mut redacted) {
                (Some(new), redacted) => redacted
                    .get_or_insert_with(|| text[..start].to_owned())
                    .push_str(&new),
                (None, Some(redacted)) => redacted.push_str(piece),
                (None, None) => {}
            }
            start += piece.len();
        }
        redacted
    }
}
