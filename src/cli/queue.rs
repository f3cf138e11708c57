//! `baton queue`. Reading works beside a running Baton; changing needs it stopped.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, bail};
use serde_json::json;

use super::{confirm, say};
use crate::app::store_options;
use crate::config::Setup;
use crate::protocol::time;
use crate::queue::{INTERNAL, Reader, Record, Store, Stream};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print how much each stream holds
    Show,
    /// Print a stream's records, one line of JSON each
    Export {
        #[arg(default_value = "dead")]
        stream: Stream,
        /// Whose backlog; by default the upstream's
        #[arg(long, value_name = "NAME")]
        destination: Option<String>,
    },
    /// Queue the dead letters for delivery again
    Replay,
    /// Delete all that a stream holds
    Purge {
        stream: Stream,
        /// Do not ask
        #[arg(long)]
        yes: bool,
    },
}

impl Command {
    pub fn run(self, setup: &Setup) -> anyhow::Result<()> {
        let folders = setup.queue_folders();
        let folder = folders
            .iter()
            .find(|folder| folder.join("lock").exists())
            .with_context(|| format!("there is no queue in {folders:?}"))?;
        let open = if matches!(self, Self::Show | Self::Export { .. }) {
            Store::inspect
        } else {
            Store::open
        };
        let store = Arc::new(open(folder, store_options(setup))?);
        match self {
            Self::Show => {
                say!(
                    "{}: {} of {} bytes",
                    folder.display(),
                    store.size(),
                    store.max_bytes()
                );
                say!(
                    "{:<9}{:<16}{:>10}{:>14}  oldest",
                    "stream",
                    "reader",
                    "records",
                    "bytes"
                );
                for (stream, reader) in Stream::ALL.into_iter().flat_map(|stream| {
                    stream
                        .readers(store.destinations())
                        .into_iter()
                        .map(move |name| (stream, name))
                }) {
                    let mut count = 0;
                    let mut oldest = None;
                    each_record(&store, stream, &reader, |record| {
                        count += 1;
                        oldest = oldest.or(Some(record.sender.received_at));
                        Ok(())
                    })?;
                    say!(
                        "{:<9}{reader:<16}{count:>10}{:>14}  {}",
                        stream.name(),
                        store.backlog(stream, &reader),
                        oldest.map(time::format).unwrap_or_default()
                    );
                }
            }
            Self::Export {
                stream,
                destination,
            } => {
                let readers = stream.readers(store.destinations());
                let reader = readers
                    .iter()
                    .find(|name| destination.as_ref().is_none_or(|wanted| wanted == *name))
                    .with_context(|| format!("its readers are {readers:?}"))?;
                each_record(&store, stream, reader, |record| {
                    let raw = || json!({"text": String::from_utf8_lossy(&record.body)});
                    let mut line = if stream == Stream::Buckets {
                        raw()
                    } else {
                        crate::delivery::describe(&record).unwrap_or_else(|_| raw())
                    };
                    line["destinations"] = json!(record.destinations);
                    line["attempts"] = json!(record.attempts);
                    line["note"] = json!(record.note);
                    Ok(writeln!(std::io::stdout(), "{line}")?)
                })?;
            }
            Self::Replay => say!("queued {} dead letters again", replay(&store)?),
            Self::Purge { stream, yes } => {
                confirm(
                    &format!(
                        "Delete all of the {} stream, undelivered or not?",
                        stream.name()
                    ),
                    yes,
                )?;
                let before = store.size();
                for name in stream.readers(store.destinations()) {
                    store.commit(
                        stream,
                        &name,
                        Reader::new(store.clone(), stream, &name).end(),
                    );
                }
                store.tidy(true, true);
                say!("freed {} bytes", before - store.size());
            }
        }
        Ok(())
    }
}

/// Visits what `name` has yet to finish, with progress on a terminal. Returns where that ends.
fn each_record(
    store: &Arc<Store>,
    stream: Stream,
    name: &str,
    mut visit: impl FnMut(Record) -> anyhow::Result<()>,
) -> anyhow::Result<Reader> {
    let mut reader = Reader::new(store.clone(), stream, name);
    let total = store.backlog(stream, name).max(1);
    let end = reader.end();
    let mut done = 0;
    let mut shown_at = Instant::now();
    let mut has_shown = false;
    while reader.position() < end
        && let Some(frame) = reader.next_frame()?
    {
        done += frame.offsets.end - frame.offsets.start;
        let record = frame
            .payload
            .and_then(|payload| Record::decode(&payload).ok());
        record
            .filter(|record| name == INTERNAL || record.is_for(name))
            .map(&mut visit)
            .transpose()?;
        if shown_at.elapsed() > Duration::from_millis(500) && std::io::stderr().is_terminal() {
            shown_at = Instant::now();
            has_shown = true;
            eprint!("\r{} {}%", stream.name(), done * 100 / total);
        }
    }
    if has_shown {
        eprint!("\r\x1b[K");
    }
    Ok(reader)
}

fn replay(store: &Arc<Store>) -> anyhow::Result<usize> {
    let write = |batch: &mut Vec<_>| match store.write(&std::mem::take(batch), true).pop() {
        Some((_, error)) => bail!(error),
        None => Ok(()),
    };
    let mut batch = Vec::new();
    let mut count = 0;
    let reader = each_record(store, Stream::Dead, INTERNAL, |mut record| {
        // What no configured destination is left to take stays a dead letter.
        let is_deliverable = store.destinations().iter().any(|name| record.is_for(name));
        if is_deliverable {
            record.sender.received_at = SystemTime::now();
            record.attempts = 0;
            record.note = None;
            count += 1;
        }
        batch.push((
            if is_deliverable {
                record.stream()
            } else {
                Stream::Dead
            },
            record.encode(),
        ));
        if batch.len() >= 64 {
            write(&mut batch)
        } else {
            Ok(())
        }
    })?;
    write(&mut batch)?;
    store.tidy(true, false);
    reader.commit_position();
    store.tidy(true, true);
    Ok(count)
}
