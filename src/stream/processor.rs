//! Drives a chain of strategies from a consumer.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::strategy::ContractError;
use super::{Commit, Error, Message, Offsets, Partition, Strategy, SubmitError};

/// After this many messages the processor lets other tasks run.
const MESSAGES_PER_POLL: usize = 256;

/// Why a processor stops feeding its current strategy.
enum Interruption {
    Stopped,
    Revoked,
    Assigned(Vec<Partition>),
}

/// What a [`Consumer`] has to tell.
#[derive(Debug)]
pub enum Event<T> {
    /// These partitions are now this consumer's, in place of any before.
    Assigned(Vec<Partition>),
    /// Its partitions are being taken away; it waits for [`Consumer::release`].
    Revoked,
    /// The next message of an assigned partition.
    Message(Message<T>),
}

/// Reads a log on behalf of one group.
pub trait Consumer<T>: Send {
    /// Returns the next event. While paused there are no messages, but assignments still change.
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Event<T>, Error>>;

    /// Stops or resumes messages.
    fn set_paused(&mut self, is_paused: bool);

    /// Records that all before `offsets` is done.
    fn commit(&mut self, offsets: &Offsets) -> Result<(), Error>;

    /// Lets revoked partitions go, after their last commit.
    fn release(&mut self) {}
}

/// Makes a chain of strategies for each assignment.
pub trait StrategyFactory<T>: Send {
    /// Makes a chain, which must end in a step that stages its offsets on `commit`.
    fn create_with_partitions(
        &mut self,
        commit: Commit,
        partitions: &[Partition],
    ) -> Box<dyn Strategy<T>>;

    /// Called once when the processor ends, however it ends.
    fn shutdown(&mut self) {}
}

/// Moves messages from a consumer into a strategy, and commits what the strategy has finished.
/// It sleeps until one of the two wakes it.
pub struct Processor<T> {
    consumer: Box<dyn Consumer<T>>,
    factory: Box<dyn StrategyFactory<T>>,
    strategy: Option<Box<dyn Strategy<T>>>,
    commit: Commit,
    /// The message that the strategy rejected. The consumer is paused while there is one.
    rejected: Option<Message<T>>,
    join_timeout: Duration,
}

impl<T> Processor<T> {
    /// On revocation and on stopping, the strategy gets `join_timeout` to finish.
    pub fn new(
        consumer: Box<dyn Consumer<T>>,
        factory: impl StrategyFactory<T> + 'static,
        join_timeout: Duration,
    ) -> Self {
        Self {
            consumer,
            factory: Box::new(factory),
            strategy: None,
            commit: Commit::default(),
            rejected: None,
            join_timeout,
        }
    }

    /// Runs until `stop` completes or something fails.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let mut stop = pin!(stop);
        loop {
            let interruption = poll_fn(|context| match stop.as_mut().poll(context) {
                Poll::Ready(()) => Poll::Ready(Ok(Interruption::Stopped)),
                Poll::Pending => self.poll_messages(context),
            });
            let interruption = interruption.await?;
            self.finish_strategy().await?;
            match interruption {
                Interruption::Stopped => return Ok(()),
                Interruption::Revoked => self.consumer.release(),
                Interruption::Assigned(partitions) => {
                    let commit = self.commit.clone();
                    let strategy = self.factory.create_with_partitions(commit, &partitions);
                    self.strategy = Some(strategy);
                }
            }
        }
    }

    /// Feeds messages to the strategy until the assignment changes.
    fn poll_messages(&mut self, context: &mut Context<'_>) -> Poll<Result<Interruption, Error>> {
        let mut budget = MESSAGES_PER_POLL;
        loop {
            if let Some(strategy) = &mut self.strategy {
                strategy.poll(context)?;
            }
            self.commit_staged()?;
            let budget_before = budget;
            if let Some(message) = self.rejected.take()
                && self.submit(message)?
            {
                self.consumer.set_paused(false);
                budget = budget.saturating_sub(1);
            }
            while budget > 0 {
                let event = self.consumer.poll(context);
                // After any submission, the strategy must be polled again before this task sleeps.
                if event.is_pending() && budget < budget_before {
                    break;
                }
                match ready!(event)? {
                    Event::Assigned(partitions) => {
                        return Poll::Ready(Ok(Interruption::Assigned(partitions)));
                    }
                    Event::Revoked => return Poll::Ready(Ok(Interruption::Revoked)),
                    Event::Message(_) if self.rejected.is_some() => {
                        return Poll::Ready(Err(ContractError::MessageWhilePaused.into()));
                    }
                    Event::Message(message) => {
                        if !self.submit(message)? {
                            self.consumer.set_paused(true);
                        }
                        budget -= 1;
                    }
                }
            }
            if budget == 0 {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
    }

    /// Returns whether the message was accepted.
    fn submit(&mut self, message: Message<T>) -> Result<bool, Error> {
        let strategy = self
            .strategy
            .as_mut()
            .ok_or(ContractError::MessageBeforeAssignment)?;
        match strategy.submit(message) {
            Ok(()) => {}
            Err(SubmitError::Rejected(message)) => self.rejected = Some(message),
            Err(SubmitError::Closed(_)) => return Err(ContractError::ClosedItself.into()),
            Err(SubmitError::Failed(error)) => return Err(error),
        }
        Ok(self.rejected.is_none())
    }

    fn commit_staged(&mut self) -> Result<(), Error> {
        let offsets = self.commit.take();
        if offsets.is_empty() {
            Ok(())
        } else {
            self.consumer.commit(&offsets)
        }
    }

    /// Closes the strategy, waits for its pending work, and commits what it has finished.
    async fn finish_strategy(&mut self) -> Result<(), Error> {
        if self.rejected.take().is_some() {
            self.consumer.set_paused(false);
        }
        if let Some(mut strategy) = self.strategy.take() {
            strategy.close();
            strategy.join(self.join_timeout).await?;
        }
        self.commit_staged()
    }
}

impl<T> Drop for Processor<T> {
    // This also runs after an error, a panic or the cancellation of the task.
    fn drop(&mut self) {
        if let Some(strategy) = &mut self.strategy {
            strategy.terminate();
        }
        self.factory.shutdown();
    }
}
