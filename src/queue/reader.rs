//! Reads a stream of a [`Store`] from one reader's cursor.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::Bytes;

use super::segment::{Frame, SegmentReader};
use super::{Store, Stream};
use crate::protocol::time;
use crate::stream::{Consumer, Error, Event, Message, Offsets, Partition, Topic};

pub(crate) struct Reader {
    store: Arc<Store>,
    stream: Stream,
    name: String,
    position: u64,
    segment: Option<SegmentReader>,
    partition: Partition,
    is_assigned: bool,
    is_paused: bool,
}

impl Reader {
    pub fn new(store: Arc<Store>, stream: Stream, name: &str) -> Self {
        let position = store.log(stream).cursor(name);
        let partition = Partition::new(Topic::new(stream.name()), 0);
        Self {
            store,
            stream,
            name: name.to_owned(),
            position,
            segment: None,
            partition,
            is_assigned: false,
            is_paused: false,
        }
    }

    /// The next frame, damaged or not; `None` at the end of the stream.
    pub fn next_frame(&mut self) -> io::Result<Option<Frame>> {
        let frame = self
            .store
            .log(self.stream)
            .read(self.position, &mut self.segment)?;
        self.position = frame
            .as_ref()
            .map_or(self.position, |frame| frame.offsets.end);
        Ok(frame)
    }

    /// Like [`Self::next_frame`], for a reader that will commit it: damage is logged and counted.
    pub fn take_frame(&mut self) -> io::Result<Option<Frame>> {
        let frame = self.next_frame()?;
        if let Some(Frame {
            offsets,
            payload: None,
            ..
        }) = &frame
        {
            self.store.damaged.fetch_add(1, Relaxed);
            let stream = self.stream.name();
            let offset = offsets.start;
            let bytes = offsets.end - offsets.start;
            tracing::error!(
                stream,
                offset,
                bytes,
                "skipped a damaged record in the queue; check the disk"
            );
        }
        Ok(frame)
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    /// The offset after the stream's last record.
    pub fn end(&self) -> u64 {
        self.store.log(self.stream).end()
    }

    /// Marks all that has been read as done.
    pub fn commit_position(&self) {
        self.store.commit(self.stream, &self.name, self.position);
    }
}

impl Consumer<Bytes> for Reader {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Event<Bytes>, Error>> {
        if !std::mem::replace(&mut self.is_assigned, true) {
            return Poll::Ready(Ok(Event::Assigned(vec![self.partition.clone()])));
        }
        if self.is_paused {
            return Poll::Pending;
        }
        let mut frame = self.take_frame()?;
        if frame.is_none() {
            // Looking again after asking to be woken closes the gap in which an append could be missed.
            self.store.wake_on_append(self.stream, context.waker());
            frame = self.take_frame()?;
        }
        let Some(Frame {
            offsets,
            timestamp_ms,
            payload,
        }) = frame
        else {
            return Poll::Pending;
        };
        let partition = self.partition.clone();
        let timestamp = time::from_millis(timestamp_ms);
        Poll::Ready(Ok(Event::Message(match payload {
            Some(payload) => Message::from_broker(payload, partition, offsets, timestamp),
            None => Message::gap(partition, offsets, timestamp),
        })))
    }

    fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    fn commit(&mut self, offsets: &Offsets) -> Result<(), Error> {
        if let Some(offset) = offsets.get(&self.partition) {
            self.store.commit(self.stream, &self.name, offset);
        }
        Ok(())
    }
}
