use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;
use tokio::time::sleep;

use super::*;

/// What happened, in order.
#[derive(Clone, Default)]
struct History(Arc<Mutex<Vec<String>>>);

impl History {
    fn note(&self, entry: impl Into<String>) {
        self.0.lock().push(entry.into());
    }

    fn read(&self) -> String {
        self.0.lock().join(", ")
    }
}

/// A consumer that gives a fixed list of events.
struct Script {
    events: VecDeque<Event<u64>>,
    is_paused: bool,
    history: History,
}

impl Consumer<u64> for Script {
    fn poll(&mut self, _: &mut Context<'_>) -> Poll<Result<Event<u64>, Error>> {
        let is_due =
            |event: &mut Event<u64>| !self.is_paused || !matches!(event, Event::Message(_));
        match self.events.pop_front_if(is_due) {
            Some(event) => Poll::Ready(Ok(event)),
            None => Poll::Pending,
        }
    }

    fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
    }

    fn commit(&mut self, offsets: &Offsets) -> Result<(), Error> {
        let offset = offsets.get(&partition()).unwrap();
        self.history.note(format!("commit {offset}"));
        Ok(())
    }

    fn release(&mut self) {
        self.history.note("release");
    }
}

type Chain = fn(History, CommitOffsets) -> Box<dyn Strategy<u64>>;

impl StrategyFactory<u64> for (Chain, History) {
    fn create_with_partitions(
        &mut self,
        commit: Commit,
        _: &[Partition],
    ) -> Box<dyn Strategy<u64>> {
        self.0(self.1.clone(), CommitOffsets::new(commit))
    }

    fn shutdown(&mut self) {
        self.1.note("shutdown");
    }
}

fn partition() -> Partition {
    Partition::new(Topic::new("test"), 0)
}

fn message(offset: u64, value: u64) -> Message<u64> {
    Message::from_broker(value, partition(), offset..offset + 1, UNIX_EPOCH)
}

/// Feeds `values`, where 0 stands for a revocation, and stops after a minute.
async fn run(values: &[u64], chain: Chain) -> (String, bool) {
    let mut events = VecDeque::from([Event::Assigned(vec![partition()])]);
    for (offset, &value) in (0..).zip(values) {
        events.push_back(match value {
            0 => Event::Revoked,
            _ => Event::Message(message(offset, value)),
        });
    }
    let history = History::default();
    let script = Script {
        events,
        is_paused: false,
        history: history.clone(),
    };
    let processor = Processor::new(
        Box::new(script),
        (chain, history.clone()),
        Duration::from_secs(10),
    );
    let outcome = processor.run(sleep(Duration::from_secs(60))).await;
    (history.read(), outcome.is_ok())
}

/// Each value takes that many seconds, two at a time; 13 fails.
fn sleepers(history: History, next: CommitOffsets) -> Box<dyn Strategy<u64>> {
    let task = move |seconds| {
        let history = history.clone();
        async move {
            sleep(Duration::from_secs(seconds)).await;
            history.note(format!("done {seconds}"));
            if seconds == 13 {
                Err("unlucky".into())
            } else {
                Ok(Some(()))
            }
        }
    };
    Box::new(Filter::new(
        |&value| value != 7,
        RunTasks::new(task, 2, next),
    ))
}

#[tokio::test(start_paused = true)]
async fn commits_never_pass_unfinished_work() {
    for (case, values, want, is_ok) in [
        (
            "in order, with backpressure",
            &[3, 1, 2, 7][..],
            "done 1, done 3, commit 2, done 2, commit 4, shutdown",
            true,
        ),
        (
            "a failure",
            &[1, 13, 2],
            "done 1, commit 1, done 2, done 13, shutdown",
            false,
        ),
        (
            "a revocation joins first",
            &[2, 0],
            "done 2, commit 1, release, shutdown",
            true,
        ),
        ("a join that times out", &[999, 1], "done 1, shutdown", true),
    ] {
        assert_eq!(
            run(values, sleepers).await,
            (want.to_owned(), is_ok),
            "{case}"
        );
    }
}

struct SumUpToTen(u64);

impl Reducer<u64> for SumUpToTen {
    type Output = u64;

    fn add(&mut self, value: u64) -> Result<(), u64> {
        let fitting = value.min(10 - self.0);
        self.0 += fitting;
        if fitting == value {
            Ok(())
        } else {
            Err(value - fitting)
        }
    }

    fn batch_time(&self) -> Duration {
        Duration::from_secs(5)
    }

    fn take(&mut self) -> u64 {
        std::mem::take(&mut self.0)
    }
}

fn writer(history: History, label: &'static str) -> impl Producer<u64> {
    move |value| {
        history.note(format!("{label} {value}"));
        std::future::ready(Ok(()))
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_commits_only_after_it_is_written() {
    let chain: Chain = |history, next| {
        let sums = Reduce::new(
            SumUpToTen(0),
            Produce::new(writer(history.clone(), "sum"), next),
        );
        let sorted = DeadLetters::new(writer(history, "dead"), sums);
        Box::new(RunTask::new(
            |value| Ok(if value == 99 { Err(value) } else { Ok(value) }),
            sorted,
        ))
    };
    assert_eq!(
        run(&[4, 99, 8], chain).await.0,
        "dead 99, sum 10, commit 2, sum 2, commit 3, shutdown"
    );
    assert_eq!(
        run(&[4, 0], chain).await.0,
        "sum 4, commit 1, release, shutdown"
    );
}

#[test]
fn nothing_is_accepted_after_close() {
    let mut chain = sleepers(History::default(), CommitOffsets::new(Commit::default()));
    chain.close();
    let refused = chain.submit(message(0, 1));
    assert!(matches!(refused, Err(SubmitError::Closed(back)) if back == message(0, 1)));
}
