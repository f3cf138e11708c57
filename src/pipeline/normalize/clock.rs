//! Moves the times of a payload whose sender's clock is wrong.

use std::ops::RangeInclusive;

use crate::json::{Id, NewValue, NodeRef};
use crate::pipeline::{Backend, Processing};
use crate::protocol::{Annotated, Category, Outcome, time};

const DEFAULT_RETENTION_DAYS: u16 = 90;

/// Returns the times, in seconds, at which the backend stores data of this category.
pub(in crate::pipeline) fn accepted_times(
    processing: &Processing<'_>,
    category: Category,
) -> RangeInclusive<f64> {
    let context = processing.context;
    let project = context.policy.project.as_ref();
    let days =
        project.and_then(|project| project.retention_of(category).or(project.retention_days));
    let past = f64::from(days.unwrap_or(DEFAULT_RETENTION_DAYS)) * 86_400.0;
    let future = f64::from(context.config.processing.max_secs_in_future.0);
    let now = time::seconds(context.sender.received_at);
    now - past..=now + future
}

struct Correction {
    /// The seconds to add to each time.
    shift: f64,
    /// The name under which `_meta` tells of it.
    error: &'static str,
    /// The time that the sender's clock showed.
    sender_time: f64,
}

const TOO_OLD: &str = "past_timestamp";

/// Returns the correction for a payload that says it happened `at`.
fn correction(
    processing: &Processing<'_>,
    at: Option<f64>,
    category: Category,
    backend: Backend,
) -> Option<Correction> {
    let now = time::seconds(processing.context.sender.received_at);
    let drift = processing.drift.unwrap_or(0.0);
    if backend == Backend::Sentry
        && let Some(at) = at
        && !accepted_times(processing, category).contains(&(at + drift))
    {
        let error = if at + drift > now {
            "future_timestamp"
        } else {
            TOO_OLD
        };
        return Some(Correction {
            shift: now - at,
            error,
            sender_time: at + drift,
        });
    }
    Some(Correction {
        shift: processing.drift?,
        error: "clock_drift",
        sender_time: now - drift,
    })
}

impl Correction {
    /// Shifts `times`, and notes that at `main`.
    fn apply(
        self,
        processing: &Processing<'_>,
        payload: &mut Annotated<'_>,
        times: Vec<Id>,
        main: Option<Id>,
    ) {
        for id in times {
            if let Some(at) = time::read(payload.document.value(id)) {
                payload
                    .document
                    .replace(id, NewValue::Float(time::round(at + self.shift)));
            }
        }
        if let Some(main) = main {
            let error = self.error;
            let sdk_time = time::format(time::from_seconds(self.sender_time));
            let server_time = time::format(processing.context.sender.received_at);
            let note =
                format!(r#"["{error}",{{"sdk_time":"{sdk_time}","server_time":"{server_time}"}}]"#);
            payload.note(main).errors.push(note);
        }
    }
}

fn times_in(event: NodeRef<'_>) -> Vec<Id> {
    let lists = [
        &["breadcrumbs"][..],
        &["breadcrumbs", "values"],
        &["spans"],
        &["transaction_info", "changes"],
    ];
    let timed = lists
        .into_iter()
        .filter_map(|path| event.at(path))
        .flat_map(NodeRef::elements);
    let fields = timed
        .chain([event])
        .flat_map(|value| [value.get("timestamp"), value.get("start_timestamp")]);
    fields.flatten().map(NodeRef::id).collect()
}

pub(super) fn correct_event(
    processing: &Processing<'_>,
    payload: &mut Annotated<'_>,
    backend: Backend,
) {
    let event = payload.document.root();
    let at = event.get("timestamp").and_then(time::read);
    let main = at.and(event.get("timestamp")).map(NodeRef::id);
    if let Some(correction) = correction(processing, at, Category::Error, backend) {
        let times = times_in(event);
        correction.apply(processing, payload, times, main);
    }
    // After a wait in the queue, the next hop's clock would no longer tell when it happened.
    if at.is_none() && backend == Backend::Sentry {
        let now = time::round(time::seconds(processing.context.sender.received_at));
        payload
            .document
            .set(Id::ROOT, "timestamp", NewValue::Float(now));
    }
}

/// Corrects an entry of a container. It happened `at` the time under the first of `keys`.
///
/// Sentry rejects an entry that is too old, where it would move an event to the present.
pub(in crate::pipeline) fn correct_entry(
    processing: &Processing<'_>,
    payload: &mut Annotated<'_>,
    entry: Id,
    at: Option<f64>,
    category: Category,
    keys: &[&str],
) -> Result<(), Outcome> {
    let Some(correction) = correction(processing, at, category, processing.backend) else {
        return Ok(());
    };
    if correction.error == TOO_OLD {
        return Err(Outcome::invalid("timestamp"));
    }
    let main = keys
        .first()
        .and_then(|key| payload.document.find(entry, key));
    let times = keys
        .iter()
        .filter_map(|key| payload.document.find(entry, key))
        .collect();
    correction.apply(processing, payload, times, main);
    Ok(())
}
