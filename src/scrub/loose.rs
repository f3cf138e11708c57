//! JSON without a schema: replay recordings and view hierarchies.
//!
//! Only strings change, arrays are no level of a path, and no remarks are written.

use std::borrow::Cow;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::Scrubber;
use super::automaton::{Cursor, State, Step};
use super::text::{self, Change};
use crate::json::{self, Document, Id, Kind, NodeRef};
use crate::protocol::encoding::{DecodeError, Encoding};
use crate::protocol::schema::{Pii, ValueType};

/// The `type` of a recording's entries that the SDK adds itself: console lines, clicks, requests.
const CUSTOM_ENTRY: u64 = 5;
const LARGE_RECORDING: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum RecordingError {
    #[error("the recording has no header line")]
    Header,
    #[error(transparent)]
    Decode(#[from] DecodeError),
    #[error("the recording is not a JSON array")]
    List(#[from] serde_json::Error),
    #[error(transparent)]
    Entry(#[from] json::Error),
    #[error(transparent)]
    Encode(#[from] std::io::Error),
}

/// A small request can hold a recording of any size, so only one thread at a time may hold a large one.
fn inflate(
    body: Bytes,
    limit: usize,
) -> Result<(Bytes, Option<MutexGuard<'static, ()>>), DecodeError> {
    static LARGE: Mutex<()> = Mutex::new(());
    if body.starts_with(b"[") {
        return Ok((body, None));
    }
    match Encoding::Deflate.decode(body.clone(), limit.min(LARGE_RECORDING)) {
        Err(DecodeError::TooLarge(_)) => {
            let turn = LARGE.lock();
            Ok((Encoding::Deflate.decode(body, limit)?, Some(turn)))
        }
        small => Ok((small?, None)),
    }
}

impl Scrubber {
    pub fn scrub_view_hierarchy(&self, document: &mut Document<'_>) {
        self.scrub_loose(document, &[&[]]);
    }

    /// Scrubs a header line and a list of entries, which may inflate to `limit` bytes.
    pub fn scrub_recording(
        &self,
        payload: &Bytes,
        limit: usize,
    ) -> Result<Vec<u8>, RecordingError> {
        let header_end = memchr::memchr(b'\n', payload)
            .filter(|&end| end > 0)
            .ok_or(RecordingError::Header)?
            + 1;
        let body = payload.slice(header_end..);
        let (body, _turn) = inflate(body, limit)?;

        #[derive(serde::Deserialize)]
        struct Entry {
            r#type: Option<u64>,
        }
        let mut list = Vec::with_capacity(body.len() + 2);
        for entry in json::elements(&body)? {
            list.push(if list.is_empty() { b'[' } else { b',' });
            // Snapshots of the page are large and deep, and the SDK has masked them.
            if serde_json::from_slice(entry)
                .is_ok_and(|entry: Entry| entry.r#type != Some(CUSTOM_ENTRY))
            {
                list.extend_from_slice(entry);
                continue;
            }
            let mut document = Document::parse(entry)?;
            self.scrub_loose(
                &mut document,
                &[
                    &["data", "payload", "description"],
                    &["data", "payload", "data"],
                ],
            );
            list.extend_from_slice(document.to_json().as_bytes());
        }
        list.extend_from_slice(if list.is_empty() { b"[]" } else { b"]" });
        Ok([&payload[..header_end], &Encoding::Deflate.encode(&list)?].concat())
    }

    /// Scrubs the strings at or below any of `paths`.
    fn scrub_loose(&self, document: &mut Document<'_>, paths: &[&[&str]]) {
        for pass in self.passes() {
            let mut changes = Vec::new();
            pass.with_cursor(|cursor| {
                visit(
                    cursor,
                    document.root(),
                    State::default(),
                    (Step::default(), ""),
                    paths,
                    &mut changes,
                )
            });
            for (id, text) in changes.iter() {
                document.replace(*id, text);
            }
        }
    }
}

fn visit(
    cursor: &mut Cursor<'_>,
    value: NodeRef<'_>,
    state: State,
    (step, key): (Step, &str),
    paths: &[&[&str]],
    changes: &mut Vec<(Id, String)>,
) {
    let is_inside = paths.iter().any(|path| path.is_empty());
    if let (Some(text), Some(actions), true) = (
        value.as_str(),
        cursor.actions(state, Pii::Always),
        is_inside,
    ) {
        let key = step.key_is_sensitive.then_some(key);
        match text::judge_text(
            cursor.pass,
            actions,
            key,
            &text,
            matches!(text, Cow::Owned(_)),
            || &[],
        ) {
            Change::Keep => {}
            Change::Null(_) => changes.push((value.id(), String::new())),
            Change::Rewrite(text, _) => changes.push((value.id(), text)),
        }
    }
    for child in value.children() {
        if value.is(Kind::Array) {
            visit(cursor, child, state, (step, key), paths, changes);
            continue;
        }
        let below: Vec<_> = paths
            .iter()
            .filter_map(|path| path.strip_prefix(&[child.key()][..]))
            .collect();
        if is_inside || !below.is_empty() {
            let step = cursor.key(child.key());
            let state = cursor.enter(state, step, ValueType::String.bit());
            visit(
                cursor,
                child,
                state,
                (step, child.key()),
                if is_inside { paths } else { &below },
                changes,
            );
        }
    }
}
