//! The envelope format: a header line, then items.

use std::borrow::Cow;
use std::cell::RefCell;
use std::io;
use std::time::SystemTime;

use bytes::Bytes;
use uuid::Uuid;

use super::encoding::Encoding;
use super::{Item, parse_uuid, time};
use crate::json::{Document, Id, Kind, NewValue, NodeRef, Problem};

/// This is far above what SDKs send. It bounds the memory that a body of empty items can take.
const MAX_ITEMS: usize = 10_000;
const MAX_HEADER_BYTES: usize = 1 << 20;
const SMALL_BYTES: usize = 256 << 10;
/// From this size on, an envelope is compressed as it is written, to save a copy of it.
const STREAMED_BYTES: usize = 2 << 20;
/// The headers of all items together may be this large. Each is indexed, which multiplies its size.
const MAX_ITEM_HEADERS_BYTES: usize = 2 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// The envelope headers that must be strings if they are present.
const TEXT_HEADERS: [&str; 6] = [
    "dsn",
    "client",
    "origin",
    "remote_addr",
    "forwarded_for",
    "user_agent",
];

/// A request body of Sentry's ingest protocol.
///
/// Headers and items that Baton does not know are written back as they came.
///
/// ```
/// use baton::protocol::{Envelope, Item};
///
/// let mut envelope = Envelope::parse("{}\n{\"type\":\"event\"}\n{\"message\":\"hi\"}")?;
/// assert_eq!(envelope.items()[0].type_name(), "event");
/// envelope.push(Item::new("attachment", "log"));
/// assert!(envelope.to_vec().ends_with(b"{\"type\":\"attachment\",\"length\":3}\nlog\n"));
/// # Ok::<(), baton::protocol::EnvelopeError>(())
/// ```
#[derive(Debug, Clone)]
pub struct Envelope {
    pub(crate) headers: Document<'static>,
    pub(crate) items: Vec<Item>,
}

/// Why bytes are not an envelope.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EnvelopeError {
    /// There is nothing but whitespace.
    #[error("missing envelope header")]
    MissingHeader,
    /// The first line is not a valid header.
    #[error("invalid envelope header: {0}")]
    InvalidHeader(String),
    /// An item does not start with a valid header.
    #[error("invalid item header: {0}")]
    InvalidItemHeader(String),
    /// Something other than a line break follows a header or a payload.
    #[error("missing newline after header or payload")]
    MissingNewline,
    /// A `length` reaches past the end.
    #[error("unexpected end of file")]
    UnexpectedEnd,
    /// There are more than 10,000 items.
    #[error("more than {MAX_ITEMS} items")]
    TooManyItems,
}

/// The named envelope header has a value that cannot be understood.
#[derive(Debug, thiserror::Error)]
#[error("`{0}` is malformed")]
struct MalformedHeader(&'static str);

impl Default for Envelope {
    fn default() -> Self {
        Self {
            headers: Document::object(),
            items: Vec::new(),
        }
    }
}

impl Envelope {
    /// Splits `bytes` into items. Payloads are neither copied nor read.
    pub fn parse(bytes: impl Into<Bytes>) -> Result<Self, EnvelopeError> {
        let bytes = bytes.into();
        let start = if bytes.starts_with(BYTE_ORDER_MARK) {
            BYTE_ORDER_MARK.len()
        } else {
            0
        };
        if bytes[start..].trim_ascii_start().is_empty() {
            return Err(EnvelopeError::MissingHeader);
        }
        let (headers, mut at) = header_line(&bytes, start, EnvelopeError::InvalidHeader)?;
        let mut envelope = Self {
            headers,
            items: Vec::new(),
        };
        envelope
            .normalize_headers()
            .map_err(|error| EnvelopeError::InvalidHeader(error.to_string()))?;

        let mut header_bytes = 0;
        while !bytes[at..].trim_ascii_start().is_empty() {
            if envelope.items.len() == MAX_ITEMS {
                return Err(EnvelopeError::TooManyItems);
            }
            let (item, next) = parse_item(&bytes, at)?;
            header_bytes += next - at - item.payload().len();
            if header_bytes > MAX_ITEM_HEADERS_BYTES {
                let problem = format!(
                    "the headers of all items are longer than {MAX_ITEM_HEADERS_BYTES} bytes"
                );
                return Err(EnvelopeError::InvalidItemHeader(problem));
            }
            envelope.items.push(item);
            at = next;
        }
        Ok(envelope)
    }

    /// Returns the most memory that parsing a body of this size takes.
    pub(crate) fn parse_footprint(size: usize) -> usize {
        size.min(MAX_HEADER_BYTES + MAX_ITEM_HEADERS_BYTES) * 4
    }

    /// Rewrites the known headers that a strict reader would refuse, and fails on one that cannot
    /// be understood.
    fn normalize_headers(&mut self) -> Result<(), MalformedHeader> {
        self.normalize_event_id()?;
        self.normalize_sent_at()?;
        for name in TEXT_HEADERS {
            if let Some(value) = self.headers.root().get(name)
                && !value.is(Kind::String)
            {
                return Err(MalformedHeader(name));
            }
        }
        Ok(())
    }

    fn normalize_event_id(&mut self) -> Result<(), MalformedHeader> {
        let Some(value) = self.headers.root().get("event_id") else {
            return Ok(());
        };
        let text = value.as_str().ok_or(MalformedHeader("event_id"))?;
        let is_lower_hex = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
        let is_normal = text.len() == 32 && text.bytes().all(is_lower_hex);
        if text.is_empty() {
            self.headers.take(Id::ROOT, "event_id");
        } else if !is_normal {
            let id = parse_uuid(&text).ok_or(MalformedHeader("event_id"))?;
            self.set_event_id(id);
        }
        Ok(())
    }

    fn normalize_sent_at(&mut self) -> Result<(), MalformedHeader> {
        let Some(value) = self.headers.root().get("sent_at") else {
            return Ok(());
        };
        let text = value.as_str().ok_or(MalformedHeader("sent_at"))?;
        if time::parse_zoned(&text).is_some() {
            return Ok(());
        }
        if time::parse(&text).is_none() {
            return Err(MalformedHeader("sent_at"));
        }
        // Without a zone it may be local time, which would pass for clock drift.
        self.headers.take(Id::ROOT, "sent_at");
        Ok(())
    }

    /// Returns the id of the event that the items belong to.
    pub fn event_id(&self) -> Option<Uuid> {
        parse_uuid(&self.headers.root().str("event_id")?)
    }

    /// Sets the `event_id` header.
    pub fn set_event_id(&mut self, id: Uuid) {
        self.set_header(
            "event_id",
            &*id.simple().encode_lower(&mut Uuid::encode_buffer()),
        );
    }

    /// Returns a header's value, as JSON text.
    pub fn header(&self, name: &str) -> Option<Cow<'_, str>> {
        self.headers.root().member(name).map(NodeRef::to_json)
    }

    /// Returns the items, in order.
    pub fn items(&self) -> &[Item] {
        &self.items
    }

    /// Adds an item at the end.
    pub fn push(&mut self, item: Item) {
        self.items.push(item);
    }

    /// Returns the envelope as it goes on the wire.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.estimated_size());
        // Writing to a vector cannot fail.
        let _ = self.write(&mut out);
        out
    }

    pub(crate) fn header_size(&self) -> usize {
        self.headers.text_size()
    }

    pub(crate) fn estimated_size(&self) -> usize {
        let item_sizes = self.items.iter().map(|item| item.payload().len() + 256);
        item_sizes.sum::<usize>() + 1024
    }

    /// Returns the envelope as it goes on the wire in `encoding`.
    pub(crate) fn encode(&self, encoding: Encoding) -> io::Result<Vec<u8>> {
        thread_local! {
            /// A small envelope is written where the last one was, which is still in the cache.
            static PLAIN: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
        }
        match self.estimated_size() {
            _ if encoding == Encoding::Identity => Ok(self.to_vec()),
            ..SMALL_BYTES => PLAIN.with_borrow_mut(|plain| {
                plain.clear();
                plain.shrink_to(2 * SMALL_BYTES);
                self.write(plain)?;
                encoding.encode(plain)
            }),
            SMALL_BYTES..STREAMED_BYTES => encoding.encode(&self.to_vec()),
            STREAMED_BYTES.. => encoding.encode_stream(|mut out| self.write(&mut out)),
        }
    }

    fn write(&self, out: &mut impl io::Write) -> io::Result<()> {
        let mut line = |bytes: &[u8]| {
            out.write_all(bytes)?;
            out.write_all(b"\n")
        };
        line(one_line(self.headers.root()).as_bytes())?;
        for item in &self.items {
            line(one_line(item.headers()).as_bytes())?;
            line(item.payload())?;
        }
        Ok(())
    }

    pub(crate) fn of(items: Vec<Item>) -> Self {
        Self {
            items,
            ..Self::default()
        }
    }

    pub(crate) fn set_header<'t>(&mut self, name: &str, value: impl Into<NewValue<'t>>) {
        self.headers.set(Id::ROOT, name, value);
    }

    pub(crate) fn sent_at(&self) -> Option<SystemTime> {
        time::parse_zoned(&self.headers.root().str("sent_at")?)
    }
}

/// Writes a header on one line. Baton accepts line breaks inside it, but not every backend does.
fn one_line(header: NodeRef<'_>) -> Cow<'_, str> {
    let text = header.to_json();
    if text.contains('\n') {
        text.replace('\n', " ").into()
    } else {
        text
    }
}

/// Reads the item that starts at `at`, and returns it with the offset that follows it.
fn parse_item(bytes: &Bytes, at: usize) -> Result<(Item, usize), EnvelopeError> {
    let invalid = |problem: &str| EnvelopeError::InvalidItemHeader(problem.to_owned());
    let (mut headers, start) = header_line(bytes, at, EnvelopeError::InvalidItemHeader)?;
    if headers.root().str("type").is_none() {
        return Err(invalid("`type` must be a string"));
    }
    let rest = &bytes[start..];
    let length = match headers.root().get("length").map(NodeRef::as_u64) {
        Some(None) => return Err(invalid("`length` must be a whole number")),
        Some(Some(length)) if length > rest.len() as u64 => {
            return Err(EnvelopeError::UnexpectedEnd);
        }
        Some(Some(length)) => length as usize,
        None => {
            // A `length` of `null` counts as missing, and is not passed on.
            headers.take(Id::ROOT, "length");
            memchr::memchr(b'\n', rest).unwrap_or(rest.len())
        }
    };
    let end = start + length;
    let next = after_line_break(bytes, end)?;
    Ok((Item::from_parts(headers, bytes.slice(start..end)), next))
}

/// Reads the header that starts at `at`, and returns it with the offset of the next line.
fn header_line(
    bytes: &[u8],
    at: usize,
    invalid: fn(String) -> EnvelopeError,
) -> Result<(Document<'static>, usize), EnvelopeError> {
    let window = &bytes[at..bytes.len().min(at + MAX_HEADER_BYTES)];
    let (header, length) = Document::parse_prefix(window).map_err(|error| {
        if error.problem == Problem::End && window.len() == MAX_HEADER_BYTES {
            invalid(format!("longer than {MAX_HEADER_BYTES} bytes"))
        } else {
            invalid(error.to_string())
        }
    })?;
    if !header.root().is(Kind::Object) {
        return Err(invalid("not a JSON object".into()));
    }
    Ok((header.into_owned(), after_line_break(bytes, at + length)?))
}

fn after_line_break(bytes: &[u8], at: usize) -> Result<usize, EnvelopeError> {
    let is_blank = |byte: &&u8| matches!(byte, b' ' | b'\t' | b'\r');
    let end = at + bytes[at..].iter().take_while(is_blank).count();
    match bytes.get(end) {
        None => Ok(end),
        Some(b'\n') => Ok(end + 1),
        Some(_) => Err(EnvelopeError::MissingNewline),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(text: &'static str) -> Result<String, String> {
        let envelope = Envelope::parse(text).map_err(|error| error.to_string())?;
        Ok(String::from_utf8(envelope.to_vec()).unwrap())
    }

    #[test]
    fn what_is_unknown_passes_byte_for_byte() {
        let text = concat!(
            "{\"x\": 1.0}\n",
            "{\"type\": \"hologram\", \"length\": 3}\na\nb\n",
            "{\"type\":\"event\"}\n{ }\r\n",
        );
        assert_eq!(rewritten(text).unwrap(), text);
    }

    #[test]
    fn odd_but_clear_framing_is_accepted_and_written_plainly() {
        for (case, sent, want) in [
            ("header alone", "{}", "{}\n"),
            ("byte order mark", "\u{feff}{}", "{}\n"),
            (
                "CRLF",
                "{}\r\n{\"type\":\"a\",\"length\":1}\r\nx\r\n",
                "{}\n{\"type\":\"a\",\"length\":1}\nx\n",
            ),
            (
                "blank lines",
                "\n{}\n\n{\"type\":\"a\"}\nx\n\n\n",
                "{}\n{\"type\":\"a\"}\nx\n",
            ),
            (
                "header over lines",
                "{\n}\n{\"type\":\"a\"}",
                "{ }\n{\"type\":\"a\"}\n\n",
            ),
            (
                "null length",
                "{}\n{\"type\":\"a\",\"length\":null}\nx",
                "{}\n{\"type\":\"a\"}\nx\n",
            ),
            ("empty event id", r#"{"event_id":""}"#, "{}\n"),
            (
                "sent_at without a zone",
                r#"{"sent_at":"2026-01-01T00:00:00"}"#,
                "{}\n",
            ),
            (
                "sent_at twice",
                r#"{"sent_at":"x","sent_at":"2026-01-01T00:00:00Z"}"#,
                "{\"sent_at\":\"2026-01-01T00:00:00Z\"}\n",
            ),
            (
                "dashed event id",
                r#"{"event_id":"9EC79C33-ec99-42ab-8353-589fcb2e04dc"}"#,
                "{\"event_id\":\"9ec79c33ec9942ab8353589fcb2e04dc\"}\n",
            ),
        ] {
            assert_eq!(rewritten(sent).as_deref(), Ok(want), "{case}");
        }
    }

    #[test]
    fn broken_framing_is_named() {
        for (sent, want) in [
            (" \n", "missing envelope header"),
            ("[]", "invalid envelope header: not a JSON object"),
            (
                r#"{"event_id":"7"}"#,
                "invalid envelope header: `event_id` is malformed",
            ),
            ("{}x", "missing newline after header or payload"),
            (
                "{}\n{",
                "invalid item header: unexpected end of JSON at byte 1",
            ),
            ("{}\n{}", "invalid item header: `type` must be a string"),
            (
                "{}\n{\"type\":\"a\",\"length\":-1}",
                "invalid item header: `length` must be a whole number",
            ),
            (
                "{}\n{\"type\":\"a\",\"length\":9}\nx",
                "unexpected end of file",
            ),
            (
                "{}\n{\"type\":\"a\",\"length\":1}\nxy",
                "missing newline after header or payload",
            ),
        ] {
            assert_eq!(rewritten(sent).unwrap_err(), want);
        }
        let many = "{}\n".to_owned() + &"{\"type\":\"a\"}\n\n".repeat(MAX_ITEMS + 1);
        assert_eq!(
            Envelope::parse(many).unwrap_err(),
            EnvelopeError::TooManyItems
        );
    }
}
