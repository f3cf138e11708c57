//! Steps that finish within `submit`.

use std::task::Context;

use super::strategy::{Backlog, Next, delegate_lifecycle};
use super::{Error, Message, Strategy, SubmitError};

type Step<T, U> = Box<dyn FnMut(Message<T>) -> Result<Message<U>, Error> + Send>;

/// Maps each value with a function that must not block.
pub struct RunTask<T, U> {
    step: Step<T, U>,
    next: Next<U>,
}

impl<T, U> RunTask<T, U> {
    /// An error of `task` ends the processor.
    pub fn new(
        mut task: impl FnMut(T) -> Result<U, Error> + Send + 'static,
        next: impl Strategy<U> + 'static,
    ) -> Self {
        let step = move |message: Message<T>| match message.split() {
            (Some(value), marker) => Ok(marker.replace(task(value)?)),
            (None, marker) => Ok(marker),
        };
        Self {
            step: Box::new(step),
            next: Next::new(next),
        }
    }
}

impl<T, U: Send> Strategy<T> for RunTask<T, U> {
    fn submit(&mut self, message: Message<T>) -> Result<(), SubmitError<T>> {
        let message = self.next.admit(message, self.next.is_ready())?;
        let result = (self.step)(message).map_err(SubmitError::Failed)?;
        self.next.offer(result).map_err(SubmitError::Failed)
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Result<(), Error> {
        self.next.poll(context, Backlog::Empty)
    }

    fn close(&mut self) {
        self.next.is_closed = true;
    }

    fn terminate(&mut self) {
        self.next.terminate();
    }

    fn is_finished(&self) -> bool {
        self.next.is_finished()
    }
}

/// Turns each value that fails a test into a filtered marker, so that its offset is still
/// committed.
pub struct Filter<T>(RunTask<T, T>);

impl<T> Filter<T> {
    /// Passes on the values for which `keeps` is true.
    pub fn new(
        mut keeps: impl FnMut(&T) -> bool + Send + 'static,
        next: impl Strategy<T> + 'static,
    ) -> Self {
        let step = move |message: Message<T>| {
            if message.value().is_none_or(&mut keeps) {
                Ok(message)
            } else {
                Ok(message.into_filtered())
            }
        };
        Self(RunTask {
            step: Box::new(step),
            next: Next::new(next),
        })
    }
}

impl<T: Send> Strategy<T> for Filter<T> {
    fn submit(&mut self, message: Message<T>) -> Result<(), SubmitError<T>> {
        self.0.submit(message)
    }

    delegate_lifecycle!();
}
