//! Whom Baton trusts as a TLS client, and what it shows of itself.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls_platform_verifier::Verifier;
use tokio_rustls::rustls::client::WantsClientCert;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, ClientConfig, ConfigBuilder, RootCertStore, crypto};
use url::Url;

use crate::config::Setup;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsSetupError {
    #[error("http.{key}: {}: {error}", path.display())]
    Read {
        key: &'static str,
        path: PathBuf,
        error: std::io::Error,
    },
    #[error("http.{key}: it holds no PEM certificate")]
    NoCertificate { key: &'static str },
    #[error("http.client_cert: expected a PEM certificate and its private key")]
    NoIdentity,
    #[error("cannot set up TLS: {0}; install `ca-certificates`, or set `http.ca_cert`")]
    NoAuthorities(rustls::Error),
    #[error("cannot set up TLS: {0}")]
    Provider(rustls::Error),
}

type Trusting = ConfigBuilder<ClientConfig, WantsClientCert>;

/// Begins a config that trusts the system's authorities and `http.ca_cert`.
pub(super) fn trusting(setup: &Setup, server: &Url) -> Result<Trusting, TlsSetupError> {
    let own_roots = match &setup.config.http.ca_cert {
        Some(path) => read_certificates(setup, "ca_cert", path)?,
        None => Vec::new(),
    };
    let provider = Arc::new(crypto::aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(TlsSetupError::Provider)?;
    match Verifier::new_with_extra_roots(own_roots, provider) {
        Ok(verifier) => Ok(builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))),
        // A small image may have no authorities at all, and plain HTTP needs none.
        Err(_) if server.scheme() == "http" => {
            Ok(builder.with_root_certificates(RootCertStore::empty()))
        }
        Err(error) => Err(TlsSetupError::NoAuthorities(error)),
    }
}

/// Completes a config with `http.client_cert`, if that is set.
pub(super) fn with_identity(
    builder: Trusting,
    setup: &Setup,
) -> Result<ClientConfig, TlsSetupError> {
    let http = &setup.config.http;
    let Some(certificate_path) = &http.client_cert else {
        return Ok(builder.with_no_client_auth());
    };
    let chain = read_certificates(setup, "client_cert", certificate_path)?;
    let key_pem = match &http.client_key {
        Some(path) => read(setup, "client_key", path)?,
        None => read(setup, "client_cert", certificate_path)?,
    };
    let key = PrivateKeyDer::from_pem_slice(&key_pem).map_err(|_| TlsSetupError::NoIdentity)?;
    builder
        .with_client_auth_cert(chain, key)
        .map_err(|_| TlsSetupError::NoIdentity)
}

fn read(setup: &Setup, key: &'static str, path: &Path) -> Result<Vec<u8>, TlsSetupError> {
    std::fs::read(setup.resolve(path)).map_err(|error| TlsSetupError::Read {
        key,
        path: path.to_owned(),
        error,
    })
}

fn read_certificates(
    setup: &Setup,
    key: &'static str,
    path: &Path,
) -> Result<Vec<CertificateDer<'static>>, TlsSetupError> {
    let pem = read(setup, key, path)?;
    match CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(TlsSetupError::NoCertificate { key }),
    }
}
