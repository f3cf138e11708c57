//! One stream of the queue, as a destination reads it. It recovers from errors by itself.

use std::ops::Range;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use crate::log_limit::log_rate_limited;
use crate::queue::{Arrival, Inbox, Place, Queue, Stream};
use crate::stream::Error;

const REOPEN_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Source {
    pub stream: Stream,
    reader: String,
    queue: Queue,
    inbox: Option<Box<dyn Inbox>>,
    state: State,
    /// The offsets that an earlier run wrote, and that this run has not read yet.
    inherited: Range<u64>,
    has_unflushed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Reading,
    /// The stream is passing to another node, once the records that are out have come back.
    Revoked,
    /// Reading has failed, and begins again once the records that are out have come back.
    Broken,
    Closed {
        reopens_at: Instant,
    },
}

impl Source {
    pub fn new(queue: &Queue, stream: Stream, reader: &str) -> Self {
        Self {
            stream,
            reader: reader.to_owned(),
            queue: queue.clone(),
            inbox: None,
            state: State::Closed {
                reopens_at: Instant::now(),
            },
            inherited: 0..queue.local().map_or(0, |store| store.end(stream)),
            has_unflushed: false,
        }
    }

    /// Returns whether the places that were read from this source must be forgotten.
    pub fn is_interrupted(&self) -> bool {
        matches!(self.state, State::Revoked | State::Broken)
    }

    pub fn is_reading(&self) -> bool {
        self.state == State::Reading
    }

    /// Goes on after an interruption. No record of this source may be out any more.
    pub fn resume(&mut self, now: Instant) {
        self.flush();
        match (self.state, &mut self.inbox) {
            (State::Revoked, Some(inbox)) => {
                inbox.release();
                self.state = State::Reading;
            }
            _ => {
                self.inbox = None;
                self.state = State::Closed {
                    reopens_at: now + REOPEN_PAUSE,
                };
            }
        }
    }

    pub fn open_if_due(&mut self, now: Instant) {
        if !matches!(self.state, State::Closed { reopens_at } if reopens_at <= now) {
            return;
        }
        match self.queue.inbox(self.stream, &self.reader) {
            Ok(inbox) => {
                self.inbox = Some(inbox);
                self.state = State::Reading;
            }
            Err(error) => self.fail(&error),
        }
    }

    fn fail(&mut self, error: &Error) {
        log_rate_limited!(
            error,
            destination = self.reader.as_str(),
            stream = self.stream.name(),
            "reading the queue has failed, and starts again: {error}"
        );
        self.state = State::Broken;
    }

    /// Returns the next record, if there is one now.
    pub fn next(&mut self, context: &mut Context<'_>) -> Option<(Place, Bytes)> {
        self.poll_with(|inbox| inbox.poll_next(context))
    }

    /// Keeps the source alive while the destination has no room for its records.
    pub fn idle(&mut self, context: &mut Context<'_>) {
        self.poll_with(|inbox| inbox.poll_paused(context));
    }

    fn poll_with(
        &mut self,
        poll: impl FnOnce(&mut dyn Inbox) -> Poll<Result<Arrival, Error>>,
    ) -> Option<(Place, Bytes)> {
        if !self.is_reading() {
            return None;
        }
        match poll(self.inbox.as_deref_mut()?) {
            Poll::Ready(Ok(Arrival::Record(place, bytes))) => return Some((place, bytes)),
            Poll::Ready(Ok(Arrival::Revoked)) => self.state = State::Revoked,
            Poll::Ready(Err(error)) => self.fail(&error),
            Poll::Pending => {}
        }
        None
    }

    /// Returns whether an earlier run wrote this record, and this is the first time it is asked.
    pub fn take_inherited(&mut self, place: Place) -> bool {
        let is_inherited = self.inherited.contains(&place.offsets().start);
        if is_inherited {
            self.inherited.start = place.offsets().end;
        }
        is_inherited
    }

    /// Reads a record again. If that is not possible now, it comes again when reading resumes.
    pub fn load(&mut self, place: Place) -> Option<Bytes> {
        let inbox = self.inbox.as_mut()?;
        match inbox.load(place) {
            Ok(Some(bytes)) => return Some(bytes),
            Ok(None) => inbox.give_up(place),
            Err(error) => self.fail(&error),
        }
        None
    }

    pub fn settle(&mut self, place: Place) {
        if let Some(inbox) = &mut self.inbox {
            inbox.settle(place);
            self.has_unflushed = true;
        }
    }

    /// Makes what was settled outlast a kill.
    pub fn flush(&mut self) {
        if std::mem::take(&mut self.has_unflushed)
            && let Some(inbox) = &mut self.inbox
        {
            inbox.flush();
        }
    }

    pub fn crowded_offsets(&self) -> Vec<Range<u64>> {
        self.inbox
            .as_ref()
            .map_or(Vec::new(), |inbox| inbox.crowded_offsets())
    }
}
