//! Ways into private parts, for this project's micro-benchmarks and fuzz targets. None of it is promised.
#![allow(missing_docs)]

use std::time::{Duration, UNIX_EPOCH};

use crate::config::SyncPolicy;
use crate::json::{Document, Id, NewValue};
use crate::protocol::auth::{Auth, AuthSources, Dsn};
use crate::protocol::schema::{conform, tables};
use crate::protocol::{Annotated, Envelope, ProjectKey, Quantities, RequestMeta};
use crate::queue::{Reader, Record, Store, StoreOptions, Stream, UPSTREAM};
use crate::rules::limits::RateLimits;
use crate::scrub::ScrubConfig;

pub fn index(json: &[u8]) -> bool {
    Document::parse(json).is_ok()
}

pub struct Scrubber(crate::scrub::Scrubber);

impl Scrubber {
    pub fn new(config: &serde_json::Value) -> Option<Self> {
        crate::scrub::Scrubber::compile(
            &<ScrubConfig as serde::Deserialize>::deserialize(config).ok()?,
        )
        .ok()
        .map(Self)
    }

    /// Indexes, conforms, scrubs and writes an event.
    pub fn scrub(&self, event: &[u8]) -> Option<String> {
        let mut payload = Annotated::new(
            Document::parse(event)
                .ok()
                .filter(|event| event.root().is(crate::json::Kind::Object))?,
        );
        payload.load_notes(Id::ROOT);
        conform(&mut payload, Id::ROOT, &tables::EVENT);
        self.0.scrub(&mut payload, Id::ROOT, &tables::EVENT);
        payload.store_notes(Id::ROOT);
        Some(payload.document.to_json())
    }
}

fn options() -> StoreOptions {
    StoreOptions {
        max_bytes: 1 << 30,
        sync: SyncPolicy::Off,
        sync_interval: Duration::ZERO,
        destinations: vec![UPSTREAM.into()],
    }
}

fn read_all(store: Store) -> usize {
    let mut reader = Reader::new(store.into(), Stream::Urgent, UPSTREAM);
    let payloads =
        std::iter::from_fn(|| reader.next_frame().ok().flatten()).filter_map(|frame| frame.payload);
    payloads
        .inspect(|payload| _ = Record::decode(payload))
        .count()
}

/// Appends payloads to a queue in memory, and returns how many are read back.
pub fn queue_round_trip(payloads: &[Vec<u8>]) -> usize {
    let Ok(store) = Store::in_memory(options()) else {
        return 0;
    };
    let record = |payload: &Vec<u8>| {
        let sender = RequestMeta::anonymous(ProjectKey::NONE, None, UNIX_EPOCH);
        (
            Stream::Urgent,
            Record::new(sender, Quantities::default(), payload.clone()),
        )
    };
    let _ = store.write_now(&payloads.iter().map(record).collect::<Vec<_>>());
    read_all(store)
}

/// Each parser, with what must hold of whatever it accepts.
pub mod fuzz {
    use super::*;

    fn halves(data: &[u8]) -> (String, String) {
        let text = String::from_utf8_lossy(data);
        text.split_once('\n')
            .map_or((text.to_string(), String::new()), |(a, b)| {
                (a.to_owned(), b.to_owned())
            })
    }

    pub fn envelope(data: &[u8]) {
        if let Ok(envelope) = Envelope::parse(data.to_vec()) {
            let again = Envelope::parse(envelope.to_vec()).expect("what is written can be read");
            assert!(
                again
                    .items()
                    .iter()
                    .map(|item| item.payload())
                    .eq(envelope.items().iter().map(|item| item.payload()))
            );
        }
    }

    pub fn json(data: &[u8]) {
        let Ok(mut document) = Document::parse(data) else {
            return assert!(serde_json::from_slice::<serde_json::Value>(data).is_err());
        };
        for (index, child) in document.child_ids(Id::ROOT).into_iter().enumerate() {
            match (index + data.len()) % 4 {
                0 => document.remove(child),
                1 => document.replace(child, NewValue::Str("\"")),
                _ => {}
            }
        }
        serde_json::from_str::<serde_json::Value>(&document.to_json()).expect("the output is JSON");
    }

    pub fn glob(data: &[u8]) {
        let (pattern, subject) = halves(data);
        let builder = crate::pattern::Pattern::builder(&pattern)
            .case_insensitive(data.len().is_multiple_of(2));
        let _ = if data.len().is_multiple_of(3) {
            builder.separator('/')
        } else {
            builder
        }
        .build()
        .map(|glob| glob.is_match(&subject));
    }

    pub fn path_pattern(data: &[u8]) {
        let (pattern, path) = halves(data);
        let _ = crate::pattern::PathPattern::case_insensitive(&pattern)
            .map(|pattern| pattern.match_against(&path));
    }

    pub fn selector(data: &[u8]) {
        let (selector, event) = halves(data);
        let config = serde_json::json!({"piiConfig": {"applications": {selector: ["@common", "@anything:mask"]}}});
        if let Some(output) =
            Scrubber::new(&config).and_then(|scrubber| scrubber.scrub(event.as_bytes()))
        {
            serde_json::from_str::<serde::de::IgnoredAny>(&output).expect("the output is JSON");
        }
    }

    /// Redaction keeps JSON valid, and takes any bytes as a file.
    pub fn redact(data: &[u8]) {
        let redactor = crate::redact::Redactor::for_all();
        let mut findings = crate::redact::Findings::default();
        let mut search = redactor.search("event", &mut findings);
        let _ = search.file(data);
        let text = String::from_utf8_lossy(data);
        search.text(&text, &["message"]);
        if let Ok(Some(output)) = search.json(&text)
            && serde_json::from_str::<serde_json::Value>(&text).is_ok()
        {
            serde_json::from_str::<serde_json::Value>(&output).expect("the output is JSON");
        }
    }

    pub fn statsd(data: &[u8]) {
        if let Ok(bucket) = crate::buckets::Bucket::parse_statsd(&String::from_utf8_lossy(data), 0)
        {
            serde_json::from_value::<crate::buckets::Bucket>(serde_json::json!(bucket))
                .expect("what is written can be read");
        }
    }

    pub fn headers(data: &[u8]) {
        let (first, second) = halves(data);
        let sources = AuthSources {
            sentry_auth: Some(&first),
            authorization: Some(&second),
            query: &second,
            path_key: None,
        };
        let _ = (Auth::from_request(sources), first.parse::<Dsn>());
        let written = RateLimits::parse(&first, UNIX_EPOCH).header(UNIX_EPOCH);
        assert!(http::HeaderValue::from_str(&written).is_ok());
    }

    pub fn batch(data: &[u8]) {
        use crate::protocol::convert::otlp::{self, OtlpEncoding, Signal};
        use crate::protocol::convert::vercel;

        let is_json = |text: &[u8]| serde_json::from_slice::<serde::de::IgnoredAny>(text).is_ok();
        let encoding = if data.starts_with(b"{") {
            OtlpEncoding::Json
        } else {
            OtlpEncoding::Protobuf
        };
        let limit = 1 << 20;
        for signal in [Signal::Traces, Signal::Logs] {
            let export =
                otlp::convert(data, encoding, signal, limit, UNIX_EPOCH).unwrap_or_default();
            assert!(
                export
                    .containers
                    .iter()
                    .all(|container| is_json(container.payload()))
            );
        }
        let logs = vercel::logs(data, limit).unwrap_or_default();
        assert!(logs.iter().all(|log| is_json(log.as_bytes())));
    }

    pub fn segment(data: &[u8]) {
        let _ = Record::decode(&data.to_vec().into());
        if let Some(store) = Store::of_segment(data, options()) {
            read_all(store);
        }
    }
}
