//! The queue between ingest and delivery.
//!
//! Invariant: a record stays in the queue until each of its readers has settled it. A crash can
//! therefore repeat an envelope, but cannot skip one whose append was confirmed.

mod backend;
mod disk;
mod inbox;
#[cfg(feature = "kafka")]
mod kafka;
mod lane;
mod listing;
mod log;
pub(crate) mod maintenance;
mod progress;
mod reader;
mod record;
mod segment;
mod settled;
mod shares;
mod store;
#[cfg(test)]
pub(crate) mod test_disk;
#[cfg(test)]
mod tests;

pub(crate) use self::backend::{AppendError, AppendKind, Confirmation, Queue, Unconfirmed};
pub(crate) use self::inbox::{Arrival, Inbox, Place};
#[cfg(feature = "kafka")]
pub(crate) use self::kafka::Kafka;
pub(crate) use self::lane::{INTERNAL, Lane, Priority, Stream};
pub(crate) use self::log::{Fsync, Reclaim};
pub(crate) use self::reader::Reader;
pub(crate) use self::record::{Record, UPSTREAM, UnreadableRecord};
pub(crate) use self::shares::NoRoom;
pub(crate) use self::store::{OpenQueueError, Store, StoreOptions};
