//! A transaction's validity, and its name.

use smallvec::smallvec;

use crate::json::{Id, Kind, NewValue, NodeRef};
use crate::pipeline::{Backend, Processing};
use crate::protocol::{Annotated, Remark, parse_span_id, parse_uuid, time};
use crate::rules::subjects::pairs;
use crate::rules::transaction_name::without_identifiers;

const INVALID: &str = "invalid_transaction";

/// An error is the reason why Sentry would not take the transaction.
pub(super) fn normalize(
    processing: &Processing<'_>,
    payload: &mut Annotated<'_>,
    backend: Backend,
) -> Result<(), &'static str> {
    if backend == Backend::Sentry {
        validate(processing, payload)?;
    }
    let has_name_rules = processing
        .context
        .policy
        .project
        .as_ref()
        .is_some_and(|project| !project.name_rules.is_empty());
    if backend == Backend::Sentry || has_name_rules {
        sanitize_name(processing, payload);
    }
    Ok(())
}

/// Checks ids and times, and fills in what Sentry would: the end of an open span, and a name.
fn validate(processing: &Processing<'_>, payload: &mut Annotated<'_>) -> Result<(), &'static str> {
    let event = payload.document.root();
    let read = |value: NodeRef<'_>, key| value.get(key).and_then(time::read);
    let has_ids = |span: NodeRef<'_>| {
        span.str("trace_id")
            .and_then(|id| parse_uuid(&id))
            .is_some()
            && span
                .str("span_id")
                .and_then(|id| parse_span_id(&id))
                .is_some()
    };
    let oldest = time::seconds(processing.context.sender.received_at)
        - f64::from(processing.context.config.aggregator.max_secs_in_past.0);
    let end = read(event, "timestamp")
        .filter(|&end| end >= oldest)
        .ok_or(INVALID)?;
    read(event, "start_timestamp")
        .filter(|start| (0.0..=end).contains(start))
        .ok_or(INVALID)?;
    event
        .at(&["contexts", "trace"])
        .filter(|trace| has_ids(*trace))
        .ok_or(INVALID)?;

    let mut unfinished = Vec::new();
    for span in event.get("spans").into_iter().flat_map(NodeRef::elements) {
        let start = read(span, "start_timestamp")
            .filter(|_| span.is(Kind::Object) && has_ids(span))
            .ok_or(INVALID)?;
        match read(span, "timestamp") {
            Some(own_end) if own_end < start => return Err(INVALID),
            Some(_) => {}
            None if end < start => return Err(INVALID),
            None => unfinished.push(span.id()),
        }
    }
    for span in unfinished {
        payload
            .document
            .set(span, "timestamp", NewValue::Float(end));
        payload.document.set(span, "status", "deadline_exceeded");
    }
    if payload
        .document
        .root()
        .str("transaction")
        .is_none_or(|name| name.is_empty())
    {
        payload
            .document
            .set(Id::ROOT, "transaction", "<unlabeled transaction>");
    }
    Ok(())
}

fn sanitize_name(processing: &Processing<'_>, payload: &mut Annotated<'_>) -> Option<()> {
    let event = payload.document.root();
    let (id, name) = event
        .get("transaction")
        .and_then(|name| Some((name.id(), name.as_str()?)))?;
    let is_url = match event
        .get("transaction_info")
        .and_then(|info| info.str("source"))
    {
        Some(source) => source == "url" || source == "sanitized",
        None => name.contains('/') && sends_raw_urls(event) == Some(true),
    };
    if !is_url {
        return None;
    }

    // The old name is not noted, as Sentry Relay would: identifiers are often personal.
    let plain = without_identifiers(&name);
    let rules = processing
        .context
        .policy
        .project
        .iter()
        .flat_map(|project| &project.name_rules);
    let ruled = rules.into_iter().find_map(|rule| {
        Some((
            rule.apply(plain.as_deref().unwrap_or(&name), processing.context.now)?,
            rule.pattern.text.as_str(),
        ))
    });
    if let Some((renamed, rule)) = ruled
        .or(plain.map(|plain| (plain, "int")))
        .filter(|(renamed, _)| *renamed != name)
    {
        payload.document.replace(id, &renamed);
        payload.note(id).remarks = smallvec![Remark {
            rule: rule.into(),
            kind: 's',
            range: None,
        }];
    }
    let info = payload
        .document
        .container(Id::ROOT, "transaction_info", NewValue::Object);
    payload.document.set(info, "source", "sanitized");
    Some(())
}

/// Whether an SDK that does not say where the name comes from is known to use the URL.
fn sends_raw_urls(event: NodeRef<'_>) -> Option<bool> {
    let sdk = event.get("sdk")?;
    let uses = |integration| {
        sdk.get("integrations")
            .into_iter()
            .flat_map(NodeRef::elements)
            .any(|name| name.as_str().as_deref() == Some(integration))
    };
    let status = || {
        pairs(event.get("tags")?)
            .find(|(name, _)| name == "http.status_code")?
            .1
            .as_str()
    };
    Some(match sdk.str("name")?.strip_prefix("sentry.")? {
        "php.laravel" | "php.symfony" => true,
        "python" => uses("django") && status()? == "404",
        "javascript.node" => {
            uses("Express")
                && event
                    .get("request")?
                    .str("method")?
                    .eq_ignore_ascii_case("options")
        }
        "ruby" => {
            event.at(&["modules", "rack"])?;
            !matches!(
                event.at(&["contexts", "trace"])?.str("status").as_deref(),
                None | Some("ok" | "unknown" | "cancelled")
            )
        }
        name => matches!(
            name.strip_prefix("javascript.")?,
            "angular" | "browser" | "ember" | "gatsby" | "nextjs" | "react" | "remix" | "vue"
        ),
    })
}
