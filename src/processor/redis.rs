//! Counts that several nodes share through Redis.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisError};

use crate::config::Redis;
use crate::log_limit::log_rate_limited;
use crate::rules::counters::{Counter, VERDICT_SECONDS};

/// After a failure, the node counts alone for this long before it tries Redis again.
const REJOIN_AFTER: Duration = Duration::from_secs(2);

/// Connecting goes on for at least this long, even if the request that began it has moved on.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A reservoir has no window, but its key must not stay in Redis for ever.
const LONGEST_LIFE: u32 = 90 * 86_400;

/// Counts one more unless the limit is reached. Returns what the count would be, and the seconds
/// that are left of the window.
const CLAIM: &str = "
    local n = tonumber(redis.call('GET', KEYS[1]) or 0) + 1
    if n <= tonumber(ARGV[1]) then redis.call('INCR', KEYS[1]) end
    if redis.call('TTL', KEYS[1]) == -1 then redis.call('EXPIRE', KEYS[1], ARGV[2]) end
    return {n, redis.call('TTL', KEYS[1])}";

const REFUND: &str = "
    if tonumber(redis.call('GET', KEYS[1]) or 0) > 0 then redis.call('DECR', KEYS[1]) end
    return 0";

#[derive(Debug, thiserror::Error)]
#[error("redis.url: {0}")]
pub(crate) struct RedisUrlError(RedisError);

#[derive(Debug, thiserror::Error)]
enum QueryError {
    #[error("no answer within `redis.timeout_ms`")]
    Timeout,
    #[error(transparent)]
    Redis(#[from] RedisError),
}

pub(crate) struct SharedCounts {
    client: redis::Client,
    timeout: Duration,
    connection: Arc<tokio::sync::Mutex<Option<MultiplexedConnection>>>,
    failed_at: Mutex<Option<Instant>>,
}

/// What Redis answers to a claim.
pub(super) struct SharedCount {
    /// The count with the claim included, whether or not there was room.
    pub count: u64,
    pub seconds_left: u64,
}

impl SharedCounts {
    /// Returns `None` if `redis.url` is not set. The connection is made on first use.
    pub fn of(config: &Redis) -> Result<Option<Arc<Self>>, RedisUrlError> {
        let Some(url) = &config.url else {
            return Ok(None);
        };
        Ok(Some(Arc::new(Self {
            client: redis::Client::open(url.0.as_str()).map_err(RedisUrlError)?,
            timeout: config.timeout_ms.get(),
            connection: Arc::default(),
            failed_at: Mutex::default(),
        })))
    }

    /// Returns whether Redis answered when it was last asked.
    pub fn is_up(&self) -> bool {
        self.failed_at.lock().is_none()
    }

    pub(super) async fn claim(&self, counter: Counter) -> Option<SharedCount> {
        let (count, seconds_left): (u64, i64) = self.query(&counter_script(CLAIM, counter)).await?;
        Some(SharedCount {
            count,
            seconds_left: seconds_left.max(1).unsigned_abs(),
        })
    }

    pub(super) async fn refund(&self, counter: Counter) {
        self.query::<()>(&counter_script(REFUND, counter)).await;
    }

    pub(super) async fn recall(&self, id: u64) -> Option<bool> {
        self.query(redis::cmd("GET").arg(verdict_key(id))).await?
    }

    pub(super) async fn remember(&self, id: u64, verdict: bool) {
        let mut command = redis::cmd("SET");
        command
            .arg(verdict_key(id))
            .arg(verdict)
            .arg("NX")
            .arg("EX")
            .arg(VERDICT_SECONDS);
        self.query::<()>(&command).await;
    }

    /// Runs a command. Returns `None` while Redis is slow or gone.
    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Option<T> {
        if self
            .failed_at
            .lock()
            .is_some_and(|at| at.elapsed() < REJOIN_AFTER)
        {
            return None;
        }
        let answer = tokio::time::timeout(self.timeout, self.query_with_retry(command)).await;
        match answer.unwrap_or(Err(QueryError::Timeout)) {
            Ok(value) => {
                if self.failed_at.lock().take().is_some() {
                    tracing::info!("Redis is back; counts are shared again");
                }
                Some(value)
            }
            Err(error) => {
                log_rate_limited!(
                    warn,
                    "Redis failed, so this node counts alone for now: {error}"
                );
                *self.failed_at.lock() = Some(Instant::now());
                self.disconnect();
                None
            }
        }
    }

    /// Redis closes idle connections, which only shows when one is used again.
    async fn query_with_retry<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, QueryError> {
        match command.query_async(&mut self.connect().await?).await {
            Err(error) if error.is_unrecoverable_error() || error.is_connection_dropped() => {
                self.disconnect();
                Ok(command.query_async(&mut self.connect().await?).await?)
            }
            answer => Ok(answer?),
        }
    }

    fn disconnect(&self) {
        // If it is locked, a new connection is being made already.
        if let Ok(mut slot) = self.connection.try_lock() {
            *slot = None;
        }
    }

    async fn connect(&self) -> Result<MultiplexedConnection, RedisError> {
        let mut slot = self.connection.clone().lock_owned().await;
        if let Some(connection) = &*slot {
            return Ok(connection.clone());
        }
        let client = self.client.clone();
        let options = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT.max(self.timeout)))
            .set_response_timeout(None);
        // Connecting may take longer than a request waits, so it goes on for the next one.
        let connecting = tokio::spawn(async move {
            let connection = client
                .get_multiplexed_async_connection_with_config(&options)
                .await?;
            Ok(slot.insert(connection).clone())
        });
        connecting.await.map_err(std::io::Error::other)?
    }
}

fn verdict_key(id: u64) -> String {
    format!("baton:v1:verdict:{id:016x}")
}

fn counter_script(script: &str, counter: Counter) -> Cmd {
    let mut command = redis::cmd("EVAL");
    command
        .arg(script)
        .arg(1)
        .arg(format!("baton:v1:{:016x}", counter.id));
    command
        .arg(counter.limit)
        .arg(counter.window.min(LONGEST_LIFE));
    command
}
