//! Many values into one.

use std::pin::Pin;
use std::task::Context;
use std::time::{Duration, SystemTime};

use tokio::time::{Sleep, sleep};

use super::strategy::Next;
use super::{Error, Message, Offsets, Strategy, SubmitError};

/// Collects the values of a [`Reduce`] step.
pub trait Reducer<T>: Send {
    /// What a batch becomes.
    type Output: Send;

    /// Adds a value, or hands back what does not fit. An empty batch must take some of any value.
    fn add(&mut self, value: T) -> Result<(), T>;

    /// How long a batch that begins now stays open.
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
        let Some(Batch {
            committable, began, ..
        }) = self.batch.take()
        else {
            return Ok(());
        };
        self.next.offer(Message::derived(
            Some(self.reducer.take()),
            committable,
            began,
        ))
    }
}

impl<T, R: Reducer<T>> Strategy<T> for Reduce<T, R> {
    fn submit(&mut self, mut message: Message<T>) -> Result<(), SubmitError<T>> {
        loop {
            let (value, marker) = self.next.admit(message, self.next.is_ready())?.split::<T>();
            let batch = self.batch.get_or_insert_with(|| Batch {
                committable: Offsets::default(),
                began: marker.timestamp(),
                deadline: Box::pin(sleep(self.reducer.batch_time())),
            });
            let Some(Err(rest)) = value.map(|value| self.reducer.add(value)) else {
                batch.committable.merge(marker.into_committable());
                return Ok(());
            };
            self.flush().map_err(SubmitError::Failed)?;
            message = marker.replace(rest);
        }
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Result<(), Error> {
        self.next.poll(context, self.batch.is_none())?;
        let is_due = |batch: &mut Batch| {
            self.next.is_closed || batch.deadline.as_mut().poll(context).is_ready()
        };
        if self.next.is_ready() && self.batch.as_mut().is_some_and(is_due) {
            self.flush()?;
            self.next.poll(context, true)?;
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
