//! Sends a record to a backend as one HTTP request.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};

use super::sink::{SendResult, Sink};
use crate::blocking::offload;
use crate::config::{LiveConfig, Mode, Setup};
use crate::protocol::auth::Dsn;
use crate::protocol::convert::security;
use crate::protocol::encoding::Encoding;
use crate::protocol::{
    Category, Envelope, ItemKind, ProjectKey, RequestMeta, TraceContext, content_type,
};
use crate::queue::{Record, UnreadableRecord};
use crate::rules::limits::{RateLimits, parse_retry_after};
use crate::stream::BoxFuture;
use crate::upstream::{Client, ClientSetupError, SendError, Upstream, header_value};

const SENTRY_AUTH: HeaderName = HeaderName::from_static("x-sentry-auth");
const RATE_LIMITS: HeaderName = HeaderName::from_static("x-sentry-rate-limits");
const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const SHARD: HeaderName = HeaderName::from_static("x-sentry-relay-shard");

/// An answer is read this far, so that its connection can be used again.
const MAX_ANSWER_BYTES: usize = 16 << 10;

pub(super) enum HttpSender {
    Upstream {
        upstream: Arc<Upstream>,
        config: LiveConfig,
        /// The upstream has accepted the configured encoding, so a 400 is not about that.
        reads_encoding: AtomicBool,
    },
    Mirror {
        client: Arc<Client>,
        dsn: Dsn,
    },
}

/// How a stored record must change on its way out.
#[derive(Debug, Clone)]
struct Conversion {
    encoding: Encoding,
    /// The DSN under which the backend is to get it, if that is not the one that it came with.
    dsn: Option<Dsn>,
    /// The backend is not Sentry, and stores a CSP report only in the form that browsers send.
    wants_raw_reports: bool,
}

/// A body as it goes out.
struct Outgoing {
    /// The route and query below the project's path.
    route: Cow<'static, str>,
    content_type: &'static str,
    encoding: Encoding,
    body: Bytes,
}

impl Sink for HttpSender {
    fn send<'a>(&'a self, record: &'a Record) -> BoxFuture<'a, SendResult> {
        Box::pin(async move {
            let conversion = self.conversion(record);
            let result = self.send_as(record, conversion.clone()).await;
            if self.may_need_gzip(record, &conversion, &result) {
                return Box::pin(self.try_gzip(record, conversion)).await;
            }
            result
        })
    }

    fn address(&self) -> String {
        self.client().url().to_string()
    }

    fn is_ready(&self) -> bool {
        match self {
            Self::Upstream { upstream, .. } => upstream.is_registered(),
            Self::Mirror { .. } => true,
        }
    }
}

impl HttpSender {
    pub fn for_upstream(upstream: Arc<Upstream>, config: LiveConfig) -> Self {
        Self::Upstream {
            upstream,
            config,
            reads_encoding: AtomicBool::new(false),
        }
    }

    pub fn for_mirror(setup: &Setup, dsn: Dsn) -> Result<Self, ClientSetupError> {
        let client = Arc::new(Client::for_mirror(setup, &dsn.server)?);
        Ok(Self::Mirror { client, dsn })
    }

    fn client(&self) -> Arc<Client> {
        match self {
            Self::Upstream { upstream, .. } => upstream.client(),
            Self::Mirror { client, .. } => client.clone(),
        }
    }

    fn conversion(&self, record: &Record) -> Conversion {
        match self {
            Self::Mirror { dsn, .. } => Conversion {
                encoding: Encoding::Gzip,
                dsn: Some(dsn.clone()),
                wants_raw_reports: true,
            },
            Self::Upstream {
                upstream, config, ..
            } => {
                let config = config.get();
                // Not every server of the routes for relays reads a compressed body.
                let stays_plain = record.route.is_some() && record.encoding == Encoding::Identity;
                Conversion {
                    encoding: if stays_plain {
                        Encoding::Identity
                    } else {
                        upstream.encoding(&config)
                    },
                    dsn: config.relay.key_map.get(&record.sender.key).cloned(),
                    wants_raw_reports: config.relay.mode != Mode::Managed,
                }
            }
        }
    }

    /// Returns whether a refusal may only mean that the backend cannot read the encoding.
    fn may_need_gzip(&self, record: &Record, conversion: &Conversion, result: &SendResult) -> bool {
        let Self::Upstream { reads_encoding, .. } = self else {
            return false;
        };
        let is_sentry = !conversion.wants_raw_reports;
        let is_common = matches!(conversion.encoding, Encoding::Gzip | Encoding::Identity);
        if is_sentry
            || is_common
            || record.quantities.has(Category::Security)
            || reads_encoding.load(Relaxed)
        {
            return false;
        }
        let Some(error) = &result.error else {
            reads_encoding.store(true, Relaxed);
            return false;
        };
        match error.status_code() {
            Some(400 | 415) => true,
            // Bugsink 2.0 takes an unknown encoding for none, and then fails on the bytes.
            Some(500) => error.to_string().contains("decode byte"),
            _ => false,
        }
    }

    async fn try_gzip(&self, record: &Record, conversion: Conversion) -> SendResult {
        let refused = conversion.encoding;
        let result = self
            .send_as(
                record,
                Conversion {
                    encoding: Encoding::Gzip,
                    ..conversion
                },
            )
            .await;
        if let Self::Upstream { upstream, .. } = self
            && result.error.is_none()
            && upstream.fall_back_to_gzip()
        {
            tracing::info!(
                "the upstream does not read {}; sending gzip from now on",
                refused.name()
            );
        }
        result
    }

    async fn send_as(&self, record: &Record, conversion: Conversion) -> SendResult {
        self.exchange(record, conversion)
            .await
            .unwrap_or_else(SendResult::from)
    }

    async fn exchange(
        &self,
        record: &Record,
        conversion: Conversion,
    ) -> Result<SendResult, SendError> {
        let unreadable = |error: UnreadableRecord| SendError::Unreadable(error.to_string());
        let key = conversion
            .dsn
            .as_ref()
            .map_or(record.sender.key, |dsn| dsn.key);
        let project_id = conversion
            .dsn
            .as_ref()
            .map(|dsn| dsn.project_id)
            .or(record.sender.project_id);
        let outgoing = conversion.apply(record).await.map_err(unreadable)?;

        let client = self.client();
        let signed = match (self, &record.route) {
            (Self::Upstream { .. }, Some(_)) => record
                .plain_body()
                .map_err(|error| unreadable(error.into()))?,
            _ => Bytes::new(),
        };
        let request = || {
            let mut request = match &record.route {
                Some(route) => client.request(Method::POST, route),
                None => client.request(Method::POST, &outgoing.target(project_id.unwrap_or(0))),
            };
            add_headers(request.headers_mut(), record, key, &outgoing);
            if let Self::Upstream { upstream, .. } = self {
                upstream.sign(&mut request, &signed);
            }
            request
        };

        let response = client.send(request, &outgoing.body).await?;
        let mut result = read_limits(response.headers(), SystemTime::now());
        let status = response.status();
        // The status is the answer. A body that breaks off does not take it back.
        if status.is_success() {
            client.skip_body(response, MAX_ANSWER_BYTES).await;
        } else {
            let body = client.read_body(response, MAX_ANSWER_BYTES).await;
            result.error = Some(SendError::status(status, &body.unwrap_or_default()));
        }
        Ok(result)
    }
}

fn add_headers(headers: &mut HeaderMap, record: &Record, key: ProjectKey, outgoing: &Outgoing) {
    let sender = &record.sender;
    headers.insert(SENTRY_AUTH, header_value(&auth_header(key, sender)));
    headers.insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static(outgoing.content_type),
    );
    if outgoing.encoding != Encoding::Identity {
        headers.insert(
            header::CONTENT_ENCODING,
            HeaderValue::from_static(outgoing.encoding.name()),
        );
    }
    if let Some(origin) = &sender.origin {
        headers.insert(header::ORIGIN, header_value(origin.trim_end_matches('/')));
    }
    if let Some(user_agent) = &sender.user_agent {
        headers.insert(header::USER_AGENT, header_value(user_agent));
    }
    if !sender.forwarded_for.is_empty() {
        headers.insert(FORWARDED_FOR, header_value(&sender.forwarded_for));
    }
    if let Some(shard) = record.shard {
        headers.insert(SHARD, shard.into());
    }
}

fn auth_header(key: ProjectKey, sender: &RequestMeta) -> String {
    let mut text = String::with_capacity(128);
    text.extend(["Sentry sentry_key=", key.as_str(), ", sentry_version="]);
    text.push_str(itoa::Buffer::new().format(sender.version));
    if let Some(client) = &sender.client {
        // A comma in the client's name could add a second key to the header.
        let name = client.split(',').next().unwrap_or_default();
        text.extend([", sentry_client=", name]);
    }
    text
}

fn read_limits(headers: &HeaderMap, now: SystemTime) -> SendResult {
    let mut result = SendResult::default();
    for value in headers.get_all(RATE_LIMITS) {
        result
            .limits
            .merge(RateLimits::parse(value.to_str().unwrap_or_default(), now));
    }
    if let Some(value) = headers.get(header::RETRY_AFTER) {
        result.retry_after = parse_retry_after(value.to_str().unwrap_or_default(), now);
    }
    result
}

impl Outgoing {
    fn of(record: &Record, encoding: Encoding, body: Bytes) -> Self {
        Self {
            route: "envelope/".into(),
            content_type: if record.route.is_some() {
                content_type::JSON
            } else {
                content_type::ENVELOPE
            },
            encoding,
            body,
        }
    }

    /// Returns the path and query below the server's URL.
    fn target(&self, project_id: u64) -> String {
        let mut digits = itoa::Buffer::new();
        ["api/", digits.format(project_id), "/", &self.route].concat()
    }
}

impl Conversion {
    async fn apply(self, record: &Record) -> Result<Outgoing, UnreadableRecord> {
        let may_be_report = self.wants_raw_reports && record.quantities.has(Category::Security);
        let opens_envelope = record.route.is_none() && (may_be_report || self.dsn.is_some());
        if !opens_envelope && record.encoding == self.encoding {
            return Ok(Outgoing::of(record, record.encoding, record.body.clone()));
        }

        let record = record.clone();
        let converted = offload(record.decoded_size_estimate(), move || {
            if opens_envelope {
                return self.rewrite(&record);
            }
            let body = record.encoding.transcode(&record.body, self.encoding)?;
            Ok(Outgoing::of(&record, self.encoding, body.into()))
        });
        // Boxing the rare step keeps the future of the usual one small.
        Box::pin(converted).await
    }

    fn rewrite(&self, record: &Record) -> Result<Outgoing, UnreadableRecord> {
        let mut envelope = record.envelope()?;
        if self.wants_raw_reports
            && let Some(report) = as_csp_report(&envelope)
        {
            return Ok(report);
        }
        if let Some(dsn) = &self.dsn {
            envelope.set_header("dsn", &dsn.to_string());
            TraceContext::amend(&mut envelope, "public_key", dsn.key.as_str());
        }
        Ok(Outgoing::of(
            record,
            self.encoding,
            envelope.encode(self.encoding)?.into(),
        ))
    }
}

/// Turns an envelope that holds only a CSP report into the request that a browser would make.
fn as_csp_report(envelope: &Envelope) -> Option<Outgoing> {
    let [item] = envelope.items() else {
        return None;
    };
    let event = match item.kind() {
        ItemKind::Security => serde_json::from_slice(item.payload()).ok()?,
        ItemKind::RawSecurity => security::to_event(item)?,
        _ => return None,
    };
    let report = security::to_report(&event)?;

    let mut query = form_urlencoded::Serializer::new(String::new());
    for (field, parameter) in [
        ("release", "sentry_release"),
        ("environment", "sentry_environment"),
    ] {
        if let Some(value) = event[field].as_str() {
            query.append_pair(parameter, value);
        }
    }
    let route = match query.finish().as_str() {
        "" => "security/".into(),
        query => format!("security/?{query}").into(),
    };
    Some(Outgoing {
        route,
        content_type: "application/csp-report",
        encoding: Encoding::Identity,
        body: report.to_string().into(),
    })
}
