//! One record as one request to a backend.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::TryFutureExt;
use http::{HeaderValue, Method, StatusCode, header};
use url::Url;

use crate::config::{Mode, Setup};
use crate::intake::{Intake, offload};
use crate::protocol::auth::Dsn;
use crate::protocol::convert::security;
use crate::protocol::encoding::Encoding;
use crate::protocol::{Category, ItemKind, TraceContext, content_type};
use crate::queue::{Record, UnreadableRecord};
use crate::rules::limits::RateLimits;
use crate::upstream::{Failure, Upstream, build_client, header_value, read_body, url_below};

/// A request gets one second beyond `http.timeout` for each so many bytes.
const BYTES_PER_EXTRA_SECOND: usize = 128 << 10;
/// What the protocol tells clients to assume of a 429 that does not say for how long.
const DEFAULT_RETRY_AFTER: &str = "60";

pub(super) struct Backend {
    target: Target,
    timeout: Duration,
    /// It serves configs, so it is Sentry or a relay, and reads all that they do.
    is_sentry: bool,
    needs_gzip: Arc<AtomicBool>,
    reads_encoding: AtomicBool,
}

enum Target {
    Upstream(Arc<Upstream>),
    Mirror(reqwest::Client, Dsn),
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
    pub fn upstream(intake: &Intake) -> Self {
        let (config, needs_gzip) = (&intake.config, intake.needs_gzip.clone());
        let is_sentry = config.relay.mode == Mode::Managed;
        Self {
            target: Target::Upstream(intake.upstream.clone()),
            timeout: config.http.timeout.get(),
            is_sentry,
            needs_gzip,
            reads_encoding: is_sentry.into(),
        }
    }

    pub fn mirror(setup: &Setup, dsn: Dsn) -> Result<Self, String> {
        let (target, timeout) = (Target::Mirror(build_client(setup, false)?, dsn), setup.config.http.timeout.get());
        Ok(Self { target, timeout, is_sentry: false, needs_gzip: Arc::new(true.into()), reads_encoding: false.into() })
    }

    pub fn url(&self) -> &Url {
        match &self.target {
            Target::Upstream(upstream) => &upstream.url,
            Target::Mirror(_, dsn) => &dsn.server,
        }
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
            None if !record.quantities.has(Category::Security) => self.reads_encoding.store(true, Relaxed),
            Some(Failure::Status(status, _)) if matches!(status.as_u16(), 400 | 415) => {
                let second = self.send_as(record, true).await?;
                if second.failure.is_none() && !self.needs_gzip.swap(true, Relaxed) {
                    tracing::info!("the upstream does not read {}; sending gzip from now on", record.encoding.name());
                }
                return Ok(second);
            }
            _ => {}
        }
        Ok(reply)
    }

    async fn send_as(&self, record: &Record, as_gzip: bool) -> Result<Reply, Failure> {
        let mirror = if let Target::Mirror(_, dsn) = &self.target { Some(dsn) } else { None };
        let opens_reports = !self.is_sentry && record.quantities.has(Category::Security);
        let outgoing = if mirror.is_some() || opens_reports || as_gzip && record.encoding != Encoding::Gzip {
            let (record, mirror) = (record.clone(), mirror.cloned());
            let rewritten =
                offload(record.body.len() * 8, move || rewrite(&record, mirror.as_ref(), opens_reports)).await;
            rewritten.map_err(|error| Failure::Unreadable(error.to_string()))?
        } else {
            Outgoing {
                route: "envelope",
                content_type: content_type::ENVELOPE,
                encoding: record.encoding,
                body: record.body.clone(),
            }
        };
        let (client, mut request) = self.address(record, &outgoing)?;
        let (sender, headers) = (&record.sender, request.headers_mut());
        for (name, value) in [
            (
                header::CONTENT_ENCODING,
                Some(outgoing.encoding.name()).filter(|_| outgoing.encoding != Encoding::Identity),
            ),
            (header::ORIGIN, sender.origin.as_deref().map(|origin| origin.trim_end_matches('/'))),
            (header::USER_AGENT, sender.user_agent.as_deref()),
            (
                const { header::HeaderName::from_static("x-forwarded-for") },
                Some(&*sender.forwarded_for).filter(|chain| !chain.is_empty()),
            ),
        ] {
            value.map(|value| headers.insert(name, header_value(value)));
        }
        record.shard.map(|shard| headers.insert("x-sentry-relay-shard", shard.into()));
        let timeout = self.timeout + Duration::from_secs((outgoing.body.len() / BYTES_PER_EXTRA_SECOND) as u64);
        *request.body_mut() = Some(outgoing.body.into());
        let exchange = client.execute(request).err_into().and_then(|response| self.read_reply(response));
        tokio::time::timeout(timeout, exchange).await.map_err(|_| Failure::Timeout)?
    }

    /// The request with its URL and its authentication.
    fn address(&self, record: &Record, outgoing: &Outgoing) -> Result<(&reqwest::Client, reqwest::Request), Failure> {
        let (sender, mut content_type) = (&record.sender, outgoing.content_type);
        let path = |project_id| format!("api/{project_id}/{}/", outgoing.route);
        let (client, mut request, key) = match (&self.target, &record.route) {
            (Target::Mirror(client, dsn), _) => {
                (client, reqwest::Request::new(Method::POST, url_below(&dsn.server, &path(dsn.project_id))), dsn.key)
            }
            (Target::Upstream(upstream), route) => {
                let mut request = upstream
                    .request(Method::POST, &route.clone().unwrap_or_else(|| path(sender.project_id.unwrap_or(0))));
                let signed = route
                    .as_ref()
                    .map(|_| record.plain_body())
                    .transpose()
                    .map_err(|error| Failure::Unreadable(error.to_string()))?;
                content_type = if signed.is_some() { content_type::JSON } else { content_type };
                upstream.sign(&mut request, &signed.unwrap_or_default());
                (&upstream.http, request, sender.key)
            }
        };
        let mut auth = format!("Sentry sentry_key={key}, sentry_version={}", sender.version);
        // A comma in the client's name could add a second key to the header.
        auth.extend(
            sender.client.iter().flat_map(|client| [", sentry_client=", client.split(',').next().unwrap_or_default()]),
        );
        request.headers_mut().insert("x-sentry-auth", header_value(&auth));
        request.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
        Ok((client, request))
    }

    async fn read_reply(&self, response: reqwest::Response) -> Result<Reply, Failure> {
        let (status, headers) = (response.status(), response.headers());
        let announced = headers
            .get_all("x-sentry-rate-limits")
            .iter()
            .filter_map(|value| value.to_str().ok())
            .collect::<Vec<_>>()
            .join(",");
        let assumed = (!self.is_sentry && announced.is_empty()).then_some(DEFAULT_RETRY_AFTER);
        let retry_after = headers.get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()).or(assumed);
        let limits = RateLimits::parse(
            &announced,
            retry_after.filter(|_| status == StatusCode::TOO_MANY_REQUESTS),
            SystemTime::now(),
        );
        // The status has settled it; the body is read to free the connection, and to quote a refusal.
        let body = read_body(response, 4096).await.unwrap_or_default();
        Ok(Reply { failure: (!status.is_success()).then(|| Failure::status(status, &body)), limits })
    }
}

/// The record in gzip, under a mirror's DSN; or, for a CSP event, as the report that it came from,
/// which is the only form in which other backends store one.
fn rewrite(record: &Record, mirror: Option<&Dsn>, opens_reports: bool) -> Result<Outgoing, UnreadableRecord> {
    let mut plain = record.plain_body()?;
    if record.route.is_none() {
        let mut envelope = crate::protocol::Envelope::parse(plain)?;
        let report = match &envelope.items[..] {
            [item] if opens_reports && item.kind() == ItemKind::Security => security::to_report(item.payload()),
            [item] if opens_reports => {
                security::to_event(item).and_then(|event| security::to_report(event.to_string().as_bytes()))
            }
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
    Ok(Outgoing { route: "envelope", content_type: content_type::ENVELOPE, encoding, body })
}
