//! Who sent an envelope: the facts of the request, which travel on in the envelope header.

use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

use super::auth::Auth;
use super::{Envelope, ProjectKey};
use crate::json::{Id, NewValue};

const RELAY_CLIENT: &str = "sentry.relay/";

/// The HTTP header names of the client hints, and their names in the envelope header.
///
/// The spelling matters: the next hop adds a hint to a security report a second time unless it
/// finds it with exactly these capitals.
pub(crate) const CLIENT_HINTS: [(&str, &str); 4] = [
    ("SEC-CH-UA-Platform", "sec_ch_ua_platform"),
    ("SEC-CH-UA-Platform-Version", "sec_ch_ua_platform_version"),
    ("SEC-CH-UA", "sec_ch_ua"),
    ("SEC-CH-UA-Model", "sec_ch_ua_model"),
];

/// Each text about the sender is cut to this size, since it is copied into every record.
const MAX_TEXT_BYTES: usize = 2048;

/// Whether an envelope's header may say which addresses it came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Addresses {
    Trusted,
    Ignored,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct RequestMeta {
    pub key: ProjectKey,
    /// The project that the URL or DSN names. The legacy store route names none.
    pub project_id: Option<u64>,
    pub version: u16,
    pub client: Option<String>,
    pub no_cache: bool,
    pub origin: Option<String>,
    pub remote_addr: Option<IpAddr>,
    /// The addresses that the request passed, the client's first.
    pub forwarded_for: String,
    pub user_agent: Option<String>,
    /// The values of the client hints, in the order of [`CLIENT_HINTS`].
    pub client_hints: [Option<String>; 4],
    pub received_at: SystemTime,
    /// The request came from a relay that is configured as internal, and proved it.
    pub is_internal: bool,
    /// The request's relay signature, for projects that only take signed data.
    pub signature: Option<String>,
}

impl RequestMeta {
    pub fn new(auth: Auth, project_id: Option<u64>, received_at: SystemTime) -> Self {
        Self {
            key: auth.key,
            project_id,
            version: auth.version,
            client: auth.client,
            no_cache: auth.no_cache,
            origin: None,
            remote_addr: None,
            forwarded_for: String::new(),
            user_agent: None,
            client_hints: Default::default(),
            received_at,
            is_internal: false,
            signature: None,
        }
    }

    /// Describes a sender about which nothing is known but its project.
    pub fn anonymous(key: ProjectKey, project_id: Option<u64>, now: SystemTime) -> Self {
        let auth = Auth {
            key,
            version: super::auth::LATEST_VERSION,
            client: None,
            no_cache: false,
        };
        Self::new(auth, project_id, now)
    }

    /// Describes Baton itself, as the sender of reports and buckets.
    pub fn own(key: ProjectKey, project_id: Option<u64>, now: SystemTime) -> Self {
        let version = super::PROTOCOL_VERSION;
        Self {
            client: Some(Self::own_client()),
            user_agent: Some(format!("sentry-relay/{version}")),
            ..Self::anonymous(key, project_id, now)
        }
    }

    /// Returns the client name for data that a relay has made or converted.
    pub fn own_client() -> String {
        format!("{RELAY_CLIENT}{}", super::PROTOCOL_VERSION)
    }

    /// Returns whether a relay says that it made the envelope. Anyone can say so.
    pub fn is_relay(&self) -> bool {
        self.client
            .as_deref()
            .is_some_and(|client| client.starts_with(RELAY_CLIENT))
    }

    pub fn client_address(&self) -> Option<IpAddr> {
        match self.forwarded_for.split(',').next() {
            None | Some("") => self.remote_addr,
            Some(first) => parse_address(first),
        }
    }

    /// Takes over what an earlier relay wrote into the envelope header.
    pub fn absorb(&mut self, envelope: &Envelope, addresses: Addresses) {
        let trusts_addresses = addresses == Addresses::Trusted;
        for header in envelope.headers.root().children() {
            let text = || {
                header
                    .as_str()
                    .filter(|text| !text.is_empty())
                    .map(String::from)
            };
            match header.key() {
                "client" => self.client = text().or(self.client.take()),
                "origin" => self.origin = self.origin.take().or_else(text),
                "user_agent" => self.user_agent = text().or(self.user_agent.take()),
                "version" => {
                    if let Some(number) = header.as_u64()
                        && let Ok(version) = number.try_into()
                    {
                        self.version = version;
                    }
                }
                "no_cache" => self.no_cache |= header.as_bool() == Some(true),
                "remote_addr" if trusts_addresses => {
                    if let Some(address) = text().as_deref().and_then(parse_address) {
                        self.remote_addr = Some(address);
                    }
                }
                "forwarded_for" if trusts_addresses => {
                    if let Some(chain) = text() {
                        self.forwarded_for = chain;
                    }
                }
                "client_hints" => {
                    for (hint, (_, name)) in self.client_hints.iter_mut().zip(CLIENT_HINTS) {
                        if let Some(value) = header.str(name) {
                            *hint = Some(value.into_owned());
                        }
                    }
                }
                _ => {}
            }
        }
        self.shorten_texts();
    }

    /// Cuts each text that the sender chose to a sensible length.
    pub fn shorten_texts(&mut self) {
        let optional = [
            &mut self.client,
            &mut self.origin,
            &mut self.user_agent,
            &mut self.signature,
        ];
        let optional = optional.into_iter().chain(&mut self.client_hints).flatten();
        for text in optional.chain([&mut self.forwarded_for]) {
            text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
        }
    }

    /// Writes the facts into the header, where the next hop reads them.
    pub fn stamp(&self, envelope: &mut Envelope) {
        let headers = &mut envelope.headers;
        let address = self.remote_addr.map(address_text);
        let forwarded_for = Some(self.forwarded_for.as_str()).filter(|chain| !chain.is_empty());
        for (name, value) in [
            ("client", self.client.as_deref()),
            ("origin", self.origin.as_deref()),
            ("remote_addr", address.as_deref()),
            ("forwarded_for", forwarded_for),
            ("user_agent", self.user_agent.as_deref()),
        ] {
            if let Some(value) = value {
                headers.set(Id::ROOT, name, value);
            } else {
                headers.take(Id::ROOT, name);
            }
        }
        headers.set(Id::ROOT, "version", NewValue::Unsigned(self.version.into()));
        if self.no_cache {
            headers.set(Id::ROOT, "no_cache", NewValue::Bool(true));
        }
        if self.client_hints.iter().any(Option::is_some) {
            let hints = headers.set(Id::ROOT, "client_hints", NewValue::Object);
            for (hint, (_, name)) in self.client_hints.iter().zip(CLIENT_HINTS) {
                headers.append(hints, name, hint.as_deref());
            }
        }
    }
}

/// Writes an address as `Display` does, in a fraction of the time for version 4.
pub(crate) fn address_text(address: IpAddr) -> String {
    let IpAddr::V4(address) = address else {
        return address.to_string();
    };
    let mut text = String::with_capacity("255.255.255.255.".len());
    for octet in address.octets() {
        text.push_str(itoa::Buffer::new().format(octet));
        text.push('.');
    }
    text.pop();
    text
}

/// Reads one entry of a forwarding chain. Some load balancers add the port.
pub(crate) fn parse_address(text: &str) -> Option<IpAddr> {
    let text = text.trim();
    let address = match text.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => address,
        Err(_) => text.parse::<SocketAddr>().ok()?.ip(),
    };
    Some(address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_written_as_it_was_read() {
        for text in ["0.0.0.0", "10.200.3.44", "255.255.255.255", "2001:db8::1"] {
            assert_eq!(address_text(text.parse().unwrap()), text);
        }
    }
}
