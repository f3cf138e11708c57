//! What a request tells of its sender, and the last steps that all client routes share.

use std::net::IpAddr;
use std::time::SystemTime;

use uuid::Uuid;

use super::{ApiError, Call};
use crate::config::Network;
use crate::json::Document;
use crate::protocol::auth::{Auth, AuthError, AuthSources};
use crate::protocol::{
    CLIENT_HINTS, Envelope, RequestMeta, parse_address, parse_uuid, random_uuid,
};
use crate::rules::limits::RateLimits;
use crate::upstream::{RELAY_ID, RELAY_SIGNATURE};

const FORWARDING_HEADERS: [&str; 4] = [
    "cf-connecting-ip",
    "x-vercel-forwarded-for",
    "x-sentry-forwarded-for",
    "x-forwarded-for",
];

fn is_among(address: IpAddr, networks: &[Network]) -> bool {
    networks.iter().any(|network| network.0.contains(&address))
}

/// The chain from its last entry that no trusted proxy vouches for; what is before that may be forged.
fn trusted_tail(chain: &str, proxies: &[Network]) -> String {
    let entries: Vec<_> = chain.split(',').map(str::trim).collect();
    let client = entries
        .iter()
        .rposition(|entry| parse_address(entry).is_none_or(|address| !is_among(address, proxies)));
    entries[client.unwrap_or(0)..].join(", ")
}

impl<'a> Call<'a> {
    pub(super) fn header(&self, name: &str) -> Option<&'a str> {
        self.head
            .headers
            .get(name)
            .and_then(|value| str::from_utf8(value.as_bytes()).ok())
    }

    pub(super) fn query(&self, name: &str) -> Option<String> {
        form_urlencoded::parse(self.head.uri.query()?.as_bytes())
            .find(|(found, _)| found == name)
            .map(|(_, value)| value.into_owned())
    }

    /// The content type in lower case, without its parameters.
    pub(super) fn media_type(&self) -> String {
        self.header("content-type")
            .and_then(|value| value.split(';').next())
            .unwrap_or_default()
            .trim()
            .to_ascii_lowercase()
    }

    pub(super) fn auth(&self, path_key: Option<&str>) -> Result<Auth, AuthError> {
        let sentry_auth = self.header("x-sentry-auth");
        let authorization = self.header("authorization");
        Auth::from_request(AuthSources {
            sentry_auth,
            authorization,
            query: self.head.uri.query().unwrap_or_default(),
            path_key,
        })
    }

    /// Whether the peer may say whom it forwards for.
    pub(super) fn trusts_peer(&self) -> bool {
        self.ingest
            .intake
            .config
            .relay
            .trusted_proxies
            .as_ref()
            .is_none_or(|proxies| is_among(self.peer.ip().to_canonical(), proxies))
    }

    pub(super) fn forwarded_chain(&self) -> String {
        let proxies = self.ingest.intake.config.relay.trusted_proxies.as_ref();
        // A proxy that appends to `X-Forwarded-For` passes the other headers on as the client made them up.
        let names = &FORWARDING_HEADERS[if proxies.is_some() { 3 } else { 0 }..];
        let values = |name: &&str| {
            self.head
                .headers
                .get_all(*name)
                .iter()
                .filter_map(|value| value.to_str().ok())
                .filter(|value| !value.is_empty())
                .collect::<Vec<_>>()
        };
        let mut chain = names
            .iter()
            .map(values)
            .find(|values| !values.is_empty())
            .unwrap_or_default();
        let peer = self.peer.ip().to_canonical().to_string();
        chain.push(&peer);
        proxies.map_or_else(
            || chain.join(", "),
            |proxies| trusted_tail(&chain.join(", "), proxies),
        )
    }

    pub(super) fn sender(&self, auth: Auth) -> RequestMeta {
        let text = |name: &str| self.header(name).map(String::from);
        let config = &self.ingest.intake.config;
        let now = SystemTime::now();
        let web_url = |name| {
            url::Url::parse(self.header(name)?)
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https"))
        };
        let signature = text(RELAY_SIGNATURE);
        let relay = signature.as_ref().and_then(|_| {
            config
                .auth
                .static_relays
                .get(&self.header(RELAY_ID)?.parse().ok()?)
        });
        let has_hints = self.head.headers.contains_key("sec-ch-ua");
        RequestMeta {
            // A referrer's path and query are no part of the origin, and may be personal.
            origin: web_url("origin")
                .or_else(|| web_url("referer"))
                .map(|url| format!("{}/", url.origin().ascii_serialization())),
            remote_addr: Some(self.peer.ip().to_canonical()),
            forwarded_for: self.forwarded_chain(),
            user_agent: text("user-agent"),
            client_hints: CLIENT_HINTS.map(|(name, _)| has_hints.then(|| text(name)).flatten()),
            is_internal: relay
                .zip(signature.as_ref())
                .is_some_and(|(relay, signature)| {
                    relay.internal
                        && relay.public_key.verify(
                            b"",
                            signature,
                            Some((now, config.auth.signature_max_age.get())),
                        )
                }),
            signature,
            ..RequestMeta::new(auth, self.project_id, now)
        }
    }

    /// Hands an envelope in. Returns its event id, and the limits that its sender should hear of.
    pub(super) async fn submit(
        &self,
        mut envelope: Envelope,
        sender: RequestMeta,
    ) -> Result<(Option<Uuid>, RateLimits), ApiError> {
        self.ingest
            .health
            .check_memory()
            .map_err(ApiError::unavailable)?;
        let mut event_id = envelope.event_id();
        if event_id.is_none()
            && envelope
                .items
                .iter()
                .any(|item| item.kind().is_event_bound())
        {
            let event = envelope.items.iter().find(|item| {
                item.kind().is_event()
                    && item.payload().len() <= self.ingest.intake.config.limits.max_event_size.0
            });
            let own = event.and_then(|event| {
                parse_uuid(
                    &Document::parse(event.payload())
                        .ok()?
                        .root()
                        .str("event_id")?,
                )
            });
            envelope.set_event_id(*event_id.insert(own.unwrap_or_else(random_uuid)));
        }
        let limits = if envelope.items.is_empty() {
            RateLimits::default()
        } else {
            self.ingest.intake.accept(envelope, sender).await?
        };
        Ok((event_id, limits))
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
