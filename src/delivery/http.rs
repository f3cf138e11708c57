//! One record as one request to a backend.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::StatusCode;
use url::Url;

use crate::config::{Mode, Setup};
use crate::intake::{Intake, offload};
use crate::protocol::auth::Dsn;
use crate::protocol::convert::security;
use crate::protocol::encoding::Encoding;
use crate::protocol::{Category, ItemKind, ProjectKey, RequestMeta, TraceContext, content_type};
use crate::queue::{Record, UnreadableRecord};
use crate::rules::limits::RateLimits;
use crate::upstream::{Answer, Failure, Head, Poster, Upstream};

/// A request gets one second beyond `http.timeout` for each so many bytes.
const BYTES_PER_EXTRA_SECOND: usize = 128 << 10;
/// What the protocol tells clients to assume of a 429 that does not say for how long.
const DEFAULT_RETRY_AFTER: &str = "60";

pub(super) struct Backend {
    poster: Poster,
    target: Target,
    timeout: Duration,
    /// It serves configs, so it is Sentry or a relay, and reads all that they do.
    is_sentry: bool,
    needs_gzip: Arc<AtomicBool>,
    reads_encoding: AtomicBool,
}

enum Target {
    Upstream(Arc<Upstream>),
    Mirror(Dsn),
}

#[derive(Debug, Default)]
pub(super) struct Reply {
    /// `None` for a 2xx.
    pub failure: Option<Failure>,
    pub limits: RateLimits,
}

/// A body as it goes out, and the route that takes it.
struct Outgoing {
    route: &'static str,
    content_type: &'static str,
    encoding: Encoding,
    body: Bytes,
}

impl Backend {
    pub fn upstream(setup: &Setup, intake: &Intake) -> Result<Self, String> {
        let is_sentry = setup.config.relay.mode == Mode::Managed;
        Ok(Self {
            poster: Poster::new(setup, &intake.upstream.url, true)?,
            target: Target::Upstream(intake.upstream.clone()),
            timeout: setup.config.http.timeout.get(),
            is_sentry,
            needs_gzip: intake.needs_gzip.clone(),
            reads_encoding: is_sentry.into(),
        })
    }

    pub fn mirror(setup: &Setup, dsn: Dsn) -> Result<Self, String> {
        Ok(Self {
            poster: Poster::new(setup, &dsn.server, false)?,
            target: Target::Mirror(dsn),
            timeout: setup.config.http.timeout.get(),
            is_sentry: false,
            needs_gzip: Arc::new(true.into()),
            reads_encoding: false.into(),
        })
    }

    pub fn url(&self) -> &Url {
        &self.poster.url
    }

    pub async fn send(&self, record: &Record) -> Result<Reply, Failure> {
        let as_gzip = self.needs_gzip.load(Relaxed);
        let reply = self.send_as(record, as_gzip).await?;
        if as_gzip
            || matches!(record.encoding, Encoding::Gzip | Encoding::Identity)
            || self.reads_encoding.load(Relaxed)
        {
            return Ok(reply);
        }
        match &reply.failure {
            None if !record.quantities.has(Category::Security) => {
                self.reads_encoding.store(true, Relaxed)
            }
            Some(Failure::Status(status, _)) if matches!(status.as_u16(), 400 | 415) => {
                let second = self.send_as(record, true).await?;
                if second.failure.is_none() && !self.needs_gzip.swap(true, Relaxed) {
                    tracing::info!(
                        "the upstream does not read {}; sending gzip from now on",
                        record.encoding.name()
                    );
                }
                return Ok(second);
            }
            _ => {}
        }
        Ok(reply)
    }

    async fn send_as(&self, record: &Record, as_gzip: bool) -> Result<Reply, Failure> {
        let mirror = if let Target::Mirror(dsn) = &self.target {
            Some(dsn)
        } else {
            None
        };
        let opens_reports = !self.is_sentry && record.quantities.has(Category::Security);
        let outgoing =
            if mirror.is_some() || opens_reports || as_gzip && record.encoding != Encoding::Gzip {
                let record = record.clone();
                let mirror = mirror.cloned();
                let rewritten = offload(record.body.len() * 8, move || {
                    rewrite(&record, mirror.as_ref(), opens_reports)
                })
                .await;
                rewritten.map_err(|error| Failure::Unreadable(error.to_string()))?
            } else {
                Outgoing {
                    route: "envelope",
                    content_type: content_type::ENVELOPE,
                    encoding: record.encoding,
                    body: record.body.clone(),
                }
            };
        let timeout = self.timeout
            + Duration::from_secs((outgoing.body.len() / BYTES_PER_EXTRA_SECOND) as u64);
        Ok(self.read_reply(
            self.poster
                .post(self.head(record, &outgoing)?, &outgoing.body, timeout)
                .await?,
        ))
    }

    fn head(&self, record: &Record, outgoing: &Outgoing) -> Result<Head, Failure> {
        let sender = &record.sender;
        let mut content_type = outgoing.content_type;
        let for_project = |id| {
            self.poster.head(
                &[
                    "api/",
                    itoa::Buffer::new().format(id),
                    "/",
                    outgoing.route,
                    "/",
                ]
                .concat(),
            )
        };
        let (mut head, key) = match (&self.target, &record.route) {
            (Target::Mirror(dsn), _) => (for_project(dsn.project_id), dsn.key),
            (Target::Upstream(_), None) => {
                (for_project(sender.project_id.unwrap_or(0)), sender.key)
            }
            (Target::Upstream(_), Some(route)) => (self.poster.head(route), sender.key),
        };
        if let Target::Upstream(upstream) = &self.target {
            let mut signed = Bytes::new();
            if record.route.is_some() {
                signed = record
                    .plain_body()
                    .map_err(|error| Failure::Unreadable(error.to_string()))?;
                content_type = content_type::JSON;
            }
            for (name, value) in upstream.signature(&signed) {
                head.add(name, &value);
            }
        }
        for (name, value) in [
            ("x-sentry-auth", Some(&*auth_header(key, sender))),
            ("content-type", Some(content_type)),
            (
                "content-encoding",
                (outgoing.encoding != Encoding::Identity).then(|| outgoing.encoding.name()),
            ),
            (
                "origin",
                sender
                    .origin
                    .as_deref()
                    .map(|origin| origin.trim_end_matches('/')),
            ),
            ("user-agent", sender.user_agent.as_deref()),
            (
                "x-forwarded-for",
                Some(&*sender.forwarded_for).filter(|chain| !chain.is_empty()),
            ),
            (
                "x-sentry-relay-shard",
                record.shard.map(|shard| shard.to_string()).as_deref(),
            ),
        ] {
            if let Some(value) = value {
                head.add(name, value);
            }
        }
        Ok(head)
    }

    fn read_reply(
        &self,
        Answer {
            status,
            rate_limits,
            retry_after,
            body,
        }: Answer,
    ) -> Reply {
        let assumed = (!self.is_sentry && rate_limits.is_empty()).then_some(DEFAULT_RETRY_AFTER);
        let retry_after = retry_after
            .as_deref()
            .or(assumed)
            .filter(|_| status == StatusCode::TOO_MANY_REQUESTS);
        Reply {
            failure: (!status.is_success()).then(|| Failure::status(status, &body)),
            limits: RateLimits::parse(&rate_limits, retry_after, SystemTime::now()),
        }
    }
}

fn auth_header(key: ProjectKey, sender: &RequestMeta) -> String {
    // A comma in the client's name could add a second key to the header.
    let client = sender
        .client
        .as_deref()
        .and_then(|client| client.split(',').next());
    let [label, client] = client.map_or(["", ""], |client| [", sentry_client=", client]);
    [
        "Sentry sentry_key=",
        key.as_str(),
        ", sentry_version=",
        itoa::Buffer::new().format(sender.version),
        label,
        client,
    ]
    .concat()
}

/// The record in gzip, under a mirror's DSN; or, for a CSP event, as the report that it came from,
/// which is the only form in which other backends store one.
fn rewrite(
    record: &Record,
    mirror: Option<&Dsn>,
    opens_reports: bool,
) -> Result<Outgoing, UnreadableRecord> {
    let mut plain = record.plain_body()?;
    if record.route.is_none() {
        let mut envelope = crate::protocol::Envelope::parse(plain)?;
        let report = match &envelope.items[..] {
            [item] if opens_reports && item.kind() == ItemKind::Security => {
                security::to_report(item.payload())
            }
            [item] if opens_reports => security::to_event(item)
                .and_then(|event| security::to_report(event.to_string().as_bytes())),
            _ => None,
        };
        if let Some(report) = report {
            return Ok(Outgoing {
                route: "security",
                content_type: "application/csp-report",
                encoding: Encoding::Identity,
                body: report.to_string().into(),
            });
        }
        if let Some(dsn) = mirror {
            envelope.set_header("dsn", &dsn.to_string());
            TraceContext::amend(&mut envelope, "public_key", dsn.key.as_str());
        }
        plain = envelope.to_vec().into();
    }
    let Record { encoding, body, .. } = record.clone().with_body(plain.into(), Encoding::Gzip);
    Ok(Outgoing {
        route: "envelope",
        content_type: content_type::ENVELOPE,
        encoding,
        body,
    })
}
