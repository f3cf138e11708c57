//! The extractor that every route takes: what a request tells of its sender, and how it hands an
//! envelope in.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::{FromRequest, FromRequestParts, RawPathParams, Request};
use http::header::{self, HeaderName};
use uuid::Uuid;

use super::body::UnreadBody;
use super::budget::Reservation;
use super::{ApiError, Ingest, Peer};
use crate::blocking::offload;
use crate::config::{Config, Network};
use crate::json::Document;
use crate::pipeline;
use crate::processor::Accepted;
use crate::protocol::auth::{Auth, AuthError, AuthSources};
use crate::protocol::{
    CLIENT_HINTS, Envelope, RequestMeta, address_text, parse_address, parse_uuid, random_uuid,
};
use crate::upstream::{RELAY_ID, RELAY_SIGNATURE};

/// The headers that may name the client, best first.
static FORWARDING_HEADERS: [HeaderName; 4] = [
    HeaderName::from_static("cf-connecting-ip"),
    HeaderName::from_static("x-vercel-forwarded-for"),
    HeaderName::from_static("x-sentry-forwarded-for"),
    FORWARDED_FOR,
];
const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const SENTRY_AUTH: HeaderName = HeaderName::from_static("x-sentry-auth");
const BRAND_HINT: HeaderName = HeaderName::from_static("sec-ch-ua");

pub(super) struct IngestRequest {
    pub ingest: Arc<Ingest>,
    /// The config as it was when the request came.
    pub config: Arc<Config>,
    pub head: http::request::Parts,
    pub body: UnreadBody,
    pub memory: Reservation,
    /// The project that the path names, or for a tunnel the envelope.
    pub project_id: Option<u64>,
    peer: IpAddr,
    parameters: RawPathParams,
}

/// What became of an envelope that was handed in.
pub(super) struct Submitted {
    pub event_id: Option<Uuid>,
    pub accepted: Accepted,
}

impl Submitted {
    /// Fails with a 429 if there are limits that the sender should hear of.
    pub fn unless_limited(self) -> Result<Option<Uuid>, ApiError> {
        ApiError::unless_limited(self.accepted.limits)?;
        Ok(self.event_id)
    }
}

impl FromRequest<Arc<Ingest>> for IngestRequest {
    type Rejection = ApiError;

    async fn from_request(request: Request, ingest: &Arc<Ingest>) -> Result<Self, ApiError> {
        let (mut head, body) = request.into_parts();
        let config = ingest.processor.config.get();
        let parameters = RawPathParams::from_request_parts(&mut head, ingest).await;
        let mut request = Self {
            ingest: ingest.clone(),
            body: UnreadBody::new(body, &head),
            memory: Reservation::new(ingest.budget.clone(), &config.limits),
            project_id: None,
            peer: head
                .extensions
                .get()
                .map_or(IpAddr::from([0; 4]), |Peer(peer)| peer.ip().to_canonical()),
            parameters: parameters.map_err(|_| ApiError::bad_request("the path is not UTF-8"))?,
            config,
            head,
        };
        if let Some(project) = request.parameter("project") {
            let id = project
                .parse()
                .map_err(|_| ApiError::bad_request("bad project path parameter"))?;
            request.project_id = Some(id);
        }
        Ok(request)
    }
}

fn is_among(address: IpAddr, networks: &[Network]) -> bool {
    networks.iter().any(|network| network.0.contains(&address))
}

/// Returns the chain from the last entry that is no trusted proxy. What is before it may be forged.
fn trusted_tail(chain: &str, proxies: &[Network]) -> String {
    let entries: Vec<_> = chain.split(',').map(str::trim).collect();
    let is_client =
        |entry: &&str| parse_address(entry).is_none_or(|address| !is_among(address, proxies));
    let client = entries.iter().rposition(is_client).unwrap_or(0);
    entries[client..].join(", ")
}

impl IngestRequest {
    pub fn header(&self, name: impl http::header::AsHeaderName) -> Option<&str> {
        str::from_utf8(self.head.headers.get(name)?.as_bytes()).ok()
    }

    /// Returns a parameter of the route's path, decoded.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        let (_, value) = self.parameters.iter().find(|(found, _)| *found == name)?;
        Some(value)
    }

    pub fn query(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.head.uri.query()?.as_bytes());
        pairs
            .find(|(found, _)| found == name)
            .map(|(_, value)| value.into_owned())
    }

    /// Returns the content type in lower case, without its parameters.
    pub fn media_type(&self) -> String {
        let value = self.header("content-type").unwrap_or_default();
        let essence = value.split(';').next().unwrap_or_default();
        essence.trim().to_ascii_lowercase()
    }

    pub fn auth(&self) -> Result<Auth, AuthError> {
        Auth::from_request(AuthSources {
            sentry_auth: self.header(SENTRY_AUTH),
            authorization: self.header(header::AUTHORIZATION),
            query: self.head.uri.query().unwrap_or_default(),
            path_key: self.parameter("key"),
        })
    }

    /// Returns the addresses that the request has passed, the client's first.
    pub fn forwarded_chain(&self) -> String {
        let proxies = self.config.relay.trusted_proxies.as_ref();
        // A proxy that appends to `X-Forwarded-For` passes the others on as the client made them up.
        let names = if proxies.is_some() {
            &[FORWARDED_FOR]
        } else {
            &FORWARDING_HEADERS[..]
        };
        let mut chain = String::new();
        for name in names {
            for value in self.head.headers.get_all(name) {
                if let Ok(value) = value.to_str()
                    && !value.is_empty()
                {
                    chain.extend([value, ", "]);
                }
            }
            if !chain.is_empty() {
                break;
            }
        }
        let peer = address_text(self.peer);
        let chain = if chain.is_empty() {
            peer
        } else {
            chain + &peer
        };
        match proxies {
            Some(proxies) => trusted_tail(&chain, proxies),
            None => chain,
        }
    }

    /// Returns the sender of a request that must carry its own DSN key.
    pub fn authenticated_sender(&self) -> Result<Box<RequestMeta>, AuthError> {
        Ok(self.sender(self.auth()?))
    }

    pub fn sender(&self, auth: Auth) -> Box<RequestMeta> {
        let now = SystemTime::now();
        let mut sender = RequestMeta {
            origin: self
                .origin_in(header::ORIGIN)
                .or_else(|| self.origin_in(header::REFERER)),
            remote_addr: Some(self.peer),
            forwarded_for: self.forwarded_chain(),
            user_agent: self.header(header::USER_AGENT).map(String::from),
            is_internal: self.is_from_internal_relay(now),
            signature: self.header(RELAY_SIGNATURE).map(String::from),
            ..RequestMeta::new(auth, self.project_id, now)
        };
        if self.head.headers.contains_key(BRAND_HINT) {
            sender.client_hints = CLIENT_HINTS.map(|(name, _)| self.header(name).map(String::from));
        }
        sender.shorten_texts();
        // Without the box, each async function that takes it would add a copy to the request's future.
        Box::new(sender)
    }

    /// Returns the origin of the URL in a header. A referrer's path and query may be personal.
    fn origin_in(&self, name: HeaderName) -> Option<String> {
        let url = url::Url::parse(self.header(name)?).ok()?;
        matches!(url.scheme(), "http" | "https")
            .then(|| format!("{}/", url.origin().ascii_serialization()))
    }

    fn is_from_internal_relay(&self, now: SystemTime) -> bool {
        let auth = &self.config.auth;
        let relay = self
            .header(RELAY_ID)
            .and_then(|id| auth.static_relays.get(&id.parse().ok()?));
        let Some((relay, signature)) = relay.zip(self.header(RELAY_SIGNATURE)) else {
            return false;
        };
        relay.internal
            && relay
                .public_key
                .verify(b"", signature, Some((now, auth.signature_max_age.get())))
    }

    /// Charges the budget for processing `envelope`. That covers the body which it came from.
    pub async fn reserve_for(&mut self, envelope: Envelope) -> Result<Envelope, ApiError> {
        let (footprint, envelope) = offload(envelope.estimated_size(), move || {
            (pipeline::footprint(&envelope), envelope)
        })
        .await;
        self.memory.resize(footprint.max(self.memory.needed()))?;
        Ok(envelope)
    }

    /// Charges the budget for an envelope, and hands it in.
    pub async fn submit(
        &mut self,
        envelope: Envelope,
        sender: Box<RequestMeta>,
    ) -> Result<Submitted, ApiError> {
        let envelope = self.reserve_for(envelope).await?;
        self.submit_reserved(envelope, sender).await
    }

    /// Hands in an envelope that the budget has been charged for.
    pub async fn submit_reserved(
        &self,
        mut envelope: Envelope,
        sender: Box<RequestMeta>,
    ) -> Result<Submitted, ApiError> {
        self.ingest
            .health
            .check_memory()
            .map_err(ApiError::unavailable)?;
        if envelope.event_id().is_none()
            && envelope
                .items
                .iter()
                .any(|item| item.kind().is_event_bound())
        {
            envelope.set_event_id(self.id_in_payload(&envelope).unwrap_or_else(random_uuid));
        }
        let event_id = envelope.event_id();
        if envelope.items.is_empty() {
            return Ok(Submitted {
                event_id,
                accepted: Accepted::default(),
            });
        }
        let accepted = self.ingest.processor.accept(envelope, sender).await?;
        Ok(Submitted { event_id, accepted })
    }

    fn id_in_payload(&self, envelope: &Envelope) -> Option<Uuid> {
        let event = envelope.items.iter().find(|item| item.kind().is_event())?;
        if event.payload().len() > self.config.limits.max_event_size.0 {
            return None;
        }
        parse_uuid(
            &Document::parse(event.payload())
                .ok()?
                .root()
                .str("event_id")?,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_trusted_proxies_vouch_for_an_address() {
        let proxies = [Network("10.0.0.0/8".parse().unwrap())];
        for (chain, want) in [
            (
                "1.1.1.1, 2.2.2.2:80, 10.0.0.1, 10.0.0.2",
                "2.2.2.2:80, 10.0.0.1, 10.0.0.2",
            ),
            ("10.0.0.1, 2.2.2.2", "2.2.2.2"),
            ("10.0.0.1, 10.0.0.2", "10.0.0.1, 10.0.0.2"),
        ] {
            assert_eq!(trusted_tail(chain, &proxies), want);
        }
    }
}
