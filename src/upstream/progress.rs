//! A timeout that runs out only when a request has stopped making progress.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::SendError;

/// The client sees a byte as sent once the system has buffered it. The system buffers at most
/// about this many.
const MAX_BUFFERED_BYTES: u64 = 4 << 20;
/// Buffered bytes get the time that a link of this speed needs for them.
const SLOW_LINK_BYTES_PER_SECOND: f64 = 16.0 * 1024.0;

/// Counts the bytes of a request's body that the client has taken. Its clones share the count.
#[derive(Debug, Clone, Default)]
pub(crate) struct Progress(Arc<AtomicU64>);

impl Progress {
    /// Counts more bytes, and returns the total.
    pub fn add(&self, bytes: usize) -> u64 {
        self.0.fetch_add(bytes as u64, Relaxed) + bytes as u64
    }

    pub fn total(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Waits for `answer`, unless the body stands still for longer than `timeout` and the time
    /// that the buffered bytes may need.
    pub async fn watch<T>(
        &self,
        timeout: Duration,
        answer: impl Future<Output = reqwest::Result<T>>,
    ) -> Result<T, SendError> {
        let mut answer = pin!(answer);
        loop {
            let sent = self.total();
            match tokio::time::timeout(timeout + time_to_drain(sent), &mut answer).await {
                Ok(result) => return Ok(result?),
                Err(_) if self.total() == sent => return Err(SendError::Timeout),
                Err(_) => {}
            }
        }
    }
}

fn time_to_drain(sent: u64) -> Duration {
    Duration::from_secs_f64(sent.min(MAX_BUFFERED_BYTES) as f64 / SLOW_LINK_BYTES_PER_SECOND)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_a_standstill_times_out() {
        for (case, pause, want) in [("slow", 4, Ok(())), ("stuck", 11, Err(SendError::Timeout))] {
            let progress = Progress::default();
            let upload = async {
                for _ in 0..100 {
                    tokio::time::sleep(Duration::from_secs(pause)).await;
                    progress.add(1);
                }
                Ok(())
            };
            let got = progress.watch(Duration::from_secs(5), upload).await;
            assert_eq!(got, want, "{case}");
        }
    }
}
