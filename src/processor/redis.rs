//! Counts, budgets and marks that several nodes share through Redis.

use std::ops::Range;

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

/// Adds a node's debt to what all have leased, and grants it what is wanted of the rest. Notes its
/// demand, and sums that of the nodes which were heard of in the last ten seconds.
const LEASE: &str = "
    local limit, wanted, debt, known = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
    local total = math.max(tonumber(redis.call('HGET', KEYS[1], 'total') or 0) + debt, known)
    local granted = math.max(math.min(wanted, limit - total), 0)
    local now = tonumber(redis.call('TIME')[1])
    redis.call('HSET', KEYS[1], 'total', string.format('%d', total + granted), ARGV[5], now .. ' ' .. ARGV[6])
    redis.call('EXPIRE', KEYS[1], ARGV[7])
    local fields, demand = redis.call('HGETALL', KEYS[1]), 0
    for i = 1, #fields, 2 do
        local at, own = string.match(fields[i + 1], '(%S+) (%S+)')
        if at and now - tonumber(at) > 10 then redis.call('HDEL', KEYS[1], fields[i])
        elseif at then demand = demand + tonumber(own) end
    end
    return {granted, total + granted, tostring(demand)}";

/// Appends a node's marks to a stream, and returns a new cursor with the marks after the old one.
const EXCHANGE_MARKS: &str = "
    if ARGV[1] ~= '' then
        redis.call('XADD', KEYS[1], 'MAXLEN', '~', 5000, '*', 'ids', ARGV[1])
        redis.call('EXPIRE', KEYS[1], 3600)
    end
    local found = redis.call('XREAD', 'COUNT', 2048, 'STREAMS', KEYS[1], ARGV[2])
    local cursor, marks, bytes = ARGV[2], {}, 0
    for _, entry in ipairs(found and found[1][2] or {}) do
        cursor, bytes = entry[1], bytes + #entry[2][2]
        table.insert(marks, entry[2][2])
        if bytes > 262144 then break end
    end
    return {cursor, table.concat(marks)}";

pub(super) struct LeaseRequest {
    pub id: u64,
    pub period: Range<u64>,
    pub limit: u64,
    pub wanted: u64,
    /// What this node has spent beyond its leases.
    pub debt: u64,
    /// What this node knows to have been spent. It restores the count if Redis has lost that.
    pub known_total: u64,
    /// How much this node is offered a second.
    pub demand: f64,
}

pub(super) struct LeaseAnswer {
    pub granted: u64,
    /// What all nodes have leased.
    pub total: u64,
    /// This node's part of all demand.
    pub share: f64,
}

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
    /// The name of this process among those that share a budget.
    node: String,
    /// Held around each request for a lease, so that no debt is paid twice.
    pub(super) lease_turn: tokio::sync::Mutex<()>,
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
            node: uuid::Uuid::new_v4().simple().to_string(),
            lease_turn: tokio::sync::Mutex::default(),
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

    pub(super) async fn lease(&self, request: &LeaseRequest) -> Option<LeaseAnswer> {
        /// A node that has been idle still gets this share, so that its first items can pass.
        const LEAST_SHARE: f64 = 0.01;

        let LeaseRequest { id, period, .. } = request;
        let mut command = redis::cmd("EVAL");
        command
            .arg(LEASE)
            .arg(1)
            .arg(format!("baton:v1:budget:{id:016x}:{}", period.start));
        command.arg(&[
            request.limit,
            request.wanted,
            request.debt,
            request.known_total,
        ]);
        command
            .arg(&self.node)
            .arg(request.demand)
            .arg(period.end - period.start);
        let (granted, total, all_demand): (u64, u64, f64) = self.query(&command).await?;
        let share = if all_demand > 0.0 {
            (request.demand / all_demand).clamp(LEAST_SHARE, 1.0)
        } else {
            1.0
        };
        Some(LeaseAnswer {
            granted,
            total,
            share,
        })
    }

    pub(super) async fn exchange_marks(
        &self,
        own: &[u8],
        cursor: &str,
    ) -> Option<(String, Vec<u8>)> {
        self.query(
            redis::cmd("EVAL")
                .arg(EXCHANGE_MARKS)
                .arg(1)
                .arg("baton:v1:marks")
                .arg(own)
                .arg(cursor),
        )
        .await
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
