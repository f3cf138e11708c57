//! A destination that is a file, with one line of JSON for each envelope.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::value::RawValue;

use super::sink::{SendResult, Sink};
use crate::blocking;
use crate::config::Size;
use crate::protocol::{Item, time};
use crate::queue::{Record, UnreadableRecord};
use crate::stream::BoxFuture;
use crate::upstream::SendError;

#[derive(Clone)]
pub(super) struct FileSink {
    path: PathBuf,
    max_bytes: u64,
    /// This is held while a line is written, so that lines do not mix.
    write_lock: Arc<Mutex<()>>,
}

impl Sink for FileSink {
    fn send<'a>(&'a self, record: &'a Record) -> BoxFuture<'a, SendResult> {
        let sink = self.clone();
        let record = record.clone();
        Box::pin(blocking::spawn(move || match sink.write(&record) {
            Ok(()) => SendResult::default(),
            Err(error) => error.into(),
        }))
    }

    fn address(&self) -> String {
        self.path.display().to_string()
    }
}

impl FileSink {
    pub fn new(path: PathBuf, max_size: Size) -> Self {
        Self {
            path,
            max_bytes: max_size.0 as u64,
            write_lock: Arc::default(),
        }
    }

    fn write(&self, record: &Record) -> Result<(), SendError> {
        let description =
            describe(record).map_err(|error| SendError::Unreadable(error.to_string()))?;
        let appended = self.append(&format!("{description}\n"));
        appended.map_err(|error| SendError::File(format!("{}: {error}", self.path.display())))
    }

    /// Opens the file anew each time, so that it may be moved or deleted under a running Baton.
    fn append(&self, line: &str) -> io::Result<()> {
        let lock = self.write_lock.lock();
        let mut size = fs::metadata(&self.path).map_or(0, |file| file.len());
        if size > 0 && size + line.len() as u64 > self.max_bytes {
            fs::rename(&self.path, self.path.with_added_extension("1"))?;
            size = 0;
        } else if size == 0
            && let Some(folder) = self.path.parent()
        {
            fs::create_dir_all(folder)?;
        }
        let mut file = OpenOptions::new()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(&self.path)?;
        if let Err(error) = file.write_all(line.as_bytes()) {
            // Half a line would spoil the next one.
            let _ = file.set_len(size);
            return Err(error);
        }
        drop(lock);
        file.sync_data()
    }
}

/// A record as people and `jq` read it. JSON is kept as text, so that no tree of it is built.
#[derive(Serialize)]
pub(crate) struct Description {
    received_at: String,
    project_id: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    headers: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    items: Option<Vec<ItemDescription>>,
    /// The body under the name of its route, if the record is no envelope.
    #[serde(flatten)]
    batch: BTreeMap<String, Option<Box<RawValue>>>,
}

#[derive(Serialize)]
struct ItemDescription {
    headers: Option<Box<RawValue>>,
    #[serde(flatten)]
    content: Content,
}

/// A payload is JSON, text or base64, whichever fits first.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Content {
    Payload(Box<RawValue>),
    Text(String),
    Base64(String),
}

impl fmt::Display for Description {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

/// Returns valid JSON on one line. A line break can only be white space there.
fn one_line_of_json(text: &str) -> Option<Box<RawValue>> {
    serde_json::from_str::<&RawValue>(text).ok()?;
    RawValue::from_string(text.replace(['\n', '\r'], " ")).ok()
}

fn describe_item(item: &Item) -> ItemDescription {
    let content = match str::from_utf8(item.payload()) {
        Ok(text) => {
            one_line_of_json(text).map_or_else(|| Content::Text(text.to_owned()), Content::Payload)
        }
        Err(_) => Content::Base64(BASE64_STANDARD.encode(item.payload())),
    };
    ItemDescription {
        headers: one_line_of_json(&item.headers().to_json()),
        content,
    }
}

pub(crate) fn describe(record: &Record) -> Result<Description, UnreadableRecord> {
    let mut description = Description {
        received_at: time::format(record.sender.received_at),
        project_id: record.sender.project_id,
        headers: None,
        items: None,
        batch: BTreeMap::new(),
    };
    if let Some(route) = &record.route {
        let body = one_line_of_json(&String::from_utf8_lossy(&record.plain_body()?));
        description.batch.insert(route.clone(), body);
    } else {
        let envelope = record.envelope()?;
        description.headers = one_line_of_json(&envelope.headers.to_json());
        description.items = Some(envelope.items.iter().map(describe_item).collect());
    }
    Ok(description)
}
