//! How a destination reads a stream: in order, while it settles records in any order.

use std::ops::Range;
use std::task::{Context, Poll};

use bytes::Bytes;

use super::Stream;
use crate::stream::Error;

/// Where a record lies in the queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub stream: Stream,
    pub partition: u16,
    start: u64,
    length: u32,
}

impl Place {
    pub fn new(stream: Stream, partition: u16, offsets: Range<u64>) -> Self {
        let length = offsets.end.saturating_sub(offsets.start);
        Self {
            stream,
            partition,
            start: offsets.start,
            length: length.try_into().unwrap_or(u32::MAX),
        }
    }

    pub fn offsets(self) -> Range<u64> {
        self.start..self.start.saturating_add(self.length.into())
    }
}

pub(crate) enum Arrival {
    Record(Place, Bytes),
    /// The stream is passing to another node. The reader must forget the places that it holds, and
    /// call [`Inbox::release`] once its requests have ended.
    #[cfg_attr(not(feature = "kafka"), expect(dead_code))]
    Revoked,
}

/// The unsettled records of one stream, for one destination.
pub(crate) trait Inbox: Send {
    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Arrival, Error>>;

    /// Does the upkeep of [`Self::poll_next`] while the reader has no room for a record.
    fn poll_paused(&mut self, _: &mut Context<'_>) -> Poll<Result<Arrival, Error>> {
        Poll::Pending
    }

    /// Returns an unsettled record again, or `None` if it is no longer there.
    fn load(&mut self, place: Place) -> Result<Option<Bytes>, Error>;

    /// Marks a record as done. That outlasts a kill after the next [`Self::flush`].
    fn settle(&mut self, place: Place);

    /// Passes over a record that [`Self::load`] no longer finds.
    fn give_up(&mut self, place: Place) {
        self.settle(place);
    }

    fn flush(&mut self);

    /// Returns the offsets whose unsettled records hold on to more room than they are worth, and
    /// should be appended again.
    fn crowded_offsets(&self) -> Vec<Range<u64>>;

    fn release(&mut self) {}
}
