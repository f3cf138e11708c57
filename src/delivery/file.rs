//! A destination that is a file, with one line of JSON for each envelope.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::protocol::{Item, time};
use crate::queue::{Record, UnreadableRecord};
use crate::upstream::Failure;

pub(super) struct FileSink {
    pub path: PathBuf,
    max_bytes: u64,
    /// Held while a line is written, so that lines do not mix.
    turn: Arc<Mutex<()>>,
}

/// A record as people and `jq` read it. A payload is JSON, text or base64, whichever fits first.
pub(crate) fn describe(record: &Record) -> Result<Value, UnreadableRecord> {
    let tree = |text: &str| serde_json::from_str::<Value>(text).unwrap_or_default();
    let item = |item: &Item| {
        let (name, payload) = match (
            serde_json::from_slice::<Value>(item.payload()),
            str::from_utf8(item.payload()),
        ) {
            (Ok(json), _) => ("payload", json),
            (_, Ok(text)) => ("text", text.into()),
            _ => ("base64", BASE64_STANDARD.encode(item.payload()).into()),
        };
        json!({"headers": tree(&item.headers().to_json()), name: payload})
    };
    let mut line = json!({"received_at": time::format(record.sender.received_at), "project_id": record.sender.project_id});
    match &record.route {
        Some(route) => {
            line[route] = serde_json::from_slice(&record.plain_body()?).unwrap_or_default()
        }
        None => {
            let envelope = record.envelope()?;
            line["headers"] = tree(&envelope.headers.to_json());
            line["items"] = envelope.items.iter().map(item).collect();
        }
    }
    Ok(line)
}

impl FileSink {
    pub fn new(path: PathBuf, max_bytes: usize) -> Self {
        Self {
            path,
            max_bytes: max_bytes as u64,
            turn: Arc::default(),
        }
    }

    pub async fn write(&self, record: &Record) -> Result<(), Failure> {
        let record = record.clone();
        let path = self.path.clone();
        let max_bytes = self.max_bytes;
        let turn = self.turn.clone();
        crate::intake::blocking(move || {
            let line = format!(
                "{}\n",
                describe(&record).map_err(|error| Failure::Unreadable(error.to_string()))?
            );
            append(&path, &line, max_bytes, &turn)
                .map_err(|error| Failure::File(format!("{}: {error}", path.display())))
        })
        .await
    }
}

/// Opens the file anew each time, so that it may be moved or deleted under a running Baton.
fn append(path: &Path, line: &str, max_bytes: u64, turn: &Mutex<()>) -> io::Result<()> {
    let turn = turn.lock();
    let mut size = fs::metadata(path).map_or(0, |file| file.len());
    if size > 0 && size + line.len() as u64 > max_bytes {
        fs::rename(path, path.with_added_extension("1"))?;
        size = 0;
    } else if size == 0 {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
    }
    let mut file = OpenOptions::new()
        .create(true)
        .append(true)
        .mode(0o600)
        .open(path)?;
    file.write_all(line.as_bytes())
        .inspect_err(|_| _ = file.set_len(size))?;
    drop(turn);
    file.sync_data()
}
