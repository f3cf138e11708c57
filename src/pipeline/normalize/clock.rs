//! Moves the times of a payload whose sender's clock is wrong.

use std::ops::RangeInclusive;

use crate::json::{Id, NewValue, NodeRef};
use crate::pipeline::Processing;
use crate::protocol::{Annotated, time};

const DEFAULT_RETENTION_DAYS: u16 = 90;

/// The times, in seconds, that the backend stores.
pub(in crate::pipeline) fn accepted_times(processing: &Processing<'_>) -> RangeInclusive<f64> {
    let context = processing.context;
    let now = time::seconds(processing.context.sender.received_at);
    let days = processing.retention_days.unwrap_or(DEFAULT_RETENTION_DAYS);
    now - f64::from(days) * 86_400.0
        ..=now + f64::from(context.config.processing.max_secs_in_future.0)
}

/// The seconds to add to a payload that says it happened `at`, and the fault as a `_meta` error.
fn correction(processing: &Processing<'_>, at: Option<f64>) -> Option<(f64, String)> {
    let now = time::seconds(processing.context.sender.received_at);
    let drift = processing.drift.unwrap_or(0.0);
    let accepted = accepted_times(processing);
    let (shift, fault, sender_time) = match at
        .filter(|at| processing.has_project_config() && !accepted.contains(&(at + drift)))
    {
        Some(at) => (
            now - at,
            if at + drift > now {
                "future_timestamp"
            } else {
                "past_timestamp"
            },
            at + drift,
        ),
        None => (processing.drift?, "clock_drift", now - drift),
    };
    let [sdk_time, server_time] = [sender_time, now].map(|at| time::format(time::from_seconds(at)));
    Some((
        shift,
        format!(r#"["{fault}",{{"sdk_time":"{sdk_time}","server_time":"{server_time}"}}]"#),
    ))
}

fn apply(
    payload: &mut Annotated<'_>,
    times: Vec<Id>,
    main: Option<Id>,
    (shift, error): (f64, String),
) {
    for id in times {
        if let Some(at) = time::read(payload.document.value(id)) {
            payload
                .document
                .replace(id, NewValue::Float(time::round(at + shift)));
        }
    }
    if let Some(main) = main {
        payload.note(main).errors.push(error.clone());
    }
}

pub(super) fn correct_event(processing: &Processing<'_>, payload: &mut Annotated<'_>) {
    let event = payload.document.root();
    let (main, at) = event
        .get("timestamp")
        .and_then(|main| Some((main.id(), time::read(main)?)))
        .unzip();
    if let Some(correction) = correction(processing, at) {
        let lists = [
            &["breadcrumbs", "values"][..],
            &["spans"],
            &["transaction_info", "changes"],
        ];
        let timed = lists
            .into_iter()
            .filter_map(|path| event.at(path))
            .flat_map(NodeRef::elements)
            .chain([event]);
        let times = timed
            .flat_map(|value| ["timestamp", "start_timestamp"].map(|key| value.get(key)))
            .flatten()
            .map(NodeRef::id)
            .collect();
        apply(payload, times, main, correction);
    }
    // After a wait in the queue, the next hop's clock would no longer tell when it happened.
    if at.is_none() {
        payload.document.set(
            Id::ROOT,
            "timestamp",
            NewValue::Float(time::round(time::seconds(
                processing.context.sender.received_at,
            ))),
        );
    }
}

/// For an entry of a container. The first of `keys` tells when it happened.
pub(in crate::pipeline) fn correct_entry(
    processing: &Processing<'_>,
    payload: &mut Annotated<'_>,
    entry: Id,
    keys: &[&str],
) {
    let main = keys
        .first()
        .and_then(|key| payload.document.value(entry).get(key));
    if let Some(correction) = correction(processing, main.and_then(time::read)) {
        let times = keys
            .iter()
            .filter_map(|key| payload.document.find(entry, key))
            .collect();
        let main = main.map(NodeRef::id);
        apply(payload, times, main, correction);
    }
}
