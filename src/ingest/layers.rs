//! What happens around the routes: slashes, the headers of every response, and CORS.

use std::task::{Context, Poll};

use axum::response::{IntoResponse, Response};
use futures_util::TryFutureExt;
use futures_util::future::MapOk;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Uri, header};
use tower_layer::Layer;
use tower_service::Service;

const SERVER: &str = concat!("baton/", env!("CARGO_PKG_VERSION"));
const RESOURCE_POLICY: HeaderName = HeaderName::from_static("cross-origin-resource-policy");

const ALLOWED_HEADERS: &str = "x-sentry-auth,x-requested-with,x-forwarded-for,origin,referer,accept,\
    content-type,authentication,authorization,content-encoding,transfer-encoding";
const TRACING_HEADERS: &str = ",sentry-trace,baggage,traceparent,tracestate";
const EXPOSED_HEADERS: &str = "x-sentry-error,x-sentry-rate-limits,retry-after";

/// The URI as the client sent it, if its slashes were changed.
#[derive(Clone)]
pub(super) struct SentUri(pub Uri);

pub(super) struct EdgeLayer;

impl<S> Layer<S> for EdgeLayer {
    type Service = Edge<S>;

    fn layer(&self, inner: S) -> Edge<S> {
        Edge(inner)
    }
}

/// Wraps the whole router, because it must change a path before that is routed. Repeated slashes
/// and a missing last one make no difference to any route.
#[derive(Clone)]
pub(crate) struct Edge<S>(S);

impl<S, B> Service<Request<B>> for Edge<S>
where
    S: Service<Request<B>, Response = Response>,
{
    type Response = Response;
    type Error = S::Error;
    type Future = MapOk<S::Future, fn(Response) -> Response>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        if let Some(normal) = with_normal_slashes(request.uri()) {
            let sent = std::mem::replace(request.uri_mut(), normal);
            request.extensions_mut().insert(SentUri(sent));
        }
        self.0.call(request).map_ok(add_common_headers)
    }
}

pub(super) fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|segment| !segment.is_empty())
}

/// Returns the URI with one slash around each segment, or `None` if it has that form already.
fn with_normal_slashes(uri: &Uri) -> Option<Uri> {
    let path = uri.path();
    if path.ends_with('/') && !path.contains("//") {
        return None;
    }
    let mut target = String::from("/");
    for segment in segments(path) {
        target.extend([segment, "/"]);
    }
    if let Some(query) = uri.query() {
        target.extend(["?", query]);
    }
    target.parse().ok()
}

fn add_common_headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::SERVER, HeaderValue::from_static(SERVER));
    headers.insert(RESOURCE_POLICY, HeaderValue::from_static("cross-origin"));
    response
}

/// Lets pages of any origin read the response.
pub(super) fn allow_any_origin(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(
        header::ACCESS_CONTROL_ALLOW_ORIGIN,
        HeaderValue::from_static("*"),
    );
    headers.insert(
        header::ACCESS_CONTROL_EXPOSE_HEADERS,
        HeaderValue::from_static(EXPOSED_HEADERS),
    );
    response
}

pub(super) async fn preflight(headers: HeaderMap) -> Response {
    let asked = headers.get(header::ACCESS_CONTROL_REQUEST_HEADERS);
    let asked = asked
        .and_then(|names| names.to_str().ok())
        .unwrap_or_default();
    let mut allowed = ALLOWED_HEADERS.to_owned();
    // An app that traces all of its requests adds these to the SDK's too.
    if asked.contains("baggage") || asked.contains("trace") {
        allowed.push_str(TRACING_HEADERS);
    }
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "POST"),
        (header::ACCESS_CONTROL_MAX_AGE, "3600"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, &allowed),
    ];
    (headers, ()).into_response()
}
