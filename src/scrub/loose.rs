//! JSON without a schema: replay recordings and view hierarchies.
//!
//! Only strings change, arrays are no level of a path, and no remarks are written.

use std::borrow::Cow;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::automaton::{Cursor, Pass, State};
use super::text::{self, Change, SensitiveKey};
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
pub(crate) fn inflate_recording(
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

/// Paths from the top of a document. The strings at or below any of them are scrubbed.
type Paths<'a> = &'a [&'a [&'a str]];

pub(super) const EVERYWHERE: Paths<'static> = &[&[]];

const CUSTOM_ENTRY_PATHS: Paths<'static> = &[
    &["data", "payload", "description"],
    &["data", "payload", "data"],
];

/// Scrubs a header line and a list of entries, which may inflate to `limit` bytes.
pub(super) fn scrub_recording(
    passes: &[&Pass],
    payload: &Bytes,
    limit: usize,
) -> Result<Vec<u8>, RecordingError> {
    let header_end = match memchr::memchr(b'\n', payload) {
        None | Some(0) => return Err(RecordingError::Header),
        Some(line_break) => line_break + 1,
    };
    let (body, _turn) = inflate_recording(payload.slice(header_end..), limit)?;

    let mut list = Vec::with_capacity(body.len() + 2);
    list.push(b'[');
    for (index, entry) in json::elements(&body)?.enumerate() {
        if index > 0 {
            list.push(b',');
        }
        if is_snapshot(entry) {
            list.extend_from_slice(entry);
            continue;
        }
        let mut document = Document::parse(entry)?;
        for pass in passes {
            scrub(pass, &mut document, CUSTOM_ENTRY_PATHS);
        }
        list.extend_from_slice(document.to_json().as_bytes());
    }
    list.push(b']');
    Ok([&payload[..header_end], &Encoding::Deflate.encode(&list)?].concat())
}

/// Snapshots of the page are large and deep, and the SDK has masked them already.
fn is_snapshot(entry: &[u8]) -> bool {
    #[derive(serde::Deserialize)]
    struct Entry {
        r#type: Option<u64>,
    }
    serde_json::from_slice(entry).is_ok_and(|entry: Entry| entry.r#type != Some(CUSTOM_ENTRY))
}

pub(super) fn scrub(pass: &Pass, document: &mut Document<'_>, paths: Paths<'_>) {
    let changes = pass.with_cursor(|cursor| {
        let mut walker = Walker {
            cursor,
            changes: Vec::new(),
        };
        walker.visit(document.root(), State::default(), None, paths);
        walker.changes
    });
    for (id, text) in &changes {
        document.replace(*id, text);
    }
}

struct Walker<'w, 'p> {
    cursor: &'w mut Cursor<'p>,
    changes: Vec<(Id, String)>,
}

impl Walker<'_, '_> {
    fn visit(
        &mut self,
        value: NodeRef<'_>,
        state: State,
        key: Option<SensitiveKey<'_>>,
        paths: Paths<'_>,
    ) {
        let is_inside = paths.iter().any(|path| path.is_empty());
        if is_inside {
            self.scrub_string(value, state, key);
        }
        for child in value.children() {
            if value.is(Kind::Array) {
                self.visit(child, state, key, paths);
            } else if is_inside {
                self.visit_member(child, state, EVERYWHERE);
            } else {
                let below: Vec<_> = paths
                    .iter()
                    .filter_map(|path| path.strip_prefix(&[child.key()][..]))
                    .collect();
                if !below.is_empty() {
                    self.visit_member(child, state, &below);
                }
            }
        }
    }

    fn visit_member(&mut self, member: NodeRef<'_>, parent: State, paths: Paths<'_>) {
        let step = self.cursor.member(member);
        let state = self.cursor.enter(parent, step, ValueType::String.bit());
        let key = SensitiveKey::of(step, member.key());
        self.visit(member, state, key, paths);
    }

    fn scrub_string(&mut self, value: NodeRef<'_>, state: State, key: Option<SensitiveKey<'_>>) {
        let Some(text) = value.as_str() else { return };
        let Some(actions) = self.cursor.actions(state, Pii::Always) else {
            return;
        };
        let had_escapes = matches!(text, Cow::Owned(_));
        match text::change_of_text(self.cursor.pass, actions, key, &text, had_escapes, || &[]) {
            Change::Keep => {}
            Change::Null(_) => self.changes.push((value.id(), String::new())),
            Change::Rewrite(text, _) => self.changes.push((value.id(), text)),
        }
    }
}
