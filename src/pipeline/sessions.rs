//! Sessions, which become metrics where the project asks for that.

use std::borrow::Cow;

use super::sequence::{Group, Subject, UpstreamReach};
use super::{Processing, metrics, normalize, payload};
use crate::buckets::{Bucket, BucketValue, MetricName, hash_set_member};
use crate::json::NodeRef;
use crate::protocol::{Category, Fate, Item, ItemKind, Outcome, parse_uuid, time};
use crate::rules::builtin::FilterInput;
use crate::rules::subjects::ItemFields;

const FAILURES: [&str; 3] = ["abnormal", "unhandled", "crashed"];

pub(super) fn process(processing: &mut Processing<'_>, items: Vec<Item>) {
    let metrics_version = processing
        .context
        .policy
        .project
        .as_ref()
        .and_then(|project| project.session_metrics);
    let first_part = processing.processed.parts.len();
    for item in items {
        let text = payload::as_utf8(item.payload());
        let payload = processing.read(&text);
        let root = payload.as_ref().map(|payload| payload.document.root());
        if root.is_none() && metrics_version.is_some() {
            processing.drop(vec![item], Outcome::invalid("invalid_json"));
            continue;
        }

        // The next hop never sees a session that becomes metrics, so its filters are applied here.
        let upstream_reach = if metrics_version.is_some() {
            UpstreamReach::Filters
        } else {
            UpstreamReach::None
        };
        let verdict = processing.apply_rules_to_one(&mut Session {
            root,
            upstream_reach,
        });
        match (verdict, root.zip(metrics_version)) {
            (Ok(_), Some((root, version))) => {
                let outcome = extract_metrics(processing, item.kind(), root, version);
                processing.drop(vec![item], outcome);
            }
            (verdict, _) => processing
                .processed
                .settle_beside(first_part, item, verdict),
        }
    }
}

struct Session<'p> {
    /// This is `None` if the item cannot be read.
    root: Option<NodeRef<'p>>,
    upstream_reach: UpstreamReach,
}

fn attribute<'p>(root: NodeRef<'p>, name: &str) -> Option<Cow<'p, str>> {
    root.get("attrs")?.str(name)
}

impl Group for Session<'_> {
    fn subject<'s>(&'s self, _: usize, processing: &'s Processing<'_>) -> Subject<'s> {
        let read = |name| attribute(self.root?, name);
        Subject {
            category: Category::Session,
            fields: match self.root {
                Some(_) => ItemFields::Origin {
                    release: read("release"),
                    environment: read("environment"),
                },
                None => ItemFields::Opaque,
            },
            input: FilterInput {
                sender_address: processing.client_address,
                release: read("release"),
                user_agent: read("user_agent"),
                user_address: read("ip_address"),
                ..FilterInput::default()
            },
            payload: self.root,
            sampled_as: None,
            upstream_reach: self.upstream_reach,
            segment: None,
        }
    }

    /// No selector reaches a session.
    fn scrub(&mut self, _: usize, _: &mut Processing<'_>) -> Result<(), Outcome> {
        Ok(())
    }
}

/// Turns a session or an aggregate into buckets, and returns the outcome of its item.
fn extract_metrics(
    processing: &mut Processing<'_>,
    kind: ItemKind,
    root: NodeRef<'_>,
    version: u16,
) -> Outcome {
    let Some(release) =
        attribute(root, "release").filter(|release| normalize::is_valid_release(release))
    else {
        return Outcome::invalid("release");
    };
    if kind == ItemKind::Session && root.get("started").is_none() {
        return Outcome::invalid("invalid_json");
    }
    let environment =
        attribute(root, "environment").filter(|name| normalize::is_valid_environment(name));
    // Every bucket gets a copy of each tag, so one that would be dropped later is left out now.
    let max_tag_bytes = 4 * processing.context.config.aggregator.max_tag_value_length;
    let sdk = processing
        .context
        .sender
        .client
        .as_deref()
        .filter(|client| client.len() <= max_tag_bytes);

    let update = (kind == ItemKind::Session).then(|| Counts::of_update(root, version));
    let aggregates = root.get("aggregates").filter(|_| update.is_none());
    let aggregates = aggregates
        .into_iter()
        .flat_map(NodeRef::elements)
        .map(Counts::of_aggregate);
    let mut buckets = Vec::new();
    for session in update.into_iter().chain(aggregates) {
        let Some(started) = accepted_start(processing, session.source) else {
            continue;
        };
        for bucket in session.buckets(started) {
            buckets.push(
                bucket
                    .with_tag("release", &*release)
                    .with_tag("environment", environment.as_deref())
                    .with_tag("sdk", sdk),
            );
        }
    }
    metrics::add_buckets(processing, buckets);
    Fate::Aggregated.because("")
}

/// Returns the second in which a session started, unless it is too old or in the future.
fn accepted_start(processing: &Processing<'_>, session: NodeRef<'_>) -> Option<u64> {
    let limits = &processing.context.config.processing;
    let now = time::seconds(processing.context.sender.received_at);
    let window = now - f64::from(limits.max_session_secs_in_past.0)
        ..=now + f64::from(limits.max_secs_in_future.0);
    let read = |key| Some(time::read(session.get(key)?)? + processing.drift.unwrap_or(0.0));

    let started = read("started")?;
    let updated = read("timestamp").map_or(started, |updated| updated.max(started));
    (window.contains(&started) && window.contains(&updated)).then_some(started as u64)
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
