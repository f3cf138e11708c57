//! The HTTP client for a backend, and the requests that a relay signs.

mod dialer;
mod failure;
mod poster;
mod tls;
mod wire;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
pub(crate) use failure::Failure;
use http::{HeaderValue, Method, header};
use parking_lot::Mutex;
pub(crate) use poster::Poster;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use url::Url;
#[cfg(feature = "internals")]
pub(crate) use wire::read_answer;
pub(crate) use wire::{Answer, Head};

use crate::config::{Credentials, Mode, Setup};

pub(crate) const OUTCOMES_ROUTE: &str = "api/0/relays/outcomes/";
pub(crate) const RELAY_ID: &str = "x-sentry-relay-id";
pub(crate) const RELAY_SIGNATURE: &str = "x-sentry-relay-signature";
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// A signature that covers no body says only who and when, so one serves many requests.
const SIGNATURE_LIFE: Duration = Duration::from_secs(1);

pub(crate) struct Upstream {
    pub http: reqwest::Client,
    pub url: Url,
    pub credentials: Option<Credentials>,
    host_header: Option<HeaderValue>,
    timeout: Duration,
    max_reply_bytes: usize,
    empty_signature: Mutex<Option<(SystemTime, [Arc<str>; 2])>>,
    /// Whether data may be sent: outside managed mode always, else once registered.
    pub is_registered: watch::Sender<bool>,
}

/// A client that follows no redirect, and obeys `HTTPS_PROXY` and `NO_PROXY`.
fn build_client(setup: &Setup) -> Result<reqwest::Client, String> {
    let mut tls = tls::client_config(setup, &setup.config.relay.upstream.0, true)?;
    tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    let builder = reqwest::Client::builder()
        .tls_backend_preconfigured(tls)
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(setup.config.http.connection_timeout.get())
        .pool_idle_timeout(IDLE_TIMEOUT);
    builder.build().map_err(|error| {
        format!(
            "cannot set up the HTTP client: {}",
            failure::root_cause(&error)
        )
    })
}

impl Upstream {
    pub fn new(setup: &Setup) -> Result<Arc<Self>, String> {
        let config = &setup.config;
        let host_header = config
            .http
            .host_header
            .as_deref()
            .map(HeaderValue::from_str)
            .transpose();
        Ok(Arc::new(Self {
            http: build_client(setup)?,
            url: config.relay.upstream.0.clone(),
            credentials: setup.credentials.clone(),
            host_header: host_header.map_err(|error| format!("http.host_header: {error}"))?,
            timeout: config.http.timeout.get(),
            max_reply_bytes: config.limits.max_api_payload_size.0,
            empty_signature: Mutex::default(),
            is_registered: watch::Sender::new(config.relay.mode != Mode::Managed),
        }))
    }

    /// A request for a path below the upstream's URL, with an optional query.
    pub fn request(&self, method: Method, target: &str) -> reqwest::Request {
        let mut request = reqwest::Request::new(method, url_below(&self.url, target));
        request
            .headers_mut()
            .extend(self.host_header.clone().map(|host| (header::HOST, host)));
        request
    }

    /// The headers with this relay's id and its signature over `body`; none without credentials.
    pub fn signature(&self, body: &[u8]) -> impl Iterator<Item = (&'static str, Arc<str>)> + use<> {
        let sign = |credentials: &Credentials| {
            let now = SystemTime::now();
            let make = || {
                (
                    now,
                    [
                        credentials.id.to_string(),
                        credentials.secret_key.sign(body, now),
                    ]
                    .map(Arc::from),
                )
            };
            if !body.is_empty() {
                return make().1;
            }
            let mut known = self.empty_signature.lock();
            known.take_if(|(made_at, _)| {
                now.duration_since(*made_at)
                    .map_or(true, |age| age > SIGNATURE_LIFE)
            });
            known.get_or_insert_with(make).1.clone()
        };
        [RELAY_ID, RELAY_SIGNATURE]
            .into_iter()
            .zip(self.credentials.as_ref().map(sign).into_iter().flatten())
    }

    pub fn sign(&self, request: &mut reqwest::Request, body: &[u8]) {
        for (name, value) in self.signature(body) {
            request.headers_mut().insert(name, header_value(&value));
        }
    }

    /// Posts signed JSON to one of the routes for relays, and reads the JSON of a 2xx answer.
    pub async fn query<T: DeserializeOwned>(
        &self,
        target: &str,
        body: &serde_json::Value,
    ) -> Result<T, Failure> {
        let mut request = self.request(Method::POST, target);
        let body = body.to_string();
        self.sign(&mut request, body.as_bytes());
        request.headers_mut().insert(
            header::CONTENT_TYPE,
            HeaderValue::from_static("application/json"),
        );
        *request.timeout_mut() = Some(self.timeout);
        *request.body_mut() = Some(body.into());
        let response = self.http.execute(request).await?;
        let status = response.status();
        let body = read_body(response, self.max_reply_bytes).await?;
        if !status.is_success() {
            return Err(Failure::status(status, &body));
        }
        serde_json::from_slice(&body).map_err(|error| Failure::Unreadable(error.to_string()))
    }

    pub async fn registered(&self) {
        if !*self.is_registered.borrow() {
            let _ = self
                .is_registered
                .subscribe()
                .wait_for(|is_registered| *is_registered)
                .await;
        }
    }
}

/// The host and port always stay those of `base`, whatever `target` holds.
fn url_below(base: &Url, target: &str) -> Url {
    let (path, query) = target
        .split_once('?')
        .map_or((target, None), |(path, query)| (path, Some(query)));
    let mut url = base.clone();
    url.set_path(&[base.path(), path.trim_start_matches('/')].concat());
    url.set_query(query);
    url
}

/// The start of a response's body, up to about `limit` bytes.
pub(crate) async fn read_body(
    mut response: reqwest::Response,
    limit: usize,
) -> Result<Bytes, Failure> {
    let mut body = Vec::new();
    while body.len() <= limit
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body.into())
}

/// Users' text as a header value, without what would end the header or make it too long.
pub(crate) fn header_value(text: &str) -> HeaderValue {
    let text = &text[..text.floor_char_boundary(2048)];
    let cleaned = || {
        HeaderValue::from_str(&text.replace(char::is_control, " "))
            .unwrap_or(HeaderValue::from_static(""))
    };
    HeaderValue::from_str(text).unwrap_or_else(|_| cleaned())
}

/// The pause after so many failures in a row: growing by half each time, up to `most`, with jitter.
pub(crate) fn backoff(failures: u32, first: Duration, most: Duration) -> Duration {
    let grown = first
        .max(Duration::from_millis(50))
        .mul_f64(1.5f64.powi(failures.saturating_sub(1).min(40) as i32));
    grown
        .min(most.max(Duration::from_millis(50)))
        .mul_f64(0.5 + fastrand::f64() / 2.0)
}
