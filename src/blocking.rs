//! Keeps long work off the threads that serve requests.

use std::future::ready;
use std::sync::{Arc, LazyLock};
use std::task::Poll;

use futures_util::future::Either;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::JoinHandle;

/// Work on more bytes than this leaves the threads that serve requests.
pub(crate) const LARGE: usize = 256 << 10;

/// More jobs at once than there are cores would only take more memory. The spare one lets other
/// work pass one very long job.
fn max_jobs() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from) + 1
}

static PERMITS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(max_jobs()));

/// Jobs have threads of their own, and no more than they need. Each thread that has ever run one
/// keeps megabytes of the allocator's pages.
static JOB_THREADS: LazyLock<Option<Runtime>> = LazyLock::new(|| {
    let mut builder = Builder::new_current_thread();
    builder.max_blocking_threads(max_jobs()).build().ok()
});

/// Runs the steps of one job: in place if it is small, and on another thread if it is large.
///
/// A large job waits in line only once, so what one step has made never waits for the next.
pub(crate) struct Job(Option<Arc<SemaphorePermit<'static>>>);

impl Job {
    /// Begins a job that handles `size` bytes.
    pub async fn begin(size: usize) -> Self {
        if size <= LARGE {
            return Self(None);
        }
        Self(PERMITS.acquire().await.ok().map(Arc::new))
    }

    /// Starts a step at once, before the future is polled. So the future does not have to hold the
    /// step's inputs, and stays small.
    pub fn run<T, F>(&self, step: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let Some(permit) = self.0.clone() else {
            return Either::Left(ready(step()));
        };
        // The step keeps the permit, since it runs on even if the request is cancelled.
        let step = move || {
            let _permit = permit;
            step()
        };
        Either::Right(join(match &*JOB_THREADS {
            Some(threads) => threads.spawn_blocking(step),
            None => tokio::task::spawn_blocking(step),
        }))
    }
}

/// Runs a [`Job`] of one step.
pub(crate) async fn offload<T: Send + 'static>(
    size: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    Job::begin(size).await.run(work).await
}

/// Runs `work` on a thread that may wait for the disk or the network.
pub(crate) async fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    join(tokio::task::spawn_blocking(work)).await
}

async fn join<T>(work: JoinHandle<T>) -> T {
    match work.await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and takes this task with it.
        Err(_) => std::future::pending().await,
    }
}

/// Lets the other tasks that are ready run first.
///
/// Requests that arrive together then take each step together. That saves time, because the code
/// of one step fits the CPU's caches and that of a whole request does not. Tokio's own `yield_now`
/// would also poll the sockets, which costs a system call.
pub(crate) async fn yield_once() {
    let mut has_yielded = false;
    std::future::poll_fn(|context| {
        if has_yielded {
            return Poll::Ready(());
        }
        has_yielded = true;
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
