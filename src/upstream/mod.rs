//! The HTTP client for a backend, and the requests that a relay signs.

mod backoff;
mod client;
mod dns;
mod error;
mod progress;
mod tls;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use http::{HeaderName, HeaderValue, Method, header};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::watch;

pub(crate) use self::backoff::{Backoff, jitter};
pub(crate) use self::client::{Client, ClientSetupError, header_value};
pub(crate) use self::error::SendError;
pub(crate) use self::progress::Progress;
use crate::config::{Config, Credentials, Mode, Setup};
use crate::policy::LearnedLimits;
use crate::protocol::content_type;
use crate::protocol::encoding::Encoding;

pub(crate) const OUTCOMES_ROUTE: &str = "api/0/relays/outcomes/";
pub(crate) const RELAY_ID: HeaderName = HeaderName::from_static("x-sentry-relay-id");
pub(crate) const RELAY_SIGNATURE: HeaderName = HeaderName::from_static("x-sentry-relay-signature");
/// A signature that covers no body says only who and when, so one serves for this long.
const SIGNATURE_LIFE: Duration = Duration::from_secs(1);

/// The server that `relay.upstream` names, and what this relay has learned of it.
pub(crate) struct Upstream {
    client: ArcSwap<Client>,
    pub credentials: Option<Credentials>,
    /// The public key of the credentials, as text.
    pub public_key: Option<String>,
    /// The rate limits that it has announced.
    pub limits: Arc<LearnedLimits>,
    max_reply_bytes: usize,
    /// The latest signature over an empty body.
    empty_signature: Mutex<Option<Signature>>,
    is_registered: watch::Sender<bool>,
    /// The upstream has turned out not to read the configured encoding.
    needs_gzip: AtomicBool,
    /// Tells the task that registers when `relay.upstream` has changed.
    pub has_moved: tokio::sync::Notify,
}

#[derive(Clone)]
struct Signature {
    made_at: SystemTime,
    relay_id: HeaderValue,
    value: HeaderValue,
}

impl Signature {
    fn new(credentials: &Credentials, body: &[u8], now: SystemTime) -> Self {
        Self {
            made_at: now,
            relay_id: header_value(&credentials.id.to_string()),
            value: header_value(&credentials.secret_key.sign(body, now)),
        }
    }

    fn is_fresh(&self, now: SystemTime) -> bool {
        now.duration_since(self.made_at)
            .is_ok_and(|age| age <= SIGNATURE_LIFE)
    }
}

impl Upstream {
    pub fn new(setup: &Setup) -> Result<Self, ClientSetupError> {
        Ok(Self {
            client: ArcSwap::from_pointee(Client::for_upstream(setup)?),
            credentials: setup.credentials.clone(),
            public_key: (setup.credentials.as_ref()).map(|own| own.public_key.to_string()),
            limits: Arc::default(),
            max_reply_bytes: setup.config.limits.max_api_payload_size.0,
            empty_signature: Mutex::default(),
            is_registered: watch::Sender::new(setup.config.relay.mode != Mode::Managed),
            needs_gzip: AtomicBool::new(false),
            has_moved: tokio::sync::Notify::new(),
        })
    }

    pub fn client(&self) -> Arc<Client> {
        self.client.load_full()
    }

    /// Uses `client` from now on. If it is for another server, all that was learned is forgotten.
    pub fn replace_client(&self, client: Client, mode: Mode) {
        if client.url() != self.client().url() {
            self.set_registered(mode != Mode::Managed);
            self.client.store(Arc::new(client));
            self.limits.clear();
            self.needs_gzip.store(false, Relaxed);
            self.has_moved.notify_one();
        } else {
            self.client.store(Arc::new(client));
        }
    }

    /// Returns the encoding that the upstream reads.
    pub fn encoding(&self, config: &Config) -> Encoding {
        if self.needs_gzip.load(Relaxed) {
            Encoding::Gzip
        } else {
            config.http.encoding
        }
    }

    /// Makes gzip the encoding from now on. Returns whether that is a change.
    pub fn fall_back_to_gzip(&self) -> bool {
        !self.needs_gzip.swap(true, Relaxed)
    }

    /// Adds this relay's id and its signature over `body`, if it has credentials.
    pub fn sign(&self, request: &mut reqwest::Request, body: &[u8]) {
        let Some(credentials) = &self.credentials else {
            return;
        };
        let now = SystemTime::now();
        let signature = if body.is_empty() {
            let mut latest = self.empty_signature.lock();
            latest.take_if(|signature| !signature.is_fresh(now));
            latest
                .get_or_insert_with(|| Signature::new(credentials, body, now))
                .clone()
        } else {
            Signature::new(credentials, body, now)
        };
        let headers = request.headers_mut();
        headers.insert(RELAY_ID, signature.relay_id);
        headers.insert(RELAY_SIGNATURE, signature.value);
    }

    /// Posts signed JSON to one of the routes for relays, and reads the JSON of a 2xx answer.
    pub async fn query<T: DeserializeOwned>(
        &self,
        target: &str,
        body: &serde_json::Value,
    ) -> Result<T, SendError> {
        let client = self.client();
        let body = bytes::Bytes::from(body.to_string());
        let request = || {
            let mut request = client.request(Method::POST, target);
            self.sign(&mut request, &body);
            let json = HeaderValue::from_static(content_type::JSON);
            request.headers_mut().insert(header::CONTENT_TYPE, json);
            request
        };

        let response = client.send(request, &body).await?;
        let status = response.status();
        let answer = client.read_body(response, self.max_reply_bytes).await?;
        if !status.is_success() {
            return Err(SendError::status(status, &answer));
        }
        serde_json::from_slice(&answer).map_err(|error| SendError::Unreadable(error.to_string()))
    }

    /// Returns whether data may be sent. Outside managed mode it always may.
    pub fn is_registered(&self) -> bool {
        *self.is_registered.borrow()
    }

    /// Records the state of the registration, and returns the state before.
    pub fn set_registered(&self, is_registered: bool) -> bool {
        self.is_registered.send_replace(is_registered)
    }

    /// Completes once data may be sent.
    pub async fn registered(&self) {
        let mut state = self.is_registered.subscribe();
        let _ = state.wait_for(|is_registered| *is_registered).await;
    }
}
