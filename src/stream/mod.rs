//! Processing strategies over an ordered log, on the model of Arroyo.
//!
//! A [`Processor`] takes messages from a [`Consumer`] and submits them to a chain of
//! [strategies](Strategy), which ends in [`CommitOffsets`].
//!
//! Invariant: messages leave each strategy in the order in which they entered it, so a committed
//! offset never passes unfinished work. A crash can repeat a message, but cannot skip one.
//!
//! ```
//! use std::task::{Context, Waker};
//! use std::time::SystemTime;
//!
//! use baton::stream::{Commit, CommitOffsets, Filter, RunTask, Strategy};
//! use baton::stream::{Message, Partition, Topic};
//!
//! let commit = Commit::default();
//! let partition = Partition::new(Topic::new("numbers"), 0);
//! let print = RunTask::new(|n: u64| Ok(println!("{n}")), CommitOffsets::new(commit.clone()));
//! let mut chain = Filter::new(|n: &u64| n % 2 == 0, print);
//! for offset in 0..4 {
//!     let now = SystemTime::now();
//!     let message = Message::from_broker(offset, partition.clone(), offset..offset + 1, now);
//!     assert!(chain.submit(message).is_ok());
//! }
//! chain.poll(&mut Context::from_waker(Waker::noop()))?;
//! assert_eq!(commit.take().get(&partition), Some(4));
//! # Ok::<(), baton::stream::Error>(())
//! ```

mod commit;
mod delay;
mod message;
mod processor;
mod produce;
mod reduce;
mod run_task;
mod run_tasks;
mod strategy;
#[cfg(test)]
mod tests;

pub use commit::{Commit, CommitOffsets};
pub(crate) use delay::Delay;
pub use message::{Message, Offsets, Partition, Payload, Topic};
pub use processor::{Consumer, Event, Processor, StrategyFactory};
pub use produce::{DeadLetters, Produce, Producer};
pub use reduce::{Reduce, Reducer};
pub use run_task::{Filter, RunTask};
pub use run_tasks::RunTasks;
pub use strategy::{Error, Strategy, SubmitError};

/// A future that can be kept in a strategy.
pub type BoxFuture<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + Send + 'a>>;
