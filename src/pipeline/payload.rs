//! Reads, scrubs and writes the JSON of an item.

use std::borrow::Cow;

use bytes::Bytes;

use super::{AdmitError, Detail, Processing, admit, changes};
use crate::json::{self, Document, Id, Kind};
use crate::protocol::schema::Schema;
use crate::protocol::{Annotated, address_text};

/// Returns the payload with each byte that is not UTF-8 replaced, as native SDKs sometimes need.
pub(super) fn as_utf8(payload: &Bytes) -> Bytes {
    match simdutf8::basic::from_utf8(payload) {
        Ok(_) => payload.clone(),
        Err(_) => String::from_utf8_lossy(payload).into_owned().into(),
    }
}

/// Works like [`as_utf8`], for a payload that is not needed as bytes again.
pub(super) fn as_text(payload: &[u8]) -> Cow<'_, str> {
    match simdutf8::basic::from_utf8(payload) {
        Ok(text) => text.into(),
        Err(_) => String::from_utf8_lossy(payload),
    }
}

/// Writes a payload with its notes. `source` is the text that it was read from.
pub(super) fn write(mut payload: Annotated<'_>, source: &Bytes) -> Bytes {
    payload.store_notes(Id::ROOT);
    if payload.document.is_edited() {
        payload.document.to_json().into()
    } else {
        source.clone()
    }
}

impl Processing<'_> {
    /// Indexes a payload that must be a JSON object.
    pub(super) fn read<'p>(&mut self, payload: &'p [u8]) -> Option<Annotated<'p>> {
        self.object_of(Document::parse(payload))
    }

    /// Works like [`Self::read`], for a payload that is known to be text.
    pub(super) fn read_text<'p>(&mut self, payload: &'p str) -> Option<Annotated<'p>> {
        self.object_of(Document::parse_text(payload))
    }

    fn object_of<'p>(
        &mut self,
        parsed: Result<Document<'p>, json::Error>,
    ) -> Option<Annotated<'p>> {
        match parsed {
            Ok(document) => document
                .root()
                .is(Kind::Object)
                .then(|| Annotated::new(document)),
            Err(error) => {
                if admit::is_excess(&error) {
                    self.processed
                        .refusal
                        .get_or_insert(AdmitError::Excess(error));
                }
                None
            }
        }
    }

    /// Scrubs the object `root`, which must conform to `schema`.
    pub(super) fn scrub(
        &mut self,
        item_type: &str,
        payload: &mut Annotated<'_>,
        root: Id,
        schema: &'static Schema,
    ) {
        let is_explained = self.context.detail == Detail::Explanation;
        let before = is_explained.then(|| payload.document.value(root).to_json().into_owned());
        for scrubber in self.context.policy.scrubbers() {
            scrubber.scrub(payload, root, schema);
        }
        if let Some(before) = before {
            let after = payload.document.value(root).to_json();
            self.processed
                .changes
                .extend(changes::between(item_type, &before, &after));
        }
    }

    /// Returns the client's address, unless it must not be written into payloads.
    pub(super) fn usable_address(&self) -> Option<String> {
        if self.context.policy.hides_addresses() {
            return None;
        }
        self.client_address.map(address_text)
    }
}
