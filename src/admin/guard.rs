//! Keeps other sites and strangers out.

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{HeaderValue, StatusCode, header};
use sha1::{Digest, Sha1};

use super::{Shared, refuse};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

/// A name that a stranger's DNS can point here is never `localhost`, and never an address.
fn is_own_host(host: &str) -> bool {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| !port.contains(']'))
        .map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name
            .trim_matches(['[', ']'])
            .parse::<std::net::IpAddr>()
            .is_ok()
}

/// The token as a bearer's, or as the password of any user, which is how a browser asks for it.
fn presents(authorization: &str, token: &str) -> bool {
    let password = || {
        String::from_utf8(
            BASE64_STANDARD
                .decode(authorization.strip_prefix("Basic ")?)
                .ok()?,
        )
        .ok()?
        .split_once(':')
        .map(|pair| pair.1.to_owned())
    };
    // Comparing digests tells a guesser nothing by the time that it takes.
    authorization
        .strip_prefix("Bearer ")
        .map(String::from)
        .or_else(password)
        .is_some_and(|given| Sha1::digest(given) == Sha1::digest(token))
}

pub(super) async fn check(State(admin): Shared, request: Request, next: Next) -> Response {
    let headers = request.headers();
    let uri = request.uri();
    let text = |name| {
        headers
            .get(name)
            .map(|value: &HeaderValue| value.to_str().unwrap_or_default())
    };
    let host = text(header::HOST)
        .or(uri.authority().map(|authority| authority.as_str()))
        .unwrap_or_default();
    let is_foreign_origin = text(header::ORIGIN)
        .is_some_and(|origin| origin.split_once("://").is_none_or(|(_, own)| own != host));
    let config = admin.config.get();
    let mut response = match &config.admin.token {
        _ if is_foreign_origin => refuse(
            StatusCode::FORBIDDEN,
            "requests from other sites are refused",
        ),
        None if !is_own_host(host) => refuse(
            StatusCode::FORBIDDEN,
            "use `localhost` or an address, or set `admin.token` to use a host name",
        ),
        Some(token)
            if !text(header::AUTHORIZATION).is_some_and(|given| presents(given, &token.0)) =>
        {
            let mut response = refuse(
                StatusCode::UNAUTHORIZED,
                "give `admin.token` as a bearer token, or as the password",
            );
            response.headers_mut().insert(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static("Basic realm=\"Baton\""),
            );
            response
        }
        _ => next.run(request).await,
    };
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}
