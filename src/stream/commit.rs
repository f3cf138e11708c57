//! The end of a chain.

use std::sync::Arc;
use std::task::Context;

use parking_lot::Mutex;

use super::{Error, Message, Offsets, Strategy, SubmitError};

/// Where a chain leaves the offsets that its [`Processor`](super::Processor) then commits.
#[derive(Debug, Clone, Default)]
pub struct Commit(Arc<Mutex<Offsets>>);

impl Commit {
    /// Marks all work before these offsets as done.
    pub fn stage(&self, offsets: Offsets) {
        self.0.lock().merge(offsets);
    }

    /// Takes what has been staged since the last call.
    pub fn take(&self) -> Offsets {
        std::mem::take(&mut self.0.lock())
    }
}

/// Commits the offsets of every message that reaches it.
#[derive(Debug)]
pub struct CommitOffsets {
    commit: Commit,
    is_closed: bool,
}

impl CommitOffsets {
    /// Commits through the handle that the [`StrategyFactory`](super::StrategyFactory) was given.
    pub fn new(commit: Commit) -> Self {
        Self {
            commit,
            is_closed: false,
        }
    }
}

impl<T> Strategy<T> for CommitOffsets {
    fn submit(&mut self, message: Message<T>) -> Result<(), SubmitError<T>> {
        if self.is_closed {
            return Err(SubmitError::Closed(message));
        }
        self.commit.stage(message.into_committable());
        Ok(())
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Result<(), Error> {
        Ok(())
    }

    fn close(&mut self) {
        self.is_closed = true;
    }

    fn terminate(&mut self) {
        self.is_closed = true;
    }

    fn is_finished(&self) -> bool {
        self.is_closed
    }
}
