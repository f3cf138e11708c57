//! Opens the listeners for SDKs, for probes and for operators.

use std::net::SocketAddr;

use anyhow::Context;

use super::Certificate;
use super::parts::Parts;
use super::server::Server;
use super::stages::Stage;
use crate::config::{Role, Setup, reachable};
use crate::ingest::Audience;

/// Where a running Baton listens.
pub(super) struct Addresses {
    pub ingest: SocketAddr,
    pub admin: Option<SocketAddr>,
}

pub(super) fn listen(setup: &Setup, parts: &Parts, stage: &mut Stage) -> anyhow::Result<Addresses> {
    let config = &setup.config;
    let mut serve = |server: Server, audience| {
        stage
            .tasks
            .spawn(server.serve(parts.ingest.clone().service(audience), stage.stop.clone()));
    };

    let main = Server::bind(
        setup.address(),
        &config.limits,
        Certificate::acceptor(setup)?,
    )
    .context("`relay.host` and `relay.port`")?;
    let ingest = main.address()?;
    let audience = match (config.queue.role, setup.internal_address()) {
        (Role::Deliver, _) => Audience::Operators,
        (_, Some(_)) => Audience::Clients,
        (_, None) => Audience::Everyone,
    };
    if let Some(address) = setup.internal_address() {
        let internal =
            Server::bind(address, &config.limits, None).context("`relay.internal_port`")?;
        serve(internal, Audience::Operators);
    }
    let admin_server = bind_admin(setup)?;
    serve(main, audience);

    let admin = admin_server.as_ref().map(Server::address).transpose()?;
    if let Some(server) = admin_server {
        // A watcher's stream never ends, so this listener is not waited for.
        tokio::spawn(server.serve(parts.admin.clone().router(), stage.stop.clone()));
    }
    Ok(Addresses { ingest, admin })
}

/// A listener that nobody asked for is left out if its port is taken.
fn bind_admin(setup: &Setup) -> anyhow::Result<Option<Server>> {
    let Some(address) = setup.config.admin.listen else {
        return Ok(None);
    };
    match Server::bind(address, &setup.config.limits, None) {
        Err(error) if setup.is_admin_optional => {
            tracing::warn!("going on without the admin page: {error}");
            Ok(None)
        }
        bound => bound.map(Some).context("`admin.listen`"),
    }
}

/// Tells someone who has started Baton without any config what to try.
pub(super) fn greet(addresses: &Addresses, file: &str) {
    let address = reachable(addresses.ingest);
    let key = crate::protocol::random_uuid().simple();
    let event = r#"{"message":"hello","extra":{"password":"hunter2"}}"#;
    println!(
        "Baton is running without a config. It scrubs personal data and writes what it keeps to {file}\n"
    );
    println!("  DSN    http://{key}@{address}/1");
    if let Some(page) = addresses.admin {
        println!("  Admin  http://{page}/");
    }
    println!("\nTry it:\n");
    println!("  curl 'http://{address}/api/1/store/?sentry_key={key}' -d '{event}'");
    println!("\nTo forward to a backend instead: baton run --upstream https://sentry.example.com/");
}
