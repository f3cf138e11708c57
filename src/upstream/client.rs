//! The one HTTP client of a destination. It carries envelopes, config queries and probes alike.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header};
use reqwest::{Request, Response};
use url::Url;

use super::tls::{self, TlsSetupError};
use super::{Progress, SendError, dns};
use crate::config::Setup;

const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REDIRECTS: usize = 5;
/// A larger body is handed to the client in pieces of this size, so that its progress shows.
const PIECE_BYTES: usize = 64 << 10;
const MAX_HEADER_VALUE_BYTES: usize = 2048;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ClientSetupError {
    #[error(transparent)]
    Tls(#[from] TlsSetupError),
    #[error("http.host_header: {0}")]
    HostHeader(header::InvalidHeaderValue),
    #[error("cannot set up the HTTP client")]
    Build(#[from] reqwest::Error),
}

/// Obeys `HTTP_PROXY`, `HTTPS_PROXY`, `ALL_PROXY` and `NO_PROXY`, for web and SOCKS proxies.
#[derive(Debug)]
pub(crate) struct Client {
    http: reqwest::Client,
    url: Url,
    host_header: Option<HeaderValue>,
    timeout: Duration,
}

impl Client {
    /// Makes the client for `relay.upstream`. It alone uses `http.host_header` and
    /// `http.client_cert`.
    pub fn for_upstream(setup: &Setup) -> Result<Self, ClientSetupError> {
        let url = &setup.config.relay.upstream.0;
        let tls = tls::with_identity(tls::trusting(setup, url)?, setup)?;
        let host_header = match &setup.config.http.host_header {
            Some(host) => Some(host.parse().map_err(ClientSetupError::HostHeader)?),
            None => None,
        };
        Self::new(setup, url, tls, host_header)
    }

    pub fn for_mirror(setup: &Setup, url: &Url) -> Result<Self, ClientSetupError> {
        let tls = tls::trusting(setup, url)?.with_no_client_auth();
        Self::new(setup, url, tls, None)
    }

    fn new(
        setup: &Setup,
        url: &Url,
        mut tls: tokio_rustls::rustls::ClientConfig,
        host_header: Option<HeaderValue>,
    ) -> Result<Self, ClientSetupError> {
        // Over HTTP/2, reqwest takes `:authority` from the URL, and a server refuses a `Host` that
        // differs from it. So a client with a host header of its own offers HTTP/1.1 only.
        if host_header.is_none() {
            tls.alpn_protocols.push(b"h2".to_vec());
        }
        tls.alpn_protocols.push(b"http/1.1".to_vec());
        let mut builder = reqwest::Client::builder();
        // reqwest keeps a copy of each request, to send it again if an HTTP/2 server turns it away
        // unread. Without TLS there is no HTTP/2.
        if url.scheme() == "http" {
            builder = builder.retry(reqwest::retry::never().max_retries_per_request(0));
        }
        let http = builder
            .tls_backend_preconfigured(tls)
            .dns_resolver(dns::Resolver)
            // reqwest would turn a POST into a GET on some redirects, so `send` follows them.
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(setup.config.http.connection_timeout.get())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .build()?;
        Ok(Self {
            http,
            url: url.clone(),
            host_header,
            timeout: setup.config.http.timeout.get(),
        })
    }

    /// Returns the server's URL, which ends in the slash before `api/`.
    pub fn url(&self) -> &Url {
        &self.url
    }

    /// Begins a request for `target`, a path below the server's URL with an optional query. The
    /// host and port stay those of the server, whatever `target` holds.
    pub fn request(&self, method: Method, target: &str) -> Request {
        let (path, query) = match target.split_once('?') {
            Some((path, query)) => (path, Some(query)),
            None => (target, None),
        };
        let mut url = self.url.clone();
        url.set_path(&[self.url.path(), path.trim_start_matches('/')].concat());
        url.set_query(query);
        let mut request = Request::new(method, url);
        *request.headers_mut() = HeaderMap::with_capacity(12);
        if let Some(host) = &self.host_header {
            request.headers_mut().insert(header::HOST, host.clone());
        }
        request
    }

    /// Sends a request as it is, with no timeout and no redirect followed.
    pub async fn execute(&self, request: Request) -> reqwest::Result<Response> {
        self.http.execute(request).await
    }

    /// Sends `body` with the request that `make_request` gives. Follows the redirects that are safe
    /// to follow, each with a new request.
    pub async fn send(
        &self,
        make_request: impl Fn() -> Request,
        body: &Bytes,
    ) -> Result<Response, SendError> {
        let mut redirects = 0;
        let mut target = None;
        loop {
            let progress = Progress::default();
            let answer = {
                let mut request = make_request();
                if let Some(url) = target {
                    *request.url_mut() = url;
                }
                set_body(&mut request, body.clone(), &progress);
                self.http.execute(request)
            };
            let response = progress.watch(self.timeout, answer).await?;
            if !response.status().is_redirection() || redirects == MAX_REDIRECTS {
                return Ok(response);
            }
            let location = response.headers().get(header::LOCATION);
            target = location.and_then(|location| safe_redirect(response.url(), location));
            if target.is_none() {
                return Ok(response);
            }
            redirects += 1;
        }
    }

    /// Reads the start of a response's body, up to about `limit` bytes.
    pub async fn read_body(
        &self,
        mut response: Response,
        limit: usize,
    ) -> Result<Bytes, SendError> {
        let mut body = Vec::new();
        while body.len() <= limit
            && let Some(chunk) = self.next_chunk(&mut response).await?
        {
            body.extend_from_slice(&chunk);
        }
        Ok(body.into())
    }

    /// Reads and forgets up to about `limit` bytes, so that the connection can be used again.
    pub async fn skip_body(&self, mut response: Response, limit: usize) {
        let mut size = 0;
        while size <= limit
            && let Ok(Some(chunk)) = self.next_chunk(&mut response).await
        {
            size += chunk.len();
        }
    }

    async fn next_chunk(&self, response: &mut Response) -> Result<Option<Bytes>, SendError> {
        let next = tokio::time::timeout(self.timeout, response.chunk()).await;
        Ok(next.map_err(|_| SendError::Timeout)??)
    }
}

fn set_body(request: &mut Request, body: Bytes, progress: &Progress) {
    if body.len() > PIECE_BYTES {
        let length = body.len().into();
        request.headers_mut().insert(header::CONTENT_LENGTH, length);
        *request.body_mut() = Some(in_pieces(body, progress.clone()));
    } else if request.method() != Method::GET {
        progress.add(body.len());
        *request.body_mut() = Some(body.into());
    }
}

fn in_pieces(body: Bytes, progress: Progress) -> reqwest::Body {
    let starts = (0..body.len()).step_by(PIECE_BYTES);
    let pieces = starts.map(move |start| {
        let piece = body.slice(start..body.len().min(start + PIECE_BYTES));
        progress.add(piece.len());
        Ok::<_, Infallible>(piece)
    });
    reqwest::Body::wrap_stream(futures_util::stream::iter(pieces))
}

/// Returns where a redirect leads, if that is the same host name and no step down from https.
fn safe_redirect(from: &Url, location: &HeaderValue) -> Option<Url> {
    let to = from.join(location.to_str().ok()?).ok()?;
    let is_as_secure = to.scheme() == "https" || (to.scheme() == "http" && from.scheme() == "http");
    (is_as_secure && to.host() == from.host()).then_some(to)
}

/// Makes a header value of users' text, without what would end the header or make it too long.
pub(crate) fn header_value(text: &str) -> HeaderValue {
    let text = &text[..text.floor_char_boundary(MAX_HEADER_VALUE_BYTES)];
    HeaderValue::from_str(text)
        .or_else(|_| HeaderValue::from_str(&text.replace(char::is_control, " ")))
        .unwrap_or(HeaderValue::from_static(""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_is_followed_only_on_the_same_host_and_never_out_of_tls() {
        for (from, location, want) in [
            ("http://a/x", "/y", Some("http://a/y")),
            ("http://a/x", "https://a:8443/x", Some("https://a:8443/x")),
            ("https://a/x", "http://a/x", None),
            ("https://a/x", "https://b/x", None),
            ("http://a/x", "//b/x", None),
            ("http://a/x", "ftp://a/x", None),
        ] {
            let got = safe_redirect(&from.parse().unwrap(), &location.parse().unwrap());
            assert_eq!(got.as_ref().map(Url::as_str), want, "{from} {location}");
        }
    }

    #[test]
    fn a_value_cannot_end_its_header() {
        assert_eq!(header_value("a\r\nx-forged: \0b"), "a  x-forged:  b");
    }
}
