//! Sends the series of `/metrics` to a StatsD server.

use std::collections::HashMap;
use std::net::{ToSocketAddrs, UdpSocket};
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;

use anyhow::Context;
use cadence::{
    BufferedUdpMetricSink, BufferedUnixMetricSink, Counted, Gauged, Metric, MetricBuilder,
    StatsdClient,
};

use crate::admin::{Admin, Family, FamilyKind, Labels};
use crate::blocking;
use crate::config::Metrics;
use crate::log_limit::log_rate_limited;

fn connect(target: &str, prefix: &str) -> anyhow::Result<StatsdClient> {
    let path = target.strip_prefix("unixgram://").unwrap_or(target);
    if path != target || path.starts_with('/') {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        return Ok(StatsdClient::from_sink(
            prefix,
            BufferedUnixMetricSink::from(path, socket),
        ));
    }
    let mut addresses = target.trim_start_matches("udp://").to_socket_addrs()?;
    let address = addresses.next().context("the name has no address")?;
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

pub(super) struct StatsdReporter {
    admin: Arc<Admin>,
    config: Metrics,
    target: String,
    common_tags: Vec<(String, String)>,
    /// The value of each counter when it was last reported.
    reported: HashMap<(&'static str, Labels), i64>,
}

impl StatsdReporter {
    /// Returns `None` unless `metrics.statsd` is set.
    pub fn new(admin: Arc<Admin>) -> anyhow::Result<Option<Self>> {
        let config = admin.config.get().metrics.clone();
        let Some(target) = config.statsd.clone() else {
            return Ok(None);
        };
        if config.periodic_secs.0 == 0 {
            return Ok(None);
        }
        anyhow::ensure!(
            target.contains([':', '/']),
            "metrics.statsd: expected `host:port` or the path of a socket"
        );

        let mut common_tags = Vec::from_iter(config.default_tags.clone());
        if let Some(tag) = &config.hostname_tag {
            let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
            common_tags.push((tag.clone(), host.trim().to_owned()));
        }
        Ok(Some(Self {
            admin,
            config,
            target,
            common_tags,
            reported: HashMap::new(),
        }))
    }

    /// Reports at intervals, and looks the server's name up anew each time.
    pub async fn run(mut self) {
        loop {
            tokio::time::sleep(self.config.periodic_secs.get()).await;
            let target = self.target.clone();
            let prefix = self.config.prefix.clone();
            match blocking::spawn(move || connect(&target, &prefix)).await {
                Ok(client) => {
                    for family in self.admin.families() {
                        self.report(&client, family);
                    }
                }
                Err(error) => log_rate_limited!(warn, "metrics.statsd: {error}"),
            }
        }
    }

    fn report(&mut self, client: &StatsdClient, family: Family) {
        let name = family.name.trim_start_matches("baton_");
        for (labels, value) in family.series {
            let plain =
                |text: &str| text.replace(|c: char| c.is_control() || ",|#".contains(c), "_");
            let own = labels
                .iter()
                .map(|(name, text)| (name.to_string(), plain(text)));
            let tags: Vec<_> = own.chain(self.common_tags.iter().cloned()).collect();
            match family.kind {
                FamilyKind::Gauge => send(client.gauge_with_tags(name, value), &tags),
                FamilyKind::Counter => {
                    let before = self
                        .reported
                        .insert((name, labels), value as i64)
                        .unwrap_or(0);
                    if value as i64 > before {
                        send(client.count_with_tags(name, value as i64 - before), &tags);
                    }
                }
            }
        }
    }
}

fn send<'m, T: Metric + From<String>>(
    mut metric: MetricBuilder<'m, '_, T>,
    tags: &'m [(String, String)],
) {
    for (name, text) in tags {
        metric = metric.with_tag(name, text);
    }
    metric.send();
}
