//! Accepts connections, speaks HTTP/1 and HTTP/2 on them, and closes those that are slow or idle.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use futures_util::stream::{FuturesUnordered, StreamExt};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use crate::config::Limits;
use crate::ingest::Peer;
use crate::log_limit::log_rate_limited;

/// Bounds a request's head, and what a connection reads at once.
const MAX_BUFFER: usize = 64 << 10;

/// The routes of one listener. They are always ready for a request.
pub(super) trait Routes:
    Service<http::Request<Body>, Response = Response, Error = Infallible, Future: Send + 'static>
    + Clone
    + Send
    + Sync
    + 'static
{
}

impl<S> Routes for S where
    S: Service<
            http::Request<Body>,
            Response = Response,
            Error = Infallible,
            Future: Send + 'static,
        > + Clone
        + Send
        + Sync
        + 'static
{
}

#[derive(Clone, Copy)]
struct Timeouts {
    read: Duration,
    idle: Duration,
}

pub(super) struct Server {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    max_connections: u32,
    timeouts: Timeouts,
}

impl Server {
    pub fn bind(
        address: SocketAddr,
        limits: &Limits,
        tls: Option<TlsAcceptor>,
    ) -> io::Result<Self> {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        let listener = socket
            .bind(address)
            .and_then(|()| socket.listen(limits.tcp_listen_backlog));
        Ok(Self {
            listener: listener.map_err(|error| {
                io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
            })?,
            tls,
            max_connections: limits.max_connections.clamp(1, 1 << 24) as u32,
            timeouts: Timeouts {
                read: limits.read_timeout.get().max(Duration::from_secs(1)),
                idle: limits.idle_timeout.get().max(Duration::from_secs(1)),
            },
        })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves until `stop`, and then until the open requests are answered.
    pub async fn serve(self, routes: impl Routes, stop: CancellationToken) {
        let slots = Arc::new(Semaphore::new(self.max_connections as usize));
        while let Some(slot) = stop
            .run_until_cancelled(slots.clone().acquire_owned())
            .await
            && let Some(accepted) = stop.run_until_cancelled(self.listener.accept()).await
        {
            let (stream, peer) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    log_rate_limited!(warn, "cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(50)).await;
                    continue;
                }
            };
            let _ = stream.set_nodelay(true);
            let connection = Connection {
                peer: Peer(peer),
                routes: routes.clone(),
                timeouts: self.timeouts,
                stop: stop.child_token(),
            };
            let tls = self.tls.clone();
            tokio::spawn(async move {
                match tls {
                    None => connection.serve(stream).await,
                    Some(tls) => Box::pin(connection.serve_tls(tls, stream)).await,
                }
                drop(slot);
            });
        }
        drop(self.listener);
        let _ = slots.acquire_many(self.max_connections).await;
    }
}

/// What a connection has been doing, for a watchdog that costs a request no timer.
#[derive(Default)]
struct Activity {
    open_requests: AtomicUsize,
    has_written: AtomicBool,
    /// The client has sent something since the last answer, so a request's head is due.
    has_begun: AtomicBool,
}

struct OpenRequest(Arc<Activity>);

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.0.open_requests.fetch_sub(1, Relaxed);
    }
}

struct Connection<R> {
    peer: Peer,
    routes: R,
    timeouts: Timeouts,
    stop: CancellationToken,
}

impl<R: Routes> Connection<R> {
    async fn serve_tls(self, tls: TlsAcceptor, stream: tokio::net::TcpStream) {
        match tokio::time::timeout(self.timeouts.read, tls.accept(stream)).await {
            Ok(Ok(stream)) => self.serve(stream).await,
            _ => tracing::debug!("a TLS handshake failed"),
        }
    }

    async fn serve(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        /// A connection without an open request gets this long to send its last bytes.
        const CLOSING_TIME: Duration = Duration::from_millis(200);

        let activity = Arc::new(Activity {
            has_begun: true.into(),
            ..Activity::default()
        });
        let service =
            hyper::service::service_fn(|mut request: http::Request<hyper::body::Incoming>| {
                activity.open_requests.fetch_add(1, Relaxed);
                let open = OpenRequest(activity.clone());
                request.extensions_mut().insert(self.peer);
                let answer = self.routes.clone().call(request.map(Body::new));
                async move {
                    let _open = open;
                    answer.await
                }
            });
        let mut builder = Builder::new(TokioExecutor::new());
        builder.http1().half_close(true).max_buf_size(MAX_BUFFER);
        builder.http2().max_concurrent_streams(256);
        let mut connection = pin!(
            builder.serve_connection(TokioIo::new(Watched(stream, activity.clone())), service)
        );

        // In a set of its own the watchdog has its own waker, so traffic does not poll it.
        let mut watchdog = FuturesUnordered::from_iter([self
            .stop
            .run_until_cancelled(activity.timed_out(self.timeouts))]);
        tokio::select! {
            biased;
            _ = connection.as_mut() => return,
            _ = watchdog.next() => {}
        }
        connection.as_mut().graceful_shutdown();
        let has_request = activity.open_requests.load(Relaxed) > 0;
        let grace = if has_request {
            self.timeouts.read
        } else {
            CLOSING_TIME
        };
        let _ = tokio::time::timeout(grace, connection).await;
    }
}

impl Activity {
    /// Completes when a request's head has taken too long, or the connection has been idle too long.
    async fn timed_out(&self, timeouts: Timeouts) {
        let tick = timeouts.read.min(timeouts.idle) / 4;
        let mut quiet = Duration::ZERO;
        let mut had_begun = true;
        loop {
            tokio::time::sleep(tick).await;
            let is_busy =
                self.has_written.swap(false, Relaxed) || self.open_requests.load(Relaxed) > 0;
            let has_begun = self.has_begun.load(Relaxed);
            quiet = if is_busy || has_begun != had_begun {
                Duration::ZERO
            } else {
                quiet + tick
            };
            had_begun = has_begun;
            let limit = if has_begun {
                timeouts.read
            } else {
                timeouts.idle
            };
            if quiet >= limit {
                return;
            }
        }
    }
}

struct Watched<S>(S, Arc<Activity>);

impl<S> Watched<S> {
    fn note_write(&self, outcome: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if outcome.is_ready() {
            self.1.has_written.store(true, Relaxed);
            self.1.has_begun.store(false, Relaxed);
        }
        outcome
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0)
            .poll_read(context, buffer)
            .map_ok(|()| self.1.has_begun.store(true, Relaxed))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.0).poll_write(context, bytes);
        self.note_write(outcome)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
