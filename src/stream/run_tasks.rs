//! Concurrent work whose results leave in order.

use std::collections::VecDeque;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::stream::{FuturesUnordered, StreamExt};

use super::strategy::{Backlog, Next};
use super::{BoxFuture, Error, Message, Strategy, SubmitError};

/// A future that gives the serial number of its message along with its result.
type Running<U> = BoxFuture<'static, (u64, Result<Option<U>, Error>)>;

/// A message that has not been passed on yet.
struct Slot<U> {
    message: Message<U>,
    /// The weight of its value while its future runs. It is `None` once the result is there.
    running_weight: Option<usize>,
}

/// How a value is dealt with.
pub(super) enum Work<U> {
    Done(Option<U>),
    Running(Running<U>),
}

/// Runs a future for each value, many at once, on the processor's own task.
///
/// A result is passed on only after all earlier ones. A future that gives `None` filters its
/// message.
pub struct RunTasks<T, U> {
    start: Box<dyn FnMut(T, u64) -> Work<U> + Send>,
    weigh: fn(&T) -> usize,
    max_pending: usize,
    max_weight: usize,
    /// The weight of the values whose futures are running.
    weight: usize,
    running: FuturesUnordered<Running<U>>,
    /// Every message that has not been passed on yet, in order of arrival.
    window: VecDeque<Slot<U>>,
    /// The serial number of the window's first message.
    first: u64,
    next: Next<U>,
}

impl<T, U> RunTasks<T, U> {
    /// Rejects messages while `max_pending` are running or waiting for earlier ones.
    pub fn new<F>(
        mut task: impl FnMut(T) -> F + Send + 'static,
        max_pending: usize,
        next: impl Strategy<U> + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Option<U>, Error>> + Send + 'static,
    {
        let start = move |value, serial| {
            Work::Running(Box::pin(task(value).map(move |result| (serial, result))))
        };
        Self::with_start(start, max_pending, next)
    }

    pub(super) fn with_start(
        start: impl FnMut(T, u64) -> Work<U> + Send + 'static,
        max_pending: usize,
        next: impl Strategy<U> + 'static,
    ) -> Self {
        Self {
            start: Box::new(start),
            weigh: |_| 1,
            max_pending: max_pending.max(1),
            max_weight: usize::MAX,
            weight: 0,
            running: FuturesUnordered::new(),
            window: VecDeque::new(),
            first: 0,
            next: Next::new(next),
        }
    }

    /// Also rejects messages while the running values weigh `max_weight` or more, such as in bytes.
    #[must_use]
    pub fn with_weight_limit(self, weigh: fn(&T) -> usize, max_weight: usize) -> Self {
        Self {
            weigh,
            max_weight: max_weight.max(1),
            ..self
        }
    }

    /// Passes on the finished messages at the front of the window. Returns whether there were any.
    fn pass_on_finished(&mut self) -> Result<bool, Error> {
        let before = self.first;
        while self.next.is_ready()
            && let Some(slot) = self
                .window
                .pop_front_if(|slot| slot.running_weight.is_none())
        {
            self.first += 1;
            self.next.offer(slot.message)?;
        }
        Ok(self.first != before)
    }
}

impl<T, U: Send> Strategy<T> for RunTasks<T, U> {
    fn submit(&mut self, message: Message<T>) -> Result<(), SubmitError<T>> {
        let has_room = self.window.len() < self.max_pending && self.weight < self.max_weight;
        let (value, marker) = self.next.admit(message, has_room)?.split();
        let weight = value.as_ref().map_or(0, self.weigh);
        let serial = self.first + self.window.len() as u64;
        let work = match value {
            Some(value) => (self.start)(value, serial),
            None => Work::Done(None),
        };
        let mut slot = Slot {
            message: marker,
            running_weight: None,
        };
        match work {
            Work::Done(None) => {}
            Work::Done(Some(result)) => slot.message.fill(result),
            Work::Running(future) => {
                self.running.push(future);
                self.weight += weight;
                slot.running_weight = Some(weight);
            }
        }
        self.window.push_back(slot);
        self.pass_on_finished().map_err(SubmitError::Failed)?;
        Ok(())
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Result<(), Error> {
        while let Poll::Ready(Some((serial, result))) = self.running.poll_next_unpin(context) {
            let result = result?;
            let slot = &mut self.window[(serial - self.first) as usize];
            self.weight -= slot.running_weight.take().unwrap_or(0);
            if let Some(result) = result {
                slot.message.fill(result);
            }
        }
        self.pass_on_finished()?;
        loop {
            let backlog = if self.window.is_empty() {
                Backlog::Empty
            } else {
                Backlog::Pending
            };
            self.next.poll(context, backlog)?;
            if !self.pass_on_finished()? {
                return Ok(());
            }
        }
    }

    fn close(&mut self) {
        self.next.is_closed = true;
    }

    fn terminate(&mut self) {
        self.running.clear();
        self.window.clear();
        self.next.terminate();
    }

    fn is_finished(&self) -> bool {
        self.next.is_finished()
    }
}
