//! A seeded simulation on a fake clock: keys in trouble fill the queue, while a healthy one sends errors.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::sink::{SendResult, Sink};
use super::{Clock, DeliveryContext, Destination, Phase, Scheduler};
use crate::config::{Launch, LiveConfig, OnRateLimit, SyncPolicy};
use crate::ledger::{Ledger, Reports};
use crate::policy::Policies;
use crate::protocol::{Envelope, Item, ProjectKey, RequestMeta};
use crate::queue::test_disk::FaultyDisk;
use crate::queue::{AppendError, Queue, Record, StoreOptions, UPSTREAM};
use crate::rules::limits::RateLimits;
use crate::stream::BoxFuture;
use crate::upstream::{SendError, Upstream};

const RUN_SECONDS: u64 = 400;
/// Until this second, the upstream takes the data of every key.
const TROUBLE_BEGINS: u64 = 10;
const QUEUE_BYTES: u64 = 2 << 20;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Party {
    Healthy,
    Revoked,
    Limited,
    Failing,
}

impl Party {
    const ALL: [Self; 4] = [Self::Healthy, Self::Revoked, Self::Limited, Self::Failing];

    fn key(self) -> ProjectKey {
        format!("{:032}", self as u8 + 1).parse().unwrap()
    }
}

struct World {
    start: Instant,
    clock: Clock,
    outages: Vec<Range<u64>>,
    /// When each of the healthy key's errors first arrived.
    arrivals: Mutex<HashMap<uuid::Uuid, Duration>>,
}

impl World {
    fn answer(&self, record: &Record) -> SendResult {
        let now = self.start.elapsed();
        let refusal = |status| {
            SendResult::from(SendError::status(
                http::StatusCode::from_u16(status).unwrap(),
                b"",
            ))
        };
        if self
            .outages
            .iter()
            .any(|outage| outage.contains(&now.as_secs()))
        {
            return refusal(502);
        }
        match Party::ALL
            .into_iter()
            .find(|party| party.key() == record.sender.key)
            .unwrap()
        {
            Party::Healthy => {
                self.arrivals
                    .lock()
                    .entry(record.event_id.unwrap())
                    .or_insert(now);
                SendResult::default()
            }
            _ if now.as_secs() < TROUBLE_BEGINS => SendResult::default(),
            Party::Revoked => refusal(403),
            Party::Failing => refusal(503),
            Party::Limited => SendResult {
                limits: RateLimits::parse("600:error;transaction:key", (self.clock)()),
                ..refusal(429)
            },
        }
    }

    /// Returns the first moment from `sent` on at which the upstream is up for five seconds.
    fn able_from(&self, sent: Duration) -> Duration {
        let outage = self
            .outages
            .iter()
            .find(|outage| (outage.start - 5..outage.end).contains(&sent.as_secs()));
        outage.map_or(sent, |outage| Duration::from_secs(outage.end))
    }
}

impl Sink for Arc<World> {
    fn send<'a>(&'a self, record: &'a Record) -> BoxFuture<'a, SendResult> {
        Box::pin(async move {
            sleep(Duration::from_millis(30)).await;
            self.answer(record)
        })
    }

    fn address(&self) -> String {
        "the simulation".to_owned()
    }
}

fn record_of(party: Party, item_type: &str, size: usize, now: SystemTime) -> Record {
    let envelope = Envelope::of(vec![Item::new(
        item_type,
        format!("{{\"a\":\"{}\"}}", "x".repeat(size)),
    )]);
    let sender = RequestMeta::anonymous(party.key(), Some(1), now);
    Record {
        event_id: Some(uuid::Uuid::new_v4()),
        ..Record::new(sender, Item::total(&envelope.items), envelope.to_vec())
    }
}

/// Starts delivery to the simulated upstream, and returns what keeps it running.
fn start_delivery(world: &Arc<World>, queue: &Queue) -> tokio::sync::watch::Sender<Phase> {
    let mut launch = Launch::default();
    launch.flags.upstream = Some("http://127.0.0.1:9/".into());
    let mut setup = launch.load().unwrap();
    setup.config.http.on_rate_limit = OnRateLimit::Hold;
    let context = DeliveryContext {
        config: LiveConfig::new(setup.config.clone()),
        queue: queue.clone(),
        ledger: Arc::new(Ledger::new(
            &[UPSTREAM.to_owned()],
            None,
            Reports::new(None),
            None,
        )),
        policies: Arc::new(Policies::new(false, None)),
        upstream: Arc::new(Upstream::new(&setup).unwrap()),
        clock: world.clock.clone(),
    };
    let destination = Destination::new(UPSTREAM, Box::new(world.clone()), Arc::default(), &context);
    let phase = tokio::sync::watch::Sender::new(Phase::Running);
    tokio::spawn(Scheduler::new(Arc::new(destination)).run(phase.subscribe()));
    phase
}

async fn simulate(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let start = Instant::now();
    let start_time = SystemTime::now();
    let mut window = |from: u64, longest: u64| {
        let begins = from + random.u64(..40);
        begins..begins + random.u64(2..longest)
    };
    let outages = vec![window(30, 30), window(220, 100)];
    let disk_is_full = window(130, 30);
    let world = Arc::new(World {
        start,
        clock: Arc::new(move || start_time + start.elapsed()),
        outages,
        arrivals: Mutex::default(),
    });
    let disk = FaultyDisk::new(seed, u64::MAX);
    let options = StoreOptions {
        max_bytes: QUEUE_BYTES,
        sync: SyncPolicy::Off,
        sync_interval: Duration::from_secs(1),
        destinations: vec![UPSTREAM.to_owned()],
    };
    let queue: Queue = Arc::new(disk.start_store(options));
    let _running = start_delivery(&world, &queue);

    let mut acknowledged = Vec::new();
    let mut refused_others = 0;
    for second in 0..RUN_SECONDS {
        tokio::time::sleep_until(start + Duration::from_secs(second)).await;
        if second == disk_is_full.start {
            disk.set_capacity(disk.used());
        } else if second == disk_is_full.end {
            disk.set_capacity(u64::MAX);
        }
        for _ in 0..8 {
            let party = Party::ALL[random.usize(1..4)];
            let record = record_of(
                party,
                ["event", "transaction"][random.usize(..2)],
                random.usize(1000..12_000),
                (world.clock)(),
            );
            refused_others += usize::from(queue.store(&[(record.stream(), record)]).await.is_err());
        }
        let error = record_of(Party::Healthy, "event", 500, (world.clock)());
        match queue.store(&[(error.stream(), error.clone())]).await {
            Ok(()) => acknowledged.push((error.event_id.unwrap(), start.elapsed())),
            Err(AppendError::Failed(_))
                if (disk_is_full.start..disk_is_full.end + 2).contains(&second) => {}
            Err(error) => {
                panic!("seed {seed}, second {second}: the healthy key was refused: {error}")
            }
        }
    }
    sleep(Duration::from_secs(10)).await;

    assert!(
        refused_others > 500,
        "seed {seed}: the others never filled their share"
    );
    let arrivals = world.arrivals.lock();
    for (id, sent) in acknowledged {
        let deadline = world.able_from(sent) + Duration::from_secs(5);
        let arrival = arrivals.get(&id);
        assert!(
            arrival.is_some_and(|&at| at <= deadline),
            "seed {seed}, outages {:?}: sent at {sent:?}, arrived at {arrival:?}",
            world.outages
        );
    }
}

#[test]
fn a_healthy_key_is_never_refused_or_held_up_by_others() {
    for seed in 0..12 {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .start_paused(true)
            .build()
            .unwrap();
        runtime.block_on(simulate(seed));
    }
}
