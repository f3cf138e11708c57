//! The system's resolver, with an error type by which a failed lookup can be recognised.

use reqwest::dns::{Addrs, Name, Resolve, Resolving};

#[derive(Debug, thiserror::Error)]
#[error("cannot resolve the host name")]
pub(super) struct ResolveError(#[source] std::io::Error);

pub(super) struct Resolver;

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        // The client replaces port 0 with that of the URL.
        let host_and_port = (name.as_str().to_owned(), 0);
        Box::pin(async move {
            let addresses = tokio::net::lookup_host(host_and_port).await;
            Ok(Box::new(addresses.map_err(ResolveError)?) as Addrs)
        })
    }
}
