//! `baton queue`: looks into the queue, and replays or purges it.

use std::io::{IsTerminal, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use serde_json::json;

use super::{block_on, confirm, say};
use crate::app::store_options;
use crate::config::Setup;
use crate::delivery::describe;
use crate::protocol::time;
use crate::queue::{
    Fsync, INTERNAL, OpenQueueError, Reader, Reclaim, Record, Store, Stream, maintenance,
};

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
        let folder = folders.iter().find(|folder| folder.join("lock").exists());
        let folder = folder.with_context(|| format!("there is no queue in {folders:?}"))?;
        let inspect = || Store::inspect(folder, store_options(setup)).map(Arc::new);
        match self {
            Self::Show => show(&inspect()?, folder),
            Self::Export {
                stream,
                destination,
            } => export(&inspect()?, stream, destination.as_deref()),
            Self::Replay => change(setup, folder, maintenance::Change::Replay),
            Self::Purge { stream, yes } => {
                confirm(
                    &format!(
                        "Delete all of the {} stream, undelivered or not?",
                        stream.name()
                    ),
                    yes,
                )?;
                change(setup, folder, maintenance::Change::Purge(stream))
            }
        }
    }
}

fn change(setup: &Setup, folder: &Path, change: maintenance::Change) -> anyhow::Result<()> {
    let store = match Store::open(folder, store_options(setup)) {
        Err(OpenQueueError::Locked { .. }) => {
            say!("{}", crate::app::request_change(folder, change)?);
            return Ok(());
        }
        opened => Arc::new(opened?),
    };
    block_on(async {
        let writer = tokio::spawn(store.clone().run());
        let report = change.apply(&store, |_, _| {}).await?;
        writer.abort();
        say!("{report}");
        Ok(())
    })?;
    store.checkpoint(Fsync::Yes, Reclaim::All);
    Ok(())
}

fn show(store: &Arc<Store>, folder: &Path) -> anyhow::Result<()> {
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
    for stream in Stream::ALL {
        for reader in stream.readers(&store.destinations()) {
            let mut count = 0;
            let mut oldest = None;
            each_record(store, stream, &reader, |record| {
                count += 1;
                oldest.get_or_insert(record.sender.received_at);
                Ok(())
            })?;
            let bytes = store.backlog(stream, &reader);
            let oldest = oldest.map(time::format).unwrap_or_default();
            say!(
                "{:<9}{reader:<16}{count:>10}{bytes:>14}  {oldest}",
                stream.name()
            );
        }
    }
    Ok(())
}

fn export(store: &Arc<Store>, stream: Stream, destination: Option<&str>) -> anyhow::Result<()> {
    let readers = stream.readers(&store.destinations());
    let reader = readers
        .iter()
        .find(|name| destination.is_none_or(|wanted| wanted == *name));
    let reader = reader.with_context(|| format!("its readers are {readers:?}"))?;
    each_record(store, stream, reader, |record| {
        let described = describe(&record)
            .ok()
            .and_then(|description| serde_json::to_value(description).ok());
        let mut line =
            described.unwrap_or_else(|| json!({"text": String::from_utf8_lossy(&record.body)}));
        line["destinations"] = json!(record.destinations[..]);
        line["attempts"] = json!(record.attempts);
        line["note"] = json!(record.note);
        Ok(writeln!(std::io::stdout(), "{line}")?)
    })
}

/// Visits what the reader `name` has yet to finish, and shows the progress on a terminal.
fn each_record(
    store: &Arc<Store>,
    stream: Stream,
    name: &str,
    mut visit: impl FnMut(Record) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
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
        if let Some(record) = frame
            .payload
            .and_then(|payload| Record::decode(&payload).ok())
            && (name == INTERNAL || record.is_for(name))
        {
            visit(record)?;
        }
        if shown_at.elapsed() > Duration::from_millis(500) && std::io::stderr().is_terminal() {
            shown_at = Instant::now();
            has_shown = true;
            eprint!("\r{} {}%", stream.name(), done * 100 / total);
        }
    }
    if has_shown {
        eprint!("\r\x1b[K");
    }
    Ok(())
}
