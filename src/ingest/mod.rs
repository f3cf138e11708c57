//! The HTTP routes for SDKs and for downstream relays.

mod body;
mod crash;
mod directory;
mod envelopes;
mod error;
mod forward;
mod health;
mod relays;
mod reports;
mod request;
mod upload;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use error::ApiError;
pub(crate) use health::{Health, own_memory};
use http::{HeaderName, HeaderValue, Method, StatusCode, header};

use crate::intake::Intake;

const SERVER: &str = concat!("baton/", env!("CARGO_PKG_VERSION"));
const ALLOWED_HEADERS: &str = "x-sentry-auth,x-requested-with,x-forwarded-for,origin,referer,accept,content-type,\
    authentication,authorization,content-encoding,transfer-encoding";

type Answer = Result<Response, ApiError>;

pub(crate) struct Ingest {
    pub intake: Arc<Intake>,
    pub health: Arc<Health>,
    budget: Arc<body::Budget>,
    relays: directory::Directory,
}

/// Which routes a listener serves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    Everyone,
    /// All but the health routes, which have a listener of their own.
    Clients,
    Operators,
}

/// A request that is being served.
struct Call<'a> {
    ingest: &'a Ingest,
    head: &'a http::request::Parts,
    peer: SocketAddr,
    /// `None` once it has been read. The mutex only lets a shared `Call` cross an `await`.
    body: parking_lot::Mutex<Option<Body>>,
    /// The part of the budget that its body takes, until it is answered.
    reserved: body::Reservation,
    project_id: Option<u64>,
}

/// The routes on which SDKs send data.
#[derive(Debug, Clone, Copy)]
enum Route<'a> {
    Envelope,
    Tunnel,
    Store,
    Security,
    NetworkErrors,
    Minidump,
    Unreal {
        key: &'a str,
    },
    Attachments {
        event_id: &'a str,
    },
    CheckIn {
        monitor: &'a str,
        key: Option<&'a str>,
    },
    OtlpTraces,
    OtlpLogs,
    VercelLogs,
    Upload {
        id: Option<&'a str>,
    },
}

impl<'a> Route<'a> {
    /// The route at the segments that follow `/api/<project>/`.
    fn find(segments: &[&'a str]) -> Option<Self> {
        Some(match *segments {
            ["envelope"] => Self::Envelope,
            ["store"] => Self::Store,
            ["security" | "csp-report"] => Self::Security,
            ["nel"] => Self::NetworkErrors,
            ["minidump"] => Self::Minidump,
            ["unreal", key] => Self::Unreal { key },
            ["events", event_id, "attachments"] => Self::Attachments { event_id },
            ["cron", monitor] => Self::CheckIn { monitor, key: None },
            ["cron", monitor, key] => Self::CheckIn {
                monitor,
                key: Some(key),
            },
            ["integration", "otlp", "v1", "traces"] => Self::OtlpTraces,
            ["integration", "otlp", "v1", "logs"] => Self::OtlpLogs,
            ["integration", "vercel", "logs"] => Self::VercelLogs,
            ["upload"] => Self::Upload { id: None },
            ["upload", id] => Self::Upload { id: Some(id) },
            _ => return None,
        })
    }

    fn takes(self, method: &Method) -> bool {
        match self {
            Self::Store | Self::CheckIn { .. } => method == Method::POST || method == Method::GET,
            Self::Upload { id: Some(_) } => method == Method::PATCH,
            _ => method == Method::POST,
        }
    }
}

impl Ingest {
    pub fn new(intake: Arc<Intake>) -> Arc<Self> {
        let budget = body::Budget::new(intake.config.limits.max_inflight_size.0);
        Arc::new(Self {
            health: Arc::new(Health::new(intake.clone())),
            intake,
            budget,
            relays: directory::Directory::default(),
        })
    }

    /// Repeated slashes and a missing last one make no difference to any route.
    pub async fn serve(
        self: Arc<Self>,
        request: http::Request<Body>,
        peer: SocketAddr,
        audience: Audience,
    ) -> Response {
        let (head, body) = request.into_parts();
        let segments: Vec<_> = head
            .uri
            .path()
            .split('/')
            .filter(|segment| !segment.is_empty())
            .collect();
        let mut call = Call {
            ingest: &self,
            head: &head,
            peer,
            body: Some(body).into(),
            reserved: self.budget.reservation(),
            project_id: None,
        };
        let is_tunnel = || {
            self.intake.config.tunnel.paths.iter().any(|path| {
                path.split('/')
                    .filter(|s| !s.is_empty())
                    .eq(segments.iter().copied())
            })
        };
        let mut response = match (&segments[..], audience) {
            (["api", "relay", rest @ ..], Audience::Everyone | Audience::Operators) => {
                self.health.serve(rest)
            }
            (["api", "relay", ..] | ["api"], _) | (_, Audience::Operators) => {
                ApiError::not_found().into_response()
            }
            (["api", "store"], _) => call.serve_client(Route::Store, None).await,
            (["api", project, rest @ ..], _) => match (Route::find(rest), *project, rest) {
                (Some(route), ..) => call.serve_client(route, Some(project)).await,
                (None, "0", ["relays", rest @ ..]) => Box::pin(relays::serve(&mut call, rest))
                    .await
                    .into_response(),
                (None, ..) => Box::pin(forward::serve(&mut call, &segments))
                    .await
                    .into_response(),
            },
            _ if is_tunnel() => call.serve_client(Route::Tunnel, None).await,
            _ => ApiError::not_found().into_response(),
        };
        call.discard_body().await;
        let headers = response.headers_mut();
        headers.insert(header::SERVER, HeaderValue::from_static(SERVER));
        headers.insert(
            const { HeaderName::from_static("cross-origin-resource-policy") },
            HeaderValue::from_static("cross-origin"),
        );
        response
    }
}

impl Call<'_> {
    async fn serve_client(&mut self, route: Route<'_>, project: Option<&str>) -> Response {
        let mut response = if self.head.method == Method::OPTIONS {
            self.preflight()
        } else {
            self.dispatch(route, project).await.into_response()
        };
        let headers = response.headers_mut();
        headers.insert(
            header::ACCESS_CONTROL_ALLOW_ORIGIN,
            HeaderValue::from_static("*"),
        );
        headers.insert(
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            HeaderValue::from_static("x-sentry-error,x-sentry-rate-limits,retry-after"),
        );
        response
    }

    fn preflight(&self) -> Response {
        // An app that traces all its requests adds these to the SDK's too.
        let asks_for_tracing = self
            .header("access-control-request-headers")
            .is_some_and(|names| names.contains("baggage") || names.contains("trace"));
        let allowed = [
            ALLOWED_HEADERS,
            if asks_for_tracing {
                ",sentry-trace,baggage,traceparent,tracestate"
            } else {
                ""
            },
        ]
        .concat();
        let headers = [
            (header::ACCESS_CONTROL_ALLOW_METHODS, "POST"),
            (header::ACCESS_CONTROL_MAX_AGE, "3600"),
            (header::ACCESS_CONTROL_ALLOW_HEADERS, &allowed),
        ];
        (headers, ()).into_response()
    }

    async fn dispatch(&mut self, route: Route<'_>, project: Option<&str>) -> Answer {
        if !route.takes(&self.head.method) {
            return Err(ApiError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "method not allowed",
            ));
        }

        self.project_id = project
            .map(str::parse)
            .transpose()
            .map_err(|_| ApiError::bad_request("bad project path parameter"))?;
        // The rare routes are boxed, so that the usual one does not carry their state.
        match route {
            Route::Envelope => envelopes::envelope(self, false).await,
            rare => Box::pin(self.dispatch_rare(rare)).await,
        }
    }

    async fn dispatch_rare(&mut self, route: Route<'_>) -> Answer {
        match route {
            Route::Envelope | Route::Tunnel => {
                envelopes::envelope(self, matches!(route, Route::Tunnel)).await
            }
            Route::Store => envelopes::store(self).await,
            Route::Security => reports::security(self).await,
            Route::NetworkErrors => reports::network_errors(self).await,
            Route::CheckIn { monitor, key } => reports::check_in(self, monitor, key).await,
            Route::OtlpTraces | Route::OtlpLogs => {
                reports::otlp(self, matches!(route, Route::OtlpTraces)).await
            }
            Route::VercelLogs => reports::vercel_logs(self).await,
            Route::Minidump => crash::minidump(self).await,
            Route::Unreal { key } => crash::unreal(self, key).await,
            Route::Attachments { event_id } => crash::attachments(self, event_id).await,
            Route::Upload { id } => upload::serve(self, id.is_some()).await,
        }
    }
}
