//! Posts bodies to one server, over connections that it keeps open.
//!
//! Every envelope goes this way, so it does without a general client's task, channels and header maps for each
//! request, which take a tenth of an envelope's CPU. Requests that are rare, or that stream, use such a client.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::{Position, Url};

use super::dialer::Dialer;
use super::wire::{Answer, Connection, Head};
use super::{Failure, IDLE_TIMEOUT, tls};
use crate::config::Setup;

pub(crate) struct Poster {
    pub url: Url,
    origin: String,
    host: String,
    dialer: Dialer,
    /// With the time of their last use, the latest last. There are never more than there were requests at once.
    idle: Mutex<VecDeque<(Connection, Instant)>>,
}

impl Poster {
    /// `http.host_header` and `http.client_cert` are for the upstream alone.
    pub fn new(setup: &Setup, url: &Url, is_upstream: bool) -> Result<Self, String> {
        let http = &setup.config.http;
        let origin = url.origin().ascii_serialization();
        let server = origin
            .parse()
            .map_err(|error| format!("{origin}: {error}"))?;
        let mut tls = tls::client_config(setup, url, is_upstream)?;
        tls.alpn_protocols = vec![b"http/1.1".to_vec()];
        let host = http.host_header.as_deref().filter(|_| is_upstream);
        Ok(Self {
            host: host
                .unwrap_or(&url[Position::BeforeHost..Position::AfterPort])
                .to_owned(),
            dialer: Dialer::new(server, tls, http.connection_timeout.get()),
            url: url.clone(),
            origin,
            idle: Mutex::default(),
        })
    }

    /// Begins a request for `route`, a path of Baton's own below the server's URL.
    pub fn head(&self, route: &str) -> Head {
        let mut head = self
            .dialer
            .head("POST", &self.origin, [self.url.path(), route]);
        head.add("host", &self.host);
        head.add("accept", "*/*");
        head
    }

    pub async fn post(
        &self,
        head: Head,
        body: &[u8],
        timeout: Duration,
    ) -> Result<Answer, Failure> {
        let now = Instant::now();
        let exchange = async {
            let mut connection = match self.take_idle(now) {
                Some(connection) => connection,
                None => Box::pin(self.dialer.connect()).await?,
            };
            let answer = connection.exchange(head, body).await?;
            if connection.is_ready() {
                self.idle.lock().push_back((connection, now));
            }
            Ok(answer)
        };
        tokio::time::timeout_at((now + timeout).into(), exchange)
            .await
            .map_err(|_| Failure::Timeout)?
    }

    /// Takes the warmest, so that those beyond the need grow old and are closed.
    fn take_idle(&self, now: Instant) -> Option<Connection> {
        let mut idle = self.idle.lock();
        while idle
            .pop_front_if(|(_, used_at)| now.saturating_duration_since(*used_at) > IDLE_TIMEOUT)
            .is_some()
        {}
        std::iter::from_fn(|| idle.pop_back())
            .find_map(|(mut one, _)| one.is_ready().then_some(one))
    }
}
