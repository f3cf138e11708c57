//! Sessions, which become metrics where the project asks for that.

use std::borrow::Cow;

use super::{Processing, judge, metrics, normalize};
use crate::buckets::{Bucket, BucketValue, MetricName, hash_set_member};
use crate::json::NodeRef;
use crate::protocol::{Fate, Item, ItemKind, Outcome, parse_uuid, time};
use crate::rules::builtin::FilterInput;
use crate::rules::subjects::Opaque;

const FAILURES: [&str; 3] = ["abnormal", "unhandled", "crashed"];

pub(super) fn process(processing: &mut Processing<'_>, items: Vec<Item>) {
    let version = processing
        .context
        .policy
        .project
        .as_ref()
        .and_then(|project| project.session_metrics);
    let mut kept = Vec::new();
    for item in items {
        match judge_item(processing, &item, version) {
            Ok(()) => kept.push(item),
            Err(outcome) => processing.drop(vec![item], outcome),
        }
    }
    processing.keep(kept);
}

/// `Ok` if the item travels on as it is.
fn judge_item(
    processing: &mut Processing<'_>,
    item: &Item,
    metrics_version: Option<u16>,
) -> Result<(), Outcome> {
    if metrics_version.is_none() && processing.context.policy.local.builtin_filters.is_empty() {
        return Ok(());
    }
    let bytes = judge::as_utf8(item.payload());
    let Some(payload) = processing.read(&bytes) else {
        return metrics_version.map_or(Ok(()), |_| Err(Outcome::invalid("invalid_json")));
    };
    let root = payload.document.root();
    let sender = processing.context.sender;
    let attribute = |name| {
        root.get("attrs")
            .and_then(|attributes| attributes.str(name))
    };
    let input = FilterInput {
        sender_address: sender.client_address(),
        release: attribute("release"),
        user_agent: attribute("user_agent"),
        user_address: attribute("ip_address"),
        ..FilterInput::default()
    };
    processing.filter(&Opaque, &input).map_or(Ok(()), Err)?;
    let Some(version) = metrics_version else {
        return Ok(());
    };

    let release = input
        .release
        .as_deref()
        .filter(|release| normalize::is_valid_release(release))
        .ok_or(Outcome::invalid("release"))?;
    let environment =
        attribute("environment").filter(|environment| normalize::is_valid_environment(environment));
    let sessions: Vec<_> = match item.kind() {
        ItemKind::Session => vec![Counts::of_update(root, version)],
        _ => root
            .get("aggregates")
            .into_iter()
            .flat_map(NodeRef::elements)
            .map(Counts::of_aggregate)
            .collect(),
    };
    let limits = &processing.context.config.processing;
    let now = time::seconds(sender.received_at);
    let window = now - f64::from(limits.max_session_secs_in_past.0)
        ..=now + f64::from(limits.max_secs_in_future.0);
    let mut buckets = Vec::new();
    for session in sessions {
        let read = |key| {
            session
                .source
                .get(key)
                .and_then(time::read)
                .map(|at| at + processing.drift.unwrap_or(0.0))
        };
        let Some(started) = read("started").filter(|started| window.contains(started)) else {
            continue;
        };
        if read("timestamp").is_none_or(|updated| window.contains(&updated.max(started))) {
            buckets.extend(session.buckets(started as u64).into_iter().map(|bucket| {
                bucket
                    .with_tag("release", release)
                    .with_tag("environment", environment.as_deref())
                    .with_tag("sdk", sender.client.as_deref())
            }));
        }
    }
    let outcome = if buckets.is_empty()
        && item.kind() == ItemKind::Session
        && root.get("started").is_none()
    {
        Outcome::invalid("invalid_json")
    } else {
        Fate::Aggregated.because("")
    };
    metrics::add_buckets(processing, buckets);
    Err(outcome)
}

/// One session, or one entry of an aggregate.
struct Counts<'a> {
    source: NodeRef<'a>,
    begun: u64,
    /// Those of an aggregate that had errors.
    errored_together: u64,
    /// In the order of [`FAILURES`].
    failures: [u64; 3],
    is_errored: bool,
    session_id: Option<String>,
    abnormal_mechanism: Option<Cow<'a, str>>,
}

impl<'a> Counts<'a> {
    fn of_update(update: NodeRef<'a>, version: u16) -> Self {
        let status = update.str("status").unwrap_or("ok".into());
        let is_errored = update
            .get("errors")
            .and_then(NodeRef::as_u64)
            .is_some_and(|count| count > 0)
            || !matches!(&*status, "ok" | "exited");
        Self {
            source: update,
            begun: (update.get("init").and_then(NodeRef::as_bool) == Some(true)).into(),
            errored_together: 0,
            failures: FAILURES.map(|failure| (status == failure).into()),
            is_errored,
            session_id: is_errored.then(|| {
                update
                    .str("sid")
                    .and_then(|id| parse_uuid(&id))
                    .unwrap_or_else(crate::protocol::random_uuid)
                    .to_string()
            }),
            abnormal_mechanism: update.str("abnormal_mechanism").filter(|name| {
                version >= 2 && matches!(&**name, "anr_foreground" | "anr_background")
            }),
        }
    }

    fn of_aggregate(entry: NodeRef<'a>) -> Self {
        let count = |key| {
            entry
                .get(key)
                .and_then(NodeRef::as_u64)
                .unwrap_or(0)
                .min(u32::MAX.into())
        };
        let failures = FAILURES.map(count);
        let errored = count("errored") + failures.iter().sum::<u64>();
        let begun = count("exited") + errored;
        Self {
            source: entry,
            begun,
            errored_together: errored,
            failures,
            is_errored: errored > 0,
            session_id: None,
            abnormal_mechanism: None,
        }
    }

    fn buckets(&self, started: u64) -> Vec<Bucket> {
        let bucket = |name, value, status: Option<&str>| {
            Bucket::new(MetricName::built_in(name), value, started)
                .with_tag("session.status", status)
        };
        let set = |member: &str| BucketValue::Set([hash_set_member(member)].into());
        let counts = [
            ("init", self.begun),
            ("errored_preaggr", self.errored_together),
        ]
        .into_iter()
        .chain(FAILURES.into_iter().zip(self.failures));
        let counters = counts.filter(|(_, count)| *count > 0);
        let mut buckets: Vec<_> = counters
            .map(|(status, n)| {
                bucket(
                    "c:sessions/session@none",
                    BucketValue::Counter(n as f64),
                    Some(status),
                )
            })
            .collect();
        buckets.extend(
            self.session_id
                .as_deref()
                .map(|id| bucket("s:sessions/error@none", set(id), None)),
        );

        if let Some(user) = self
            .source
            .str("did")
            .filter(|id| parse_uuid(id).is_none_or(|id| !id.is_nil()))
        {
            let users = |status| bucket("s:sessions/user@none", set(&user), status);
            buckets.push(users(self.is_errored.then_some("errored")));
            for (failure, _) in FAILURES
                .into_iter()
                .zip(self.failures)
                .filter(|(_, count)| *count > 0)
            {
                buckets.push(
                    users(Some(failure)).with_tag(
                        "abnormal_mechanism",
                        self.abnormal_mechanism
                            .as_deref()
                            .filter(|_| failure == "abnormal"),
                    ),
                );
            }
        }
        buckets
    }
}
