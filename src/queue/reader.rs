//! Reads the unsettled records of one stream of a [`Store`], on behalf of one reader.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;

use super::inbox::{Arrival, Inbox, Place};
use super::progress::Progress;
use super::segment::{Frame, SegmentReader};
use super::{Store, Stream};
use crate::protocol::time;
use crate::stream::{Consumer, Error, Event, Message, Offsets, Partition, Topic};

pub(crate) struct Reader {
    store: Arc<Store>,
    stream: Stream,
    name: String,
    progress: Arc<Progress>,
    position: u64,
    /// The open segment for reading in order.
    segment: Option<SegmentReader>,
    /// The open segment for going back to a record.
    earlier_segment: Option<SegmentReader>,
    partition: Partition,
    is_assigned: bool,
    is_paused: bool,
}

impl Reader {
    pub fn new(store: Arc<Store>, stream: Stream, name: &str) -> Self {
        Self {
            progress: store.log(stream).progress(name),
            store,
            stream,
            name: name.to_owned(),
            position: 0,
            segment: None,
            earlier_segment: None,
            partition: Partition::new(Topic::new(stream.name()), 0),
            is_assigned: false,
            is_paused: false,
        }
    }

    /// Returns the next unsettled frame, damaged or not, or `None` at the end of the stream.
    pub fn next_frame(&mut self) -> io::Result<Option<Frame>> {
        self.position = self.progress.settled().next_unsettled(self.position);
        let log = self.store.log(self.stream);
        let frame = log.read(self.position, &mut self.segment)?;
        if let Some(frame) = &frame {
            self.position = frame.offsets.end;
        }
        Ok(frame)
    }

    /// Returns the next frame that is not damaged. A damaged one is logged, counted and settled.
    pub fn next_sound_frame(&mut self) -> io::Result<Option<SoundFrame>> {
        while let Some(frame) = self.next_frame()? {
            match frame.payload {
                Some(payload) => {
                    return Ok(Some(SoundFrame {
                        offsets: frame.offsets,
                        timestamp_ms: frame.timestamp_ms,
                        payload,
                    }));
                }
                None => self.skip_damage(frame.offsets),
            }
        }
        Ok(None)
    }

    fn skip_damage(&self, offsets: Range<u64>) {
        self.store.count_damage();
        tracing::error!(
            stream = self.stream.name(),
            offset = offsets.start,
            bytes = offsets.end - offsets.start,
            "skipped a damaged record in the queue; check the disk"
        );
        self.settle_offsets(offsets);
    }

    /// Like [`Self::next_sound_frame`], but arranges a wake-up at the end of the stream.
    pub fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<io::Result<SoundFrame>> {
        let mut frame = self.next_sound_frame()?;
        if frame.is_none() {
            // Looking again after asking to be woken closes the gap in which an append is missed.
            self.store.wake_on_append(self.stream, context.waker());
            frame = self.next_sound_frame()?;
        }
        frame.map_or(Poll::Pending, |frame| Poll::Ready(Ok(frame)))
    }

    /// Reads a record again. Returns `None` if it is settled, or has been damaged meanwhile.
    pub fn read_again(&mut self, offsets: &Range<u64>) -> io::Result<Option<Bytes>> {
        if self.progress.settled().contains(offsets) {
            return Ok(None);
        }
        let log = self.store.log(self.stream);
        match log.read(offsets.start, &mut self.earlier_segment)? {
            Some(frame) if frame.offsets == *offsets && frame.payload.is_some() => {
                Ok(frame.payload)
            }
            _ => Ok(None),
        }
    }

    /// Gives up a record that was read once, and cannot be read again.
    pub fn abandon(&self, offsets: Range<u64>) {
        if !self.progress.settled().contains(&offsets) {
            self.skip_damage(offsets);
        }
    }

    /// Returns whether every record that is there now has been read or settled.
    pub fn is_at_end(&self) -> bool {
        let end = self.end();
        self.progress.settled().next_unsettled(self.position) >= end
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    /// Returns the offset after the stream's last record.
    pub fn end(&self) -> u64 {
        self.store.log(self.stream).end()
    }

    /// Marks the records at these offsets as done. That outlasts a kill after [`Self::save`].
    pub fn settle_offsets(&self, offsets: Range<u64>) {
        self.progress.settle(offsets);
        self.store.request_checkpoint();
    }

    pub fn save(&self) {
        self.progress.flush();
    }
}

/// A frame whose checksums hold.
pub(crate) struct SoundFrame {
    pub offsets: Range<u64>,
    pub timestamp_ms: u64,
    pub payload: Bytes,
}

impl Consumer<Bytes> for Reader {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Event<Bytes>, Error>> {
        if !self.is_assigned {
            self.is_assigned = true;
            return Poll::Ready(Ok(Event::Assigned(vec![self.partition.clone()])));
        }
        if self.is_paused {
            return Poll::Pending;
        }
        let frame = std::task::ready!(self.poll_frame(context))?;
        let timestamp = time::from_millis(frame.timestamp_ms);
        let partition = self.partition.clone();
        let message = Message::from_broker(frame.payload, partition, frame.offsets, timestamp);
        Poll::Ready(Ok(Event::Message(message)))
    }

    fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    fn commit(&mut self, offsets: &Offsets) -> Result<(), Error> {
        if let Some(offset) = offsets.get(&self.partition) {
            self.settle_offsets(0..offset);
            self.save();
        }
        Ok(())
    }
}

impl Inbox for Reader {
    fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Arrival, Error>> {
        let frame = std::task::ready!(self.poll_frame(context))?;
        let place = Place::new(self.stream, 0, frame.offsets);
        Poll::Ready(Ok(Arrival::Record(place, frame.payload)))
    }

    fn load(&mut self, place: Place) -> Result<Option<Bytes>, Error> {
        Ok(self.read_again(&place.offsets())?)
    }

    fn settle(&mut self, place: Place) {
        self.settle_offsets(place.offsets());
    }

    fn give_up(&mut self, place: Place) {
        self.abandon(place.offsets());
    }

    fn flush(&mut self) {
        self.save();
    }

    fn crowded_offsets(&self) -> Vec<Range<u64>> {
        self.store.log(self.stream).sparse_segments(&self.name)
    }
}
