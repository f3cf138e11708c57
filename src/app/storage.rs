//! Chooses and opens the place of the queue.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::bail;

use crate::config::{Setup, Storage};
use crate::queue::{OpenQueueError, Queue, Store, StoreOptions, UPSTREAM};

pub(crate) fn store_options(setup: &Setup) -> StoreOptions {
    let config = &setup.config;
    let mirrors = setup
        .config
        .destinations
        .iter()
        .map(|mirror| mirror.name.clone());
    StoreOptions {
        max_bytes: config.spool.envelopes.max_disk_size.0 as u64,
        sync: config.queue.sync,
        sync_interval: config.queue.sync_interval_ms.get(),
        destinations: [UPSTREAM.to_owned()].into_iter().chain(mirrors).collect(),
    }
}

/// The queue in the first folder that can be written.
pub(crate) fn open_store(setup: &Setup) -> anyhow::Result<(Store, PathBuf)> {
    let mut faults = Vec::new();
    for folder in setup.queue_folders() {
        match Store::open(&folder, store_options(setup)) {
            Ok(store) => return Ok((store, folder)),
            // A folder that holds a backlog is never passed over for an empty one.
            Err(error @ OpenQueueError::Unwritable { .. }) if !folder.join("lock").exists() => {
                faults.push(error.to_string())
            }
            Err(error) => return Err(error.into()),
        }
    }
    bail!(
        "{}; set `queue.path` to a writable folder, or `queue.storage: memory` to accept that a restart loses data",
        faults.join("; ")
    )
}

/// Warns if a place in which this config would keep its queue without `queue.path` holds a backlog.
fn warn_of_other_queues(setup: &Setup, in_use: &std::path::Path) {
    let mut without_path = setup.clone();
    without_path.config.queue.path = None;
    let mut folders = without_path.queue_folders();
    without_path.config.spool.envelopes.path = None;
    folders.extend(without_path.queue_folders());
    folders.dedup();
    for folder in folders
        .iter()
        .filter(|folder| folder.canonicalize().ok() != in_use.canonicalize().ok())
    {
        let Ok(store) = Store::inspect(folder, store_options(setup)) else {
            continue;
        };
        let bytes: u64 = crate::queue::Stream::DELIVERED
            .iter()
            .map(|&stream| store.backlog(stream, UPSTREAM))
            .sum();
        if bytes > 0 {
            tracing::warn!(
                bytes,
                "{} holds a backlog that will not be delivered; point `queue.path` there until it has drained",
                folder.display()
            );
        }
    }
}

pub(super) fn open_queue(setup: &Setup) -> anyhow::Result<(Queue, Option<PathBuf>)> {
    #[cfg(feature = "kafka")]
    if setup.config.queue.kafka.brokers.is_some() {
        return Ok((
            Arc::new(crate::queue::Kafka::connect(&setup.config.queue.kafka)?),
            None,
        ));
    }
    if setup.config.queue.storage == Storage::Memory {
        tracing::warn!(
            "the queue is in memory: what has not been delivered is lost when Baton stops"
        );
        return Ok((
            Arc::new(Arc::new(Store::in_memory(store_options(setup))?)),
            None,
        ));
    }
    let (store, folder) = open_store(setup)?;
    warn_of_other_queues(setup, &folder);
    tracing::info!(bytes = store.size(), "the queue is in {}", folder.display());
    Ok((Arc::new(Arc::new(store)), Some(folder)))
}
