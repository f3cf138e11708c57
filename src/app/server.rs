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

use crate::config::Limits;
use crate::ledger::log_rate_limited;

/// Bounds a request's head, and what a connection reads at once.
const MAX_BUFFER: usize = 64 << 10;

pub(super) struct Server {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    max_connections: u32,
    read_timeout: Duration,
    idle_timeout: Duration,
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
            read_timeout: limits.read_timeout.get().max(Duration::from_secs(1)),
            idle_timeout: limits.idle_timeout.get().max(Duration::from_secs(1)),
        })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves until `stop`, and then until the open requests are answered.
    pub async fn serve<H, F>(self, handler: H, stop: CancellationToken)
    where
        H: Fn(http::Request<Body>, SocketAddr) -> F + Clone + Send + Sync + 'static,
        F: Future<Output = Response> + Send + 'static,
    {
        let slots = Arc::new(Semaphore::new(self.max_connections as usize));
        let timeouts = [self.read_timeout, self.idle_timeout];
        let next = async || {
            (
                slots.clone().acquire_owned().await,
                self.listener.accept().await,
            )
        };
        while let Some((slot, accepted)) = stop.run_until_cancelled(next()).await {
            let Ok((stream, peer)) = accepted.inspect_err(|error| {
                log_rate_limited!(warn, "cannot accept a connection: {error}")
            }) else {
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            let handler = handler.clone();
            let stop = stop.child_token();
            let tls = self.tls.clone();
            tokio::spawn(async move {
                match tls {
                    None => converse(stream, peer, handler, timeouts, stop).await,
                    Some(tls) => {
                        match tokio::time::timeout(timeouts[0], Box::pin(tls.accept(stream))).await
                        {
                            Ok(Ok(stream)) => {
                                Box::pin(converse(stream, peer, handler, timeouts, stop)).await
                            }
                            _ => tracing::debug!("a TLS handshake failed"),
                        }
                    }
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

async fn converse<S, H, F>(
    stream: S,
    peer: SocketAddr,
    handler: H,
    [read_timeout, idle_timeout]: [Duration; 2],
    stop: CancellationToken,
) where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    H: Fn(http::Request<Body>, SocketAddr) -> F + Send + Sync + 'static,
    F: Future<Output = Response> + Send + 'static,
{
    let activity = Arc::new(Activity {
        has_begun: true.into(),
        ..Activity::default()
    });
    let service = hyper::service::service_fn(|request: http::Request<hyper::body::Incoming>| {
        activity.open_requests.fetch_add(1, Relaxed);
        let open = OpenRequest(activity.clone());
        let answer = Box::pin(handler(request.map(Body::new), peer));
        async move {
            let response = answer.await;
            let _open = open;
            Ok::<_, Infallible>(response)
        }
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .http1()
        .half_close(true)
        .max_buf_size(MAX_BUFFER)
        .http2()
        .max_concurrent_streams(256);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(Watched(stream, activity.clone())), service));
    let watchdog = async {
        let tick = read_timeout.min(idle_timeout) / 4;
        let mut quiet = Duration::ZERO;
        let mut had_begun = true;
        while quiet
            < if had_begun {
                read_timeout
            } else {
                idle_timeout
            }
            && stop
                .run_until_cancelled(tokio::time::sleep(tick))
                .await
                .is_some()
        {
            let is_busy = activity.has_written.swap(false, Relaxed)
                || activity.open_requests.load(Relaxed) > 0;
            let has_changed =
                std::mem::replace(&mut had_begun, activity.has_begun.load(Relaxed)) != had_begun;
            quiet = if is_busy || has_changed {
                Duration::ZERO
            } else {
                quiet + tick
            };
        }
    };
    // In a set of its own it has its own waker, so the connection's traffic does not poll it.
    let mut watchdog = FuturesUnordered::from_iter([watchdog]);
    tokio::select! { biased; _ = connection.as_mut() => return, _ = watchdog.next() => {} }
    connection.as_mut().graceful_shutdown();
    let grace = if activity.open_requests.load(Relaxed) > 0 {
        read_timeout
    } else {
        Duration::from_millis(200)
    };
    let _ = tokio::time::timeout(grace, connection).await;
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
