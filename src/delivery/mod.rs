//! Drains the queue to the upstream, to mirrors and to files.
//!
//! Each [`Destination`] has one [`Scheduler`]. The scheduler reads the destination's streams, sorts
//! their records into [lanes], and starts requests as the [limiter] allows. What an answer means is
//! decided in [`next_step`].

mod aggregate;
mod destination;
mod file;
mod http;
mod keys;
mod lane_health;
mod lanes;
mod limiter;
mod next_step;
mod reports;
mod scheduler;
#[cfg(test)]
mod simulation;
mod sink;
mod source;
mod stats;

use std::sync::Arc;
use std::time::SystemTime;

pub(crate) use self::aggregate::aggregate;
pub(crate) use self::destination::Destination;
pub(crate) use self::file::describe;
pub(crate) use self::reports::Reporter;
pub(crate) use self::scheduler::{Phase, Scheduler};
pub(crate) use self::stats::LATENCY_BOUNDS;
use crate::config::LiveConfig;
use crate::ledger::Ledger;
use crate::policy::Policies;
use crate::queue::Queue;
use crate::upstream::Upstream;

/// The destinations as they are now, the upstream first. A reload can change the list.
pub(crate) type Destinations = Arc<arc_swap::ArcSwap<Vec<Arc<Destination>>>>;

/// Tells the time of day. A simulation puts its own in the place of the system's.
pub(crate) type Clock = Arc<dyn Fn() -> SystemTime + Send + Sync>;

/// The handles that all parts of delivery use.
#[derive(Clone)]
pub(crate) struct DeliveryContext {
    pub config: LiveConfig,
    pub queue: Queue,
    pub ledger: Arc<Ledger>,
    pub policies: Arc<Policies>,
    pub upstream: Arc<Upstream>,
    pub clock: Clock,
}

impl DeliveryContext {
    fn now(&self) -> SystemTime {
        (self.clock)()
    }
}
