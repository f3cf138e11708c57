//! The HTTP routes for SDKs and for downstream relays.

mod admission;
mod body;
mod browser_reports;
mod budget;
mod check_in;
mod crash;
mod envelopes;
mod error;
mod forward;
mod health;
mod layers;
mod otlp;
mod relay_keys;
mod relays;
mod request;
mod store;

mod upload;
mod vercel;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::response::Response;
use axum::routing::{MethodRouter, any, get, patch, post};
use tower::util::MapResponseLayer;
use tower_layer::Layer;

pub(crate) use self::admission::AdmissionControl;
use self::budget::MemoryBudget;
use self::error::ApiError;
use self::layers::{Edge, EdgeLayer};
use self::relay_keys::RelayKeys;
use self::request::IngestRequest;
use crate::health::Health;
use crate::processor::EnvelopeProcessor;

type ApiResult = Result<Response, ApiError>;

/// The address of the client or proxy at the other end of a request's connection.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Peer(pub SocketAddr);

/// The state that all routes share.
pub(crate) struct Ingest {
    processor: Arc<EnvelopeProcessor>,
    health: Arc<Health>,
    admission: Arc<AdmissionControl>,
    budget: Arc<MemoryBudget>,
    relay_keys: RelayKeys,
}

/// Which routes a listener serves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    Everyone,
    /// All but the health routes, which have a listener of their own.
    Clients,
    /// Only the health routes.
    Operators,
}

type Routes = Router<Arc<Ingest>>;

impl Ingest {
    pub fn new(
        processor: Arc<EnvelopeProcessor>,
        health: Arc<Health>,
        admission: Arc<AdmissionControl>,
    ) -> Arc<Self> {
        Arc::new(Self {
            processor,
            health,
            admission,
            budget: Arc::default(),
            relay_keys: RelayKeys::default(),
        })
    }

    /// Returns the service of one listener. Each request must carry its [`Peer`].
    pub fn service(self: Arc<Self>, audience: Audience) -> Edge<Router> {
        let mut router = Router::new().route("/api/relay/{*rest}", any(not_found));
        if audience != Audience::Clients {
            router = router.merge(health_routes());
        }
        router = if audience == Audience::Operators {
            router.fallback(not_found)
        } else {
            router
                .merge(client_routes())
                .merge(relay_routes())
                .fallback(unknown_path)
        };
        EdgeLayer.layer(router.with_state(self))
    }
}

/// The routes on which SDKs and browsers send data. [`Edge`] gives each path its final slash.
fn client_routes() -> Routes {
    let with_get = |route: MethodRouter<_>| route.head(method_not_allowed);
    let store = with_get(post(store::store).get(store::store));
    let check_in = with_get(post(check_in::check_in).get(check_in::check_in));
    let routes = [
        ("/api/{project}/envelope/", post(envelopes::envelope)),
        ("/api/{project}/store/", store.clone()),
        ("/api/store/", store),
        ("/api/{project}/security/", post(browser_reports::security)),
        (
            "/api/{project}/csp-report/",
            post(browser_reports::security),
        ),
        ("/api/{project}/nel/", post(browser_reports::network_errors)),
        (
            "/api/{project}/reports/",
            post(browser_reports::any_reports),
        ),
        ("/api/{project}/report/", post(browser_reports::any_reports)),
        ("/api/{project}/minidump/", post(crash::minidump)),
        ("/api/{project}/unreal/{key}/", post(crash::unreal)),
        (
            "/api/{project}/events/{event_id}/attachments/",
            post(crash::attachments),
        ),
        ("/api/{project}/cron/{monitor}/", check_in.clone()),
        ("/api/{project}/cron/{monitor}/{key}/", check_in),
        (
            "/api/{project}/integration/otlp/v1/traces/",
            post(otlp::traces),
        ),
        ("/api/{project}/integration/otlp/v1/logs/", post(otlp::logs)),
        (
            "/api/{project}/integration/vercel/logs/",
            post(vercel::logs),
        ),
        ("/api/{project}/upload/", post(upload::create)),
        (
            "/api/{project}/upload/{id}/",
            patch(upload::append).head(upload::resume),
        ),
    ];

    let mut router = Router::new();
    for (path, route) in routes {
        router = router.route(
            path,
            route
                .options(layers::preflight)
                .fallback(method_not_allowed),
        );
    }
    router.layer(MapResponseLayer::new(layers::allow_any_origin))
}

/// The routes that downstream relays call. What Baton cannot answer goes to the upstream.
fn relay_routes() -> Routes {
    let posted = |route: MethodRouter<_>| route.fallback(forward::forward);
    Router::new()
        .route("/api/0/relays/live/", any(relays::live))
        .route(
            "/api/0/relays/projectconfigs/",
            posted(post(relays::project_configs)),
        )
        .route(
            "/api/0/relays/publickeys/",
            posted(post(relays::public_keys)),
        )
        .route("/api/0/relays/outcomes/", posted(post(relays::outcomes)))
        .route("/api/0/relays/metrics/", posted(post(relays::metrics)))
        .route(
            "/api/0/relays/register/challenge/",
            posted(post(relays::pass_on)),
        )
        .route(
            "/api/0/relays/register/response/",
            posted(post(relays::pass_on)),
        )
}

fn health_routes() -> Routes {
    Router::new()
        .route("/api/relay/healthcheck/live/", any(health::live))
        .route("/api/relay/healthcheck/ready/", any(health::ready))
        .route("/api/relay/autoscaling/", get(health::autoscaling))
}

/// The tunnel's paths can change while Baton runs, so they are no routes of their own.
async fn unknown_path(request: IngestRequest) -> ApiResult {
    let path = request.head.uri.path();
    if path
        .strip_prefix("/api/")
        .is_some_and(|rest| !rest.is_empty())
    {
        return forward::forward(request).await;
    }
    if request
        .config
        .tunnel
        .paths
        .iter()
        .any(|tunnel| layers::segments(tunnel).eq(layers::segments(path)))
    {
        return Ok(layers::allow_any_origin(envelopes::tunnel(request).await));
    }
    otlp::explain_misdirected(&request).ok_or_else(ApiError::not_found)
}

/// This takes the request, so that its body is drained.
async fn not_found(_: IngestRequest) -> ApiError {
    ApiError::not_found()
}

async fn method_not_allowed(_: IngestRequest) -> ApiError {
    ApiError::method_not_allowed()
}
