//! Opens connections to one server: TCP, a tunnel through a web proxy if one applies, and TLS.

use std::sync::Arc;
use std::time::Duration;

use http::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::ServerName;
use tower_service::Service;

use super::Failure;
use super::wire::{Connection, Head, Transport};

/// Keeps a NAT from forgetting an idle connection, and finds one that is dead.
const KEEPALIVE: Duration = Duration::from_secs(15);

pub(super) struct Dialer {
    tcp: HttpConnector,
    tls: TlsConnector,
    server: Uri,
    proxy: Option<Intercept>,
    timeout: Duration,
}

fn is_secure(uri: &Uri) -> bool {
    uri.scheme_str() == Some("https")
}

impl Dialer {
    /// Obeys `HTTP_PROXY`, `HTTPS_PROXY`, `ALL_PROXY` and `NO_PROXY`.
    pub fn new(server: Uri, tls: ClientConfig, timeout: Duration) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(KEEPALIVE));
        // The connector shares this out among the name's addresses, so that a dead one does not take it all.
        tcp.set_connect_timeout(Some(timeout));
        Self {
            tcp,
            tls: Arc::new(tls).into(),
            proxy: Matcher::from_env().intercept(&server),
            server,
            timeout,
        }
    }

    /// A proxy reads plain requests itself, so they must name their server and carry the proxy's login.
    pub fn head(&self, method: &str, origin: &str, path: [&str; 2]) -> Head {
        let proxy = self.proxy.as_ref().filter(|_| !is_secure(&self.server));
        let mut head = Head::new(method, &[proxy.map_or("", |_| origin), path[0], path[1]]);
        if let Some(proxy) = proxy {
            log_in(&mut head, proxy);
        }
        head
    }

    pub async fn connect(&self) -> Result<Connection, Failure> {
        let late = |_| Failure::Connect("no connection within `http.connection_timeout`".into());
        tokio::time::timeout(self.timeout, self.open())
            .await
            .map_err(late)?
            .map(Connection::new)
    }

    async fn open(&self) -> Result<Box<dyn Transport>, Failure> {
        let first = self.proxy.as_ref().map_or(&self.server, Intercept::uri);
        let socket = self
            .tcp
            .clone()
            .call(first.clone())
            .await
            .map_err(|error| Failure::connecting(&error))?;
        let transport = self.secure(Box::new(socket.into_inner()), first).await?;
        let Some(proxy) = self.proxy.as_ref().filter(|_| is_secure(&self.server)) else {
            return Ok(transport);
        };

        let address = format!(
            "{}:{}",
            self.server.host().unwrap_or_default(),
            self.server.port_u16().unwrap_or(443)
        );
        let mut head = Head::new("CONNECT", &[&address]);
        head.add("host", &address);
        log_in(&mut head, proxy);
        match Connection::new(transport)
            .tunnel(head)
            .await
            .map_err(|error| Failure::connecting(&error))?
        {
            (status, tunnel) if status.is_success() => self.secure(tunnel, &self.server).await,
            (status, _) => Err(Failure::Connect(format!(
                "the proxy refused a tunnel with status {status}"
            ))),
        }
    }

    /// Lays TLS over `transport`, if `peer` speaks it.
    async fn secure(
        &self,
        transport: Box<dyn Transport>,
        peer: &Uri,
    ) -> Result<Box<dyn Transport>, Failure> {
        if !is_secure(peer) {
            return Ok(transport);
        }
        let name = ServerName::try_from(
            peer.host()
                .unwrap_or_default()
                .trim_matches(['[', ']'])
                .to_owned(),
        );
        let name = name.map_err(|error| Failure::Tls(error.to_string()))?;
        Ok(Box::new(
            self.tls
                .connect(name, transport)
                .await
                .map_err(|error| Failure::connecting(&error))?,
        ))
    }
}

fn log_in(head: &mut Head, proxy: &Intercept) {
    if let Some(login) = proxy.basic_auth().and_then(|login| login.to_str().ok()) {
        head.add("proxy-authorization", login);
    }
}
