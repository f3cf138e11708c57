//! A step that combines many values into one.

use std::pin::Pin;
use std::task::Context;
use std::time::{Duration, SystemTime};

use tokio::time::{Sleep, sleep};

use super::strategy::{Backlog, Next};
use super::{Error, Message, Offsets, Strategy, SubmitError};

/// Collects the values of a [`Reduce`] step.
pub trait Reducer<T>: Send {
    /// What a batch becomes.
    type Output: Send;

    /// Adds a value, or hands back what does not fit. An empty batch must take some of any value.
    fn add(&mut self, value: T) -> Result<(), T>;

    /// Returns how long a batch that begins now stays open.
    fn batch_time(&self) -> Duration;

    /// Ends the batch, and begins an empty one.
    fn take(&mut self) -> Self::Output;
}

/// Gathers values into batches. A batch ends when it is full, when its time is up, or on close;
/// only then do the offsets of its messages travel on.
pub struct Reduce<T, R: Reducer<T>> {
    reducer: R,
    batch: Option<Batch>,
    next: Next<R::Output>,
}

struct Batch {
    committable: Offsets,
    began: SystemTime,
    deadline: Pin<Box<Sleep>>,
}

impl<T, R: Reducer<T>> Reduce<T, R> {
    /// Collects with `reducer`.
    pub fn new(reducer: R, next: impl Strategy<R::Output> + 'static) -> Self {
        Self {
            reducer,
            batch: None,
            next: Next::new(next),
        }
    }

    fn flush(&mut self) -> Result<(), Error> {
        let Some(batch) = self.batch.take() else {
            return Ok(());
        };
        let output = self.reducer.take();
        let message = Message::derived(Some(output), batch.committable, batch.began);
        self.next.offer(message)
    }
}

impl<T, R: Reducer<T>> Strategy<T> for Reduce<T, R> {
    fn submit(&mut self, mut message: Message<T>) -> Result<(), SubmitError<T>> {
        loop {
            let admitted = self.next.admit(message, self.next.is_ready())?;
            let (value, marker) = admitted.split::<T>();
            let batch = self.batch.get_or_insert_with(|| Batch {
                committable: Offsets::default(),
                began: marker.timestamp(),
                deadline: Box::pin(sleep(self.reducer.batch_time())),
            });
            let overflow = value.and_then(|value| self.reducer.add(value).err());
            let Some(rest) = overflow else {
                batch.committable.merge(marker.into_committable());
                return Ok(());
            };
            self.flush().map_err(SubmitError::Failed)?;
            message = marker.replace(rest);
        }
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Result<(), Error> {
        let backlog = if self.batch.is_none() {
            Backlog::Empty
        } else {
            Backlog::Pending
        };
        self.next.poll(context, backlog)?;
        let is_due = |batch: &mut Batch| {
            self.next.is_closed || batch.deadline.as_mut().poll(context).is_ready()
        };
        if self.next.is_ready() && self.batch.as_mut().is_some_and(is_due) {
            self.flush()?;
            self.next.poll(context, Backlog::Empty)?;
        }
        Ok(())
    }

    fn close(&mut self) {
        self.next.is_closed = true;
    }

    fn terminate(&mut self) {
        self.batch = None;
        self.next.terminate();
    }

    fn is_finished(&self) -> bool {
        self.next.is_finished()
    }
}
