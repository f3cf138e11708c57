//! The contract of a strategy.

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Duration;

use super::{BoxFuture, Message};

/// A failure that ends a [`Processor`](super::Processor).
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// Why [`Strategy::submit`] did not take a message.
#[derive(Debug)]
pub enum SubmitError<T> {
    /// There is no room now. Offer it again after the next [`Strategy::poll`].
    Rejected(Message<T>),
    /// The strategy has been closed.
    Closed(Message<T>),
    /// Work on the message failed.
    Failed(Error),
}

/// One step of processing, which passes its results on to the next.
pub trait Strategy<T>: Send {
    /// Offers a message. Never blocks. Work that it starts may need a `poll` to go on.
    fn submit(&mut self, message: Message<T>) -> Result<(), SubmitError<T>>;

    /// Advances pending work and reports its failures. Never blocks. Wakes the task of `context`
    /// when there is more to do, which includes having room again after a rejection.
    fn poll(&mut self, context: &mut Context<'_>) -> Result<(), Error>;

    /// Stops accepting messages. What was accepted is still finished.
    fn close(&mut self);

    /// Stops at once, and abandons pending work without committing it.
    fn terminate(&mut self);

    /// Returns whether this strategy and all after it are closed, with nothing pending.
    fn is_finished(&self) -> bool;

    /// Closes, then finishes and commits pending work. What is left after `timeout` is abandoned.
    fn join(&mut self, timeout: Duration) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            self.close();
            let finished = poll_fn(|context| match self.poll(context) {
                Ok(()) if !self.is_finished() => Poll::Pending,
                outcome => Poll::Ready(outcome),
            });
            let outcome = tokio::time::timeout(timeout, finished).await;
            self.terminate();
            outcome.unwrap_or(Ok(()))
        })
    }
}

/// A consumer or a strategy has broken the contract of its trait.
#[derive(Debug, thiserror::Error)]
pub(super) enum ContractError {
    #[error("a paused consumer gave a message")]
    MessageWhilePaused,
    #[error("a consumer gave a message before any assignment")]
    MessageBeforeAssignment,
    #[error("the strategy closed itself")]
    ClosedItself,
    #[error("a strategy was closed before the one in front of it")]
    ClosedOutOfOrder,
}

/// Whether a strategy still has messages of its own to pass on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Backlog {
    Empty,
    Pending,
}

/// The next strategy in a chain, with the message that it last rejected. The strategy that holds
/// this is called its owner.
pub(super) struct Next<T> {
    strategy: Box<dyn Strategy<T>>,
    held: Option<Message<T>>,
    /// The owner takes no more messages.
    pub is_closed: bool,
}

impl<T> Next<T> {
    pub fn new(strategy: impl Strategy<T> + 'static) -> Self {
        Self {
            strategy: Box::new(strategy),
            held: None,
            is_closed: false,
        }
    }

    pub fn is_ready(&self) -> bool {
        self.held.is_none()
    }

    /// Hands the owner's incoming message back if the owner is closed or has no room.
    pub fn admit<U>(
        &self,
        message: Message<U>,
        has_room: bool,
    ) -> Result<Message<U>, SubmitError<U>> {
        if self.is_closed {
            return Err(SubmitError::Closed(message));
        }
        if !has_room {
            return Err(SubmitError::Rejected(message));
        }
        Ok(message)
    }

    /// Passes a message on, or holds it. Call only while [`Self::is_ready`].
    pub fn offer(&mut self, message: Message<T>) -> Result<(), Error> {
        match self.strategy.submit(message) {
            Ok(()) => {}
            Err(SubmitError::Rejected(message)) => self.held = Some(message),
            Err(SubmitError::Closed(_)) => {
                return Err(ContractError::ClosedOutOfOrder.into());
            }
            Err(SubmitError::Failed(error)) => return Err(error),
        }
        Ok(())
    }

    /// Polls the next strategy and offers it the held message again. Closes it once the owner is
    /// closed and has nothing left to pass on.
    pub fn poll(&mut self, context: &mut Context<'_>, backlog: Backlog) -> Result<(), Error> {
        self.strategy.poll(context)?;
        let mut needs_poll = false;
        if let Some(message) = self.held.take() {
            self.offer(message)?;
            needs_poll = self.is_ready();
        }
        if self.is_closed && backlog == Backlog::Empty && self.is_ready() {
            self.strategy.close();
            needs_poll = true;
        }
        if needs_poll {
            self.strategy.poll(context)?;
        }
        Ok(())
    }

    pub fn terminate(&mut self) {
        self.is_closed = true;
        self.held = None;
        self.strategy.terminate();
    }

    pub fn is_finished(&self) -> bool {
        self.strategy.is_finished()
    }
}

/// Implements every method of [`Strategy`] except `submit` by delegating to the field `.0`.
macro_rules! delegate_lifecycle {
    () => {
        fn poll(
            &mut self,
            context: &mut std::task::Context<'_>,
        ) -> Result<(), $crate::stream::Error> {
            self.0.poll(context)
        }

        fn close(&mut self) {
            self.0.close();
        }

        fn terminate(&mut self) {
            self.0.terminate();
        }

        fn is_finished(&self) -> bool {
            self.0.is_finished()
        }
    };
}
pub(super) use delegate_lifecycle;
