//! Steps that write to another log.

use super::run_tasks::Work;
use super::strategy::delegate_lifecycle;
use super::{BoxFuture, Error, Message, RunTasks, Strategy, SubmitError};

/// How many writes may be unconfirmed at once.
const MAX_PENDING: usize = 256;

/// Writes values to a log. A function that takes a value and returns a future is a producer.
pub trait Producer<T>: Send + 'static {
    /// Completes once the value is safe. An error ends the processor, with the value uncommitted.
    fn produce(&mut self, value: T) -> BoxFuture<'static, Result<(), Error>>;
}

impl<T, P, F> Producer<T> for P
where
    P: FnMut(T) -> F + Send + 'static,
    F: Future<Output = Result<(), Error>> + Send + 'static,
{
    fn produce(&mut self, value: T) -> BoxFuture<'static, Result<(), Error>> {
        Box::pin(self(value))
    }
}

/// Starts writing `value`. The work gives `result` once the write is confirmed.
fn write<T, U>(producer: &mut impl Producer<T>, value: T, serial: u64, result: Option<U>) -> Work<U>
where
    U: Send + 'static,
{
    let written = producer.produce(value);
    let confirmed = async move { (serial, written.await.map(|()| result)) };
    Work::Running(Box::pin(confirmed))
}

/// Writes each value with a [`Producer`], and passes its message on once the write is confirmed.
pub struct Produce<T>(RunTasks<T, ()>);

impl<T> Produce<T> {
    /// Writes through `producer`.
    pub fn new(mut producer: impl Producer<T>, next: impl Strategy<()> + 'static) -> Self {
        let start = move |value, serial| write(&mut producer, value, serial, Some(()));
        Self(RunTasks::with_start(start, MAX_PENDING, next))
    }
}

impl<T> Strategy<T> for Produce<T> {
    fn submit(&mut self, message: Message<T>) -> Result<(), SubmitError<T>> {
        self.0.submit(message)
    }

    delegate_lifecycle!();
}

/// Passes each `Ok` value on, and sets each `Err` value aside with a [`Producer`], so that a
/// message which can never be processed neither blocks the log nor vanishes.
pub struct DeadLetters<T, D>(RunTasks<Result<T, D>, T>);

impl<T: Send + 'static, D> DeadLetters<T, D> {
    /// Sets values aside through `producer`.
    pub fn new(mut producer: impl Producer<D>, next: impl Strategy<T> + 'static) -> Self {
        let start = move |value, serial| match value {
            Ok(value) => Work::Done(Some(value)),
            Err(letter) => write(&mut producer, letter, serial, None),
        };
        // Good values wait here for a slow `next`, so there is room for only a few.
        Self(RunTasks::with_start(start, 2, next))
    }
}

impl<T: Send, D> Strategy<Result<T, D>> for DeadLetters<T, D> {
    fn submit(&mut self, message: Message<Result<T, D>>) -> Result<(), SubmitError<Result<T, D>>> {
        self.0.submit(message)
    }

    delegate_lifecycle!();
}
