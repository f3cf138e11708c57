//! Checks of the config as a whole, for keys that are each valid but do not work together.

use std::collections::HashSet;

use super::layers::KeyError;
use super::{Config, Mirror, Role};
use crate::protocol::Category;
use crate::spelling::suggestion;

/// Returns the first error that any check finds.
pub(super) fn check(config: &Config) -> Result<(), KeyError> {
    if config.processing.enabled {
        let problem = "Baton is an edge relay, and cannot write to Sentry's own Kafka topics; \
                       keep Sentry Relay for that hop";
        return Err(KeyError::at("processing.enabled", problem));
    }
    check_not_self(config, &config.relay.upstream.0, "relay.upstream")?;
    check_tls(config)?;
    check_admin(config)?;
    check_queue(config)?;
    check_tunnel(config)?;
    let mut names = HashSet::from(["upstream", "baton"]);
    for (index, destination) in config.destinations.iter().enumerate() {
        let key = format!("destinations.{index}");
        check_name(&destination.name, &key, &mut names)?;
        check_destination(destination, &key)?;
        if let Some(dsn) = &destination.dsn {
            check_not_self(config, &dsn.server, &format!("{key}.dsn"))?;
        }
    }
    Ok(())
}

/// Refuses a server that is Baton's own listener, since each envelope would go round for ever.
fn check_not_self(config: &Config, server: &url::Url, key: &str) -> Result<(), KeyError> {
    let own = config.relay.host;
    let is_own_host = |host: std::net::IpAddr| {
        host == own
            || (host.is_unspecified() && own.is_loopback())
            || (own.is_unspecified() && host.is_loopback())
    };
    let is_own = match server.host() {
        Some(url::Host::Ipv4(host)) => is_own_host(host.into()),
        Some(url::Host::Ipv6(host)) => is_own_host(host.into()),
        Some(url::Host::Domain(name)) => {
            name == "localhost" && (own.is_loopback() || own.is_unspecified())
        }
        None => false,
    };
    if is_own && server.port_or_known_default() == Some(config.relay.port) {
        return Err(KeyError::at(
            key,
            format!("{server} is Baton's own listener, so data would loop; name the backend"),
        ));
    }
    Ok(())
}

fn check_tls(config: &Config) -> Result<(), KeyError> {
    if config.tls.cert.is_some() != config.tls.key.is_some() {
        return Err(KeyError::at("tls", "set both `cert` and `key`, or neither"));
    }
    if config.http.client_key.is_some() && config.http.client_cert.is_none() {
        return Err(KeyError::at(
            "http.client_key",
            "it needs `http.client_cert`",
        ));
    }
    Ok(())
}

fn check_admin(config: &Config) -> Result<(), KeyError> {
    let admin = &config.admin;
    let is_exposed = admin
        .listen
        .is_some_and(|address| !address.ip().is_loopback());
    if is_exposed && admin.token.is_none() {
        let problem = "an address other than loopback needs `admin.token`";
        return Err(KeyError::at("admin.listen", problem));
    }
    if let Some(token) = &admin.token
        && token.0.trim().is_empty()
    {
        return Err(KeyError::at("admin.token", "it is empty"));
    }
    Ok(())
}

fn check_queue(config: &Config) -> Result<(), KeyError> {
    let has_kafka = config.queue.kafka.brokers.is_some();
    if has_kafka && !cfg!(feature = "kafka") {
        let problem = "this Baton was built without Kafka; build it with `--features kafka`";
        return Err(KeyError::at("queue.kafka", problem));
    }
    if !has_kafka && config.queue.role != Role::Both {
        return Err(KeyError::at(
            "queue.role",
            "roles need `queue.kafka.brokers`",
        ));
    }
    Ok(())
}

fn check_tunnel(config: &Config) -> Result<(), KeyError> {
    let tunnel = &config.tunnel;
    for path in &tunnel.paths {
        let is_plain = path.starts_with('/') && !path.contains(['{', '}', '*', ':', '?']);
        if !is_plain || path.starts_with("/api/") {
            let problem = "each must be a plain path like `/t`, outside `/api/`";
            return Err(KeyError::at("tunnel.paths", problem));
        }
    }
    if !tunnel.paths.is_empty() && tunnel.allow.is_empty() {
        let problem = "list the DSN keys that may use it in `allow`";
        return Err(KeyError::at("tunnel", problem));
    }
    Ok(())
}

/// Checks the name of the destination at `key`, and adds it to `taken`.
fn check_name<'a>(name: &'a str, key: &str, taken: &mut HashSet<&'a str>) -> Result<(), KeyError> {
    let key = format!("{key}.name");
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    if !(1..=40).contains(&name.len()) || !name.bytes().all(is_allowed) {
        let problem = "give it a name of up to 40 letters, digits, `_` and `-`";
        return Err(KeyError::at(&key, problem));
    }
    if !taken.insert(name) {
        return Err(KeyError::at(&key, "this name is taken"));
    }
    Ok(())
}

fn check_destination(destination: &Mirror, key: &str) -> Result<(), KeyError> {
    if destination.targets().count() != 1 {
        return Err(KeyError::at(
            key,
            "set exactly one target, such as `dsn` or `file`",
        ));
    }
    if let Some(condition) = &destination.condition {
        let problems = condition.faults().join(", ");
        if !problems.is_empty() {
            return Err(KeyError::at(&format!("{key}.condition"), problems));
        }
    }
    for name in destination.categories.iter().flatten() {
        if Category::from_name(name).is_none() {
            let hint = suggestion(name, Category::ALL.iter().map(|category| category.name()));
            let problem = format!("there is no category `{name}`{hint}");
            return Err(KeyError::at(&format!("{key}.categories"), problem));
        }
    }
    Ok(())
}
