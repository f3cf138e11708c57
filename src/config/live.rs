//! The config in force, which a reload replaces while requests read it.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::{Config, Setup};

/// A handle on the config in force. All of its clones see a reload.
#[derive(Debug, Clone)]
pub(crate) struct LiveConfig(Arc<ArcSwap<Config>>);

impl LiveConfig {
    pub fn new(config: Config) -> Self {
        Self(Arc::new(ArcSwap::from_pointee(config)))
    }

    /// Returns the config as it is now. A later reload does not change the returned value.
    pub fn get(&self) -> Arc<Config> {
        self.0.load_full()
    }

    pub fn set(&self, config: Config) {
        self.0.store(Arc::new(config));
    }
}

/// Gives the keys that only a restart can change their values of `at_start`. Returns those that differed.
pub(crate) fn keep_fixed_keys(at_start: &Setup, new: &mut Setup) -> Vec<&'static str> {
    let mut changed = Vec::new();
    macro_rules! keep {
        ($($section:ident $(. $name:ident)+),* $(,)?) => {$(
            if new.config.$section$(.$name)+ != at_start.config.$section$(.$name)+ {
                new.config.$section$(.$name)+.clone_from(&at_start.config.$section$(.$name)+);
                changed.push(concat!(stringify!($section) $(, ".", stringify!($name))+));
            }
        )*};
    }
    keep! {
        relay.mode, relay.host, relay.port, relay.internal_host, relay.internal_port,
        tls.cert, tls.key, admin.listen, logging.format, redis.url, redis.timeout_ms,
        queue.path, queue.storage, queue.sync, queue.sync_interval_ms, queue.role,
        queue.kafka.brokers, queue.kafka.topic, queue.kafka.partitions, queue.kafka.properties,
        spool.envelopes.path, cache.project_expiry, cache.project_grace_period,
        limits.max_thread_count, limits.max_connections, limits.tcp_listen_backlog,
        limits.idle_timeout, limits.read_timeout, limits.max_lag_ms,
        outcomes.emit_outcomes, outcomes.aggregator.bucket_interval,
        aggregator.bucket_interval, aggregator.initial_delay, aggregator.max_total_bucket_bytes,
        metrics.statsd, metrics.prefix, metrics.default_tags, metrics.hostname_tag,
        metrics.periodic_secs,
    }
    let identity = |setup: &Setup| {
        setup
            .credentials
            .as_ref()
            .map(|own| (own.id, own.public_key.to_string()))
    };
    if identity(new) != identity(at_start) {
        new.credentials.clone_from(&at_start.credentials);
        changed.push("credentials.json");
    }
    changed
}
