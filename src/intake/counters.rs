//! Answers the pipeline's claims, from this node's counts or from those shared through Redis.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use redis::RedisResult;
use redis::aio::MultiplexedConnection;

use crate::config::Redis;
use crate::ledger::log_rate_limited;
use crate::pipeline::Processed;
use crate::protocol::time;
use crate::rules::counters::{Counter, CounterTable, Grant};

/// After a failure, the node counts alone for this long before it tries Redis again.
const REJOIN_AFTER: Duration = Duration::from_secs(2);
/// A reservoir has no window, but its key must not stay in Redis for ever.
const LONGEST_LIFE: u32 = 90 * 86_400;
/// Counts one more unless the limit is reached. Returns what the count would be, and the seconds left.
const CLAIM: &str = "local n = tonumber(redis.call('GET', KEYS[1]) or 0) + 1
    if n <= tonumber(ARGV[1]) then redis.call('INCR', KEYS[1]) end
    if redis.call('TTL', KEYS[1]) == -1 then redis.call('EXPIRE', KEYS[1], ARGV[2]) end
    return {n, redis.call('TTL', KEYS[1])}";
const REFUND: &str = "if tonumber(redis.call('GET', KEYS[1]) or 0) > 0 then redis.call('DECR', KEYS[1]) end return {0, 0}";

pub(crate) struct Counters {
    table: Mutex<CounterTable>,
    shared: Option<Arc<Shared>>,
}

/// One count that an item has used up.
pub(super) struct Spent {
    counter: Counter,
    /// The denied ones that the item carries.
    held_back: u32,
    /// Redis counted it too.
    is_shared: bool,
}

struct Shared {
    client: redis::Client,
    timeout: Duration,
    connection: Arc<tokio::sync::Mutex<Option<MultiplexedConnection>>>,
    failed_at: Mutex<Option<Instant>>,
}

fn now() -> u64 {
    time::whole_seconds(SystemTime::now())
}

impl Counters {
    pub fn new(config: &Redis) -> Result<Self, String> {
        let client = config
            .url
            .as_ref()
            .map(|url| redis::Client::open(url.0.as_str()))
            .transpose();
        let shared = client
            .map_err(|error| format!("redis.url: {error}"))?
            .map(|client| {
                Arc::new(Shared {
                    client,
                    timeout: config.timeout_ms.get(),
                    connection: Default::default(),
                    failed_at: Mutex::default(),
                })
            });
        Ok(Self {
            table: Mutex::default(),
            shared,
        })
    }

    /// Whether Redis answered when it was last asked; `None` without Redis.
    pub fn is_shared(&self) -> Option<bool> {
        self.shared
            .as_ref()
            .map(|shared| shared.failed_at.lock().is_none())
    }

    /// Resolves all claims of a processed, and returns the counts that it used up.
    pub(super) async fn settle(&self, processed: &mut Processed) -> Vec<Spent> {
        let mut used = Vec::new();
        for index in 0..processed.parts.len() {
            let mut answers = Vec::new();
            let mut denied_entry = None;
            for claim in std::mem::take(&mut processed.parts[index].claims) {
                // What is dropped already uses up no further count.
                if denied_entry == Some(claim.entry) {
                    continue;
                }
                let mut grant = Grant::Denied;
                for &counter in &claim.counters {
                    let is_shared;
                    (grant, is_shared) = self.claim(counter).await;
                    if let Grant::Granted { held_back } = grant {
                        used.push(Spent {
                            counter,
                            held_back,
                            is_shared,
                        });
                        break;
                    }
                }
                denied_entry =
                    (grant == Grant::Denied && claim.otherwise.is_some()).then_some(claim.entry);
                answers.push((claim, grant));
            }
            processed.resolve(index, answers);
        }
        used
    }

    /// Also returns whether the answer is Redis's.
    async fn claim(&self, counter: Counter) -> (Grant, bool) {
        let shared = self
            .shared
            .as_ref()
            .filter(|_| !self.table.lock().is_exhausted(counter, now()));
        let answer = match shared {
            Some(shared) => shared.run(CLAIM, counter).await,
            None => None,
        };
        let grant = match answer {
            Some((count, seconds_left)) => self.table.lock().follow(
                counter,
                count,
                now() + seconds_left.max(1).unsigned_abs(),
                now(),
            ),
            None => self.table.lock().claim(counter, now()),
        };
        (grant, answer.is_some())
    }

    pub(super) fn refund(&self, grants: &[Spent]) {
        for &Spent {
            counter,
            held_back,
            is_shared,
        } in grants
        {
            self.table.lock().refund(counter, held_back, now());
            if let Some(shared) = self.shared.clone().filter(|_| is_shared) {
                tokio::spawn(async move { shared.run(REFUND, counter).await });
            }
        }
    }
}

impl Shared {
    async fn connection(&self) -> RedisResult<MultiplexedConnection> {
        let mut slot = self.connection.clone().lock_owned().await;
        if let Some(connection) = &*slot {
            return Ok(connection.clone());
        }
        // To connect may take longer than a request waits, so it goes on for the next one.
        let client = self.client.clone();
        let connect = async move {
            Ok(slot
                .insert(client.get_multiplexed_async_connection().await?)
                .clone())
        };
        tokio::spawn(connect).await.map_err(std::io::Error::other)?
    }

    /// `None` while Redis is slow or gone.
    async fn run(&self, script: &str, counter: Counter) -> Option<(u64, i64)> {
        if self
            .failed_at
            .lock()
            .is_some_and(|at| at.elapsed() < REJOIN_AFTER)
        {
            return None;
        }
        let ask = async {
            let mut connection = self.connection().await?;
            let key = format!("baton:v1:{:016x}", counter.id);
            let life = counter.window.min(LONGEST_LIFE);
            redis::cmd("EVAL")
                .arg(script)
                .arg(1)
                .arg(key)
                .arg(counter.limit)
                .arg(life)
                .query_async(&mut connection)
                .await
        };
        let answer = tokio::time::timeout(self.timeout, ask).await;
        let answer = answer
            .map_err(|_| "no answer within `redis.timeout_ms`".to_owned())
            .and_then(|answer| answer.map_err(|error| error.to_string()));
        let had_failed = std::mem::replace(
            &mut *self.failed_at.lock(),
            answer.is_err().then(Instant::now),
        )
        .is_some();
        match &answer {
            Ok(_) if had_failed => tracing::info!("Redis is back; counts are shared again"),
            Ok(_) => {}
            Err(error) => {
                log_rate_limited!(
                    warn,
                    "Redis failed, so this node counts alone for now: {error}"
                );
                if let Ok(mut slot) = self.connection.try_lock() {
                    *slot = None;
                }
            }
        }
        answer.ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_count_that_redis_never_saw_is_not_taken_back_there() {
        let server = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let config =
            serde_json::json!({"url": format!("redis://{}", server.local_addr().unwrap())});
        let counters = Counters::new(&serde_json::from_value(config).unwrap()).unwrap();
        let counter = Counter::new(["rule"], 1, 60);
        let failed_at = &counters.shared.as_ref().unwrap().failed_at;

        *failed_at.lock() = Some(Instant::now());
        let (grant, is_shared) = counters.claim(counter).await;
        assert_eq!((grant, is_shared), (Grant::Granted { held_back: 0 }, false));

        *failed_at.lock() = None;
        counters.refund(&[Spent {
            counter,
            held_back: 0,
            is_shared,
        }]);
        assert!(
            tokio::time::timeout(Duration::from_millis(100), server.accept())
                .await
                .is_err()
        );
        assert!(!counters.table.lock().is_exhausted(counter, now()));
    }
}
