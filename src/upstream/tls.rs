//! Whom Baton trusts as a client, and what it shows of itself.

use std::path::Path;
use std::sync::Arc;

use rustls_platform_verifier::Verifier;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};
use url::Url;

use crate::config::{Http, Setup};

/// Trusts the system's authorities and `http.ca_cert`. Only the upstream is shown `http.client_cert`.
pub(super) fn client_config(
    setup: &Setup,
    server: &Url,
    is_upstream: bool,
) -> Result<ClientConfig, String> {
    let Http {
        ca_cert,
        client_cert,
        client_key,
        ..
    } = &setup.config.http;
    let read = |key: &str, path: &Path| {
        std::fs::read(setup.resolve(path))
            .map_err(|error| format!("http.{key}: {}: {error}", path.display()))
    };
    let certificates = |key: &str, path: &Path| {
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(key, path)?).collect();
        chain
            .ok()
            .filter(|chain| !chain.is_empty())
            .ok_or(format!("http.{key}: it holds no PEM certificate"))
    };

    let own_roots = ca_cert
        .as_ref()
        .map(|path| certificates("ca_cert", path))
        .transpose()?;
    let provider = Arc::new(crypto::aws_lc_rs::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| format!("cannot set up TLS: {error}"))?;
    let builder = match Verifier::new_with_extra_roots(own_roots.unwrap_or_default(), provider) {
        Ok(verifier) => builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier)),
        // A small image may have no authorities at all, and plain HTTP needs none.
        Err(_) if server.scheme() == "http" => {
            builder.with_root_certificates(RootCertStore::empty())
        }
        Err(error) => {
            return Err(format!(
                "cannot set up TLS: {error}; install `ca-certificates`, or set `http.ca_cert`"
            ));
        }
    };

    let Some(path) = client_cert.as_ref().filter(|_| is_upstream) else {
        return Ok(builder.with_no_client_auth());
    };
    let pem = client_key.as_ref().map_or_else(
        || read("client_cert", path),
        |path| read("client_key", path),
    )?;
    let chain = certificates("client_cert", path)?;
    let key = PrivateKeyDer::from_pem_slice(&pem).ok();
    key.and_then(|key| builder.with_client_auth_cert(chain, key).ok())
        .ok_or("http.client_cert: expected a PEM certificate and its private key".to_owned())
}
