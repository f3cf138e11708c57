//! The listener's certificate, read again when its files change.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use parking_lot::Mutex;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::{ClientHello, ResolvesServerCert};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{ServerConfig, crypto};

use crate::config::Setup;
use crate::log_limit::log_rate_limited;

/// A handshake reads the files again if this long has passed since the last reading.
const RELOAD_AFTER: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Certificate {
    paths: [PathBuf; 2],
    current: Mutex<(Arc<CertifiedKey>, Instant)>,
}

fn read([cert, key]: &[PathBuf; 2]) -> anyhow::Result<Arc<CertifiedKey>> {
    let chain = CertificateDer::pem_file_iter(cert)
        .and_then(Iterator::collect)
        .with_context(|| format!("tls.cert: {}", cert.display()))?;
    let key =
        PrivateKeyDer::from_pem_file(key).with_context(|| format!("tls.key: {}", key.display()))?;
    Ok(Arc::new(
        CertifiedKey::from_der(chain, key, &crypto::aws_lc_rs::default_provider())
            .context("tls.cert and tls.key do not belong together")?,
    ))
}

impl Certificate {
    /// `None` unless `tls` is configured.
    pub fn acceptor(setup: &Setup) -> anyhow::Result<Option<TlsAcceptor>> {
        let (Some(cert), Some(key)) = (&setup.config.tls.cert, &setup.config.tls.key) else {
            return Ok(None);
        };
        let paths = [setup.resolve(cert), setup.resolve(key)];
        let certificate = Self {
            current: Mutex::new((read(&paths)?, Instant::now())),
            paths,
        };
        let mut config =
            ServerConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()))
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_cert_resolver(Arc::new(certificate));
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Some(Arc::new(config).into()))
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let (key, read_at) = &mut *self.current.lock();
        if read_at.elapsed() > RELOAD_AFTER {
            *read_at = Instant::now();
            match read(&self.paths) {
                Ok(fresh) => *key = fresh,
                Err(error) => {
                    log_rate_limited!(error, "the last good certificate stays in use: {error:#}")
                }
            }
        }
        Some(key.clone())
    }
}
