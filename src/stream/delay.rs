//! A step that lets each message wait until its time has come.

use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use super::strategy::{Backlog, Next};
use super::{Error, Message, Strategy, SubmitError};

/// Rejects a message that is not due yet. It keeps nothing, so all that waits stays in the log.
pub(crate) struct Delay<T> {
    time_left: Box<dyn FnMut(&T) -> Duration + Send>,
    timer: Pin<Box<Sleep>>,
    /// The task that polled last. A timer that is set between two polls must wake it.
    waker: Waker,
    next: Next<T>,
}

impl<T> Delay<T> {
    /// `time_left` is asked again after the time that it gave, until it gives zero.
    pub fn new(
        time_left: impl FnMut(&T) -> Duration + Send + 'static,
        next: impl Strategy<T> + 'static,
    ) -> Self {
        Self {
            time_left: Box::new(time_left),
            timer: Box::pin(sleep(Duration::ZERO)),
            waker: Waker::noop().clone(),
            next: Next::new(next),
        }
    }
}

impl<T: Send> Strategy<T> for Delay<T> {
    fn submit(&mut self, message: Message<T>) -> Result<(), SubmitError<T>> {
        let has_room = self.next.is_ready() && self.timer.deadline() <= Instant::now();
        let message = self.next.admit(message, has_room)?;
        let time_left = message.value().map_or(Duration::ZERO, &mut self.time_left);
        if !time_left.is_zero() {
            self.timer.as_mut().reset(Instant::now() + time_left);
            if self
                .timer
                .as_mut()
                .poll(&mut Context::from_waker(&self.waker))
                .is_ready()
            {
                self.waker.wake_by_ref();
            }
            return Err(SubmitError::Rejected(message));
        }
        self.next.offer(message).map_err(SubmitError::Failed)
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Result<(), Error> {
        self.waker.clone_from(context.waker());
        let _ = self.timer.as_mut().poll(context);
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
