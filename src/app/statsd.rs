//! Sends the series of `/metrics` to a StatsD server.

use std::collections::HashMap;
use std::net::{ToSocketAddrs, UdpSocket};
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;

use anyhow::Context;
use cadence::{BufferedUdpMetricSink, BufferedUnixMetricSink, Counted, Gauged, StatsdClient};

use crate::admin::{Admin, SeriesKind};
use crate::ledger::log_rate_limited;

fn connect(target: &str, prefix: &str) -> anyhow::Result<StatsdClient> {
    if let Some(path) = target
        .strip_prefix("unixgram://")
        .or(target.starts_with('/').then_some(target))
    {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        return Ok(StatsdClient::from_sink(
            prefix,
            BufferedUnixMetricSink::from(path, socket),
        ));
    }
    let address = target
        .trim_start_matches("udp://")
        .to_socket_addrs()?
        .next()
        .context("the name has no address")?;
    let socket = UdpSocket::bind(if address.is_ipv4() {
        "0.0.0.0:0"
    } else {
        "[::]:0"
    })?;
    Ok(StatsdClient::from_sink(
        prefix,
        BufferedUdpMetricSink::from(address, socket)?,
    ))
}

/// The task that reports, if `metrics.statsd` is set. It looks the name up anew each time.
pub(super) fn reporter(admin: Arc<Admin>) -> anyhow::Result<Option<impl Future<Output = ()>>> {
    let config = admin.intake.config.metrics.clone();
    let Some(target) = config.statsd.clone().filter(|_| config.periodic_secs.0 > 0) else {
        return Ok(None);
    };
    anyhow::ensure!(
        target.contains([':', '/']),
        "metrics.statsd: expected `host:port` or the path of a socket"
    );
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname")
        .unwrap_or_default()
        .trim()
        .to_owned();
    let common: Vec<_> = config
        .default_tags
        .into_iter()
        .chain(config.hostname_tag.map(|tag| (tag, host)))
        .collect();
    Ok(Some(async move {
        let mut reported = HashMap::new();
        loop {
            tokio::time::sleep(config.periodic_secs.get()).await;
            let target = target.clone();
            let prefix = config.prefix.clone();
            let connected = crate::intake::blocking(move || connect(&target, &prefix)).await;
            let Ok(client) =
                connected.inspect_err(|error| log_rate_limited!(warn, "metrics.statsd: {error}"))
            else {
                continue;
            };
            for series in admin
                .series()
                .into_iter()
                .filter(|series| series.kind != SeriesKind::Histogram)
            {
                let labels = series.labels.iter().map(|(name, value)| {
                    (
                        name.to_string(),
                        value.replace(|c: char| c.is_control() || ",|#".contains(c), "_"),
                    )
                });
                let (tags, name): (Vec<_>, _) = (
                    labels.chain(common.clone()).collect(),
                    series.name.trim_start_matches("baton_"),
                );
                if series.kind == SeriesKind::Gauge {
                    tags.iter()
                        .fold(
                            client.gauge_with_tags(name, series.value),
                            |metric, (name, value)| metric.with_tag(name, value),
                        )
                        .send();
                } else if let grown @ 1.. = series.value as i64
                    - reported
                        .insert((name, tags.clone()), series.value as i64)
                        .unwrap_or(0)
                {
                    tags.iter()
                        .fold(
                            client.count_with_tags(name, grown),
                            |metric, (name, value)| metric.with_tag(name, value),
                        )
                        .send();
                }
            }
        }
    }))
}
