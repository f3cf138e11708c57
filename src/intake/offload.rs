//! Keeps long work off the threads that serve requests.

use std::sync::LazyLock;

use tokio::sync::Semaphore;

/// Work on more bytes than this leaves the threads that serve requests.
pub(crate) const LARGE: usize = 256 << 10;

/// Runs `work` on `size` bytes: here if they are few, else on another thread.
pub(crate) async fn offload<T: Send + 'static>(
    size: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    /// More at once than there are cores would only take more memory. The spare one lets work pass a very long job.
    static PLACES: LazyLock<Semaphore> = LazyLock::new(|| {
        Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from) + 1)
    });
    if size <= LARGE {
        return work();
    }
    let place = PLACES.acquire().await;
    let in_place = move || {
        let _place = place;
        work()
    };
    blocking(in_place).await
}

/// Runs `work` on a thread that may wait for the disk or the network.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and this task with it.
        Err(_) => std::future::pending().await,
    }
}
