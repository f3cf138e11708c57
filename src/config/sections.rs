//! The keys of `config.yml`, with their defaults. `docs/configuration.md` explains each.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use serde::{Deserialize, Serialize, Serializer};
use url::Url;
use uuid::Uuid;

use super::units::{Millis, Seconds, Size};
use crate::protocol::ProjectKey;
use crate::protocol::auth::Dsn;
use crate::protocol::encoding::Encoding;
use crate::protocol::signature::PublicKey;
use crate::rules::Condition;

/// Declares sections whose keys are all optional. A key without `= value` has its type's default.
macro_rules! sections {
    ($($name:ident { $($(#[$attribute:meta])* $key:ident: $type:ty $(= $default:expr)?,)* })*) => {$(
        #[derive(Debug, Clone, Serialize, Deserialize, schemars::JsonSchema)]
        #[serde(default)]
        pub(crate) struct $name { $($(#[$attribute])* pub $key: $type,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: sections!(@default $($default)?),)* }
            }
        }
    )*};
    (@default) => { Default::default() };
    (@default $default:expr) => { $default };
}

sections! {
    Config {
        relay: Relay,
        tls: Tls,
        http: Http,
        cache: Cache,
        queue: Queue,
        spool: Spool,
        limits: Limits,
        auth: Auth,
        routing: Routing,
        outcomes: Outcomes,
        aggregator: Aggregator,
        health: Health,
        logging: Logging,
        metrics: Metrics,
        processing: Processing,
        admin: Admin,
        destinations: Vec<Mirror>,
        tunnel: Tunnel,
        redis: Redis,
    }
    Relay {
        mode: Mode = Mode::Managed,
        upstream: UpstreamUrl = UpstreamUrl::sentry(),
        host: IpAddr = default_host(),
        port: u16 = 3000,
        internal_host: Option<IpAddr>,
        internal_port: Option<u16>,
        override_project_ids: bool,
        upstream_sampling: bool = true,
        key_map: BTreeMap<ProjectKey, Dsn>,
        advertised_upstream: Option<UpstreamUrl>,
        trusted_proxies: Option<Vec<Network>>,
    }
    Tls {
        cert: Option<PathBuf>,
        key: Option<PathBuf>,
    }
    Http {
        timeout: Seconds = Seconds(5),
        connection_timeout: Seconds = Seconds(3),
        max_retry_interval: Seconds = Seconds(60),
        retry_delay: Seconds = Seconds(1),
        auth_interval: Option<Seconds> = Some(Seconds(600)),
        host_header: Option<String>,
        encoding: Encoding = Encoding::Zstd,
        forward: bool = true,
        forward_unread: Vec<String>,
        global_metrics: bool,
        on_rate_limit: OnRateLimit = OnRateLimit::Drop,
        ca_cert: Option<PathBuf>,
        client_cert: Option<PathBuf>,
        client_key: Option<PathBuf>,
    }
    Cache {
        project_expiry: Seconds = Seconds(300),
        project_grace_period: Seconds = Seconds(120),
        project_refresh_interval: Option<Seconds>,
        project_request_full_config: bool,
        relay_expiry: Seconds = Seconds(3600),
        miss_expiry: Seconds = Seconds(60),
        batch_interval: Millis = Millis(100),
        batch_size: usize = 500,
        global_config_fetch_interval: Seconds = Seconds(10),
        file_interval: Seconds = Seconds(1),
    }
    Queue {
        path: Option<PathBuf>,
        storage: Storage = Storage::Disk,
        sync: SyncPolicy = SyncPolicy::Always,
        sync_interval_ms: Millis = Millis(1000),
        role: Role = Role::Both,
        kafka: Kafka,
    }
    Kafka {
        brokers: Option<String>,
        topic: String = "baton".into(),
        partitions: u16 = 12,
        properties: BTreeMap<String, Secret>,
    }
    Spool {
        envelopes: SpoolEnvelopes,
    }
    SpoolEnvelopes {
        path: Option<PathBuf>,
        max_disk_size: Size = Size::mib(500),
        max_envelope_delay_secs: Seconds = Seconds(86_400),
    }
    Limits {
        max_envelope_size: Size = Size::mib(200),
        max_attachment_size: Size = Size::mib(200),
        max_attachments_size: Size = Size::mib(200),
        max_event_size: Size = Size::mib(1),
        max_log_size: Size = Size::mib(2),
        max_trace_metric_size: Size = Size::mib(1),
        max_statsd_size: Size = Size::mib(1),
        max_metric_buckets_size: Size = Size::mib(1),
        max_span_size: Size = Size::mib(10),
        max_replay_compressed_size: Size = Size::mib(10),
        #[serde(alias = "max_replay_size")]
        max_replay_uncompressed_size: Size = Size::mib(100),
        max_container_size: Size = Size::mib(12),
        max_profile_size: Size = Size::mib(50),
        max_check_in_size: Size = Size::kib(100),
        max_client_reports_size: Size = Size::kib(4),
        max_session_count: usize = 100,
        max_upload_size: Size = Size::mib(1024),
        max_api_payload_size: Size = Size::mib(20),
        max_api_file_upload_size: Size = Size::mib(40),
        max_api_chunk_upload_size: Size = Size::mib(100),
        max_inflight_size: Size = Size::mib(512),
        max_lag_ms: Millis = Millis(1000),
        max_concurrent_requests: usize = 100,
        max_concurrent_queries: usize = 5,
        max_thread_count: Option<usize>,
        max_connections: usize = 20_000,
        tcp_listen_backlog: u32 = 1024,
        query_timeout: Seconds = Seconds(30),
        shutdown_timeout: Seconds = Seconds(10),
        idle_timeout: Seconds = Seconds(620),
        read_timeout: Seconds = Seconds(30),
    }
    Auth {
        ready: Readiness = Readiness::Authenticated,
        #[schemars(with = "BTreeMap<String, KnownRelay>")]
        static_relays: BTreeMap<Uuid, KnownRelay>,
        signature_max_age: Seconds = Seconds(300),
    }
    Routing {
        accept_unknown_items: bool = true,
    }
    Outcomes {
        emit_outcomes: EmitOutcomes = EmitOutcomes::AsClientReports,
        batch_size: usize = 1000,
        batch_interval: Millis = Millis(500),
        source: Option<String>,
        aggregator: OutcomeAggregator,
    }
    OutcomeAggregator {
        bucket_interval: Seconds = Seconds(60),
        flush_interval: Seconds = Seconds(120),
    }
    Aggregator {
        bucket_interval: Seconds = Seconds(10),
        initial_delay: Seconds = Seconds(30),
        max_secs_in_past: Seconds = Seconds(432_000),
        max_secs_in_future: Seconds = Seconds(60),
        max_name_length: usize = 200,
        max_tag_key_length: usize = 200,
        max_tag_value_length: usize = 200,
        max_total_bucket_bytes: Size = Size::mib(8),
        max_flush_bytes: Size = Size(5_000_000),
        flush_partitions: Option<u32>,
    }
    Health {
        max_memory_percent: f64 = 0.95,
        max_memory_bytes: Option<Size>,
        refresh_interval_ms: Millis = Millis(3000),
    }
    Logging {
        level: LogLevel = LogLevel::Info,
        format: LogFormat = LogFormat::Auto,
    }
    Metrics {
        statsd: Option<String>,
        prefix: String = "sentry.relay".into(),
        default_tags: BTreeMap<String, String>,
        hostname_tag: Option<String>,
        periodic_secs: Seconds = Seconds(5),
    }
    Processing {
        enabled: bool,
        max_secs_in_future: Seconds = Seconds(60),
        max_session_secs_in_past: Seconds = Seconds(432_000),
    }
    Admin {
        listen: Option<SocketAddr>,
        token: Option<Secret>,
    }
    Mirror {
        name: String,
        dsn: Option<Dsn>,
        file: Option<PathBuf>,
        max_file_size: Size = Size::mib(100),
        #[schemars(with = "Option<serde_json::Map<String, serde_json::Value>>")]
        condition: Option<Condition>,
        projects: Option<Vec<u64>>,
        categories: Option<Vec<String>>,
    }
    Tunnel {
        paths: Vec<String>,
        allow: Vec<ProjectKey>,
    }
    Redis {
        url: Option<Secret>,
        timeout_ms: Millis = Millis(100),
    }
}

macro_rules! choices {
    ($($name:ident { $($(#[$attribute:meta])* $choice:ident),* })*) => {$(
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
        #[serde(rename_all = "snake_case")]
        pub(crate) enum $name { $($(#[$attribute])* $choice),* }
    )*};
}

choices! {
    Mode { Managed, Static, Proxy }
    OnRateLimit { Drop, Hold }
    Storage { Disk, Memory }
    SyncPolicy { Always, Interval, Off }
    Role { Ingest, Deliver, Both }
    Readiness { Authenticated, Always }
    EmitOutcomes { True, False, AsClientReports }
    LogLevel { Off, Error, #[serde(alias = "warning")] Warn, Info, Debug, Trace }
    LogFormat { Auto, Pretty, Simplified, Json }
}

impl Limits {
    /// Returns the memory that one request may need. One that needs more than `max_inflight_size`
    /// runs alone.
    pub fn max_request_memory(&self) -> usize {
        2 * self.max_inflight_size.0
    }

    /// Returns how large a replay's recording may be once inflated. Rewriting it takes a few times
    /// that, which must fit into the memory of one request.
    pub fn max_recording_size(&self) -> usize {
        self.max_replay_uncompressed_size
            .0
            .min(self.max_inflight_size.0 / 2)
    }
}

/// Where a mirror's data goes.
#[derive(Debug, Clone, Copy)]
pub(crate) enum MirrorTarget<'a> {
    Dsn(&'a Dsn),
    File(&'a Path),
}

impl Mirror {
    /// Returns each target that is set. A valid config has exactly one.
    pub fn targets(&self) -> impl Iterator<Item = MirrorTarget<'_>> {
        // Naming every key makes the compiler ask whether a new one is a target.
        let Self {
            dsn,
            file,
            name: _,
            max_file_size: _,
            condition: _,
            projects: _,
            categories: _,
        } = self;
        [
            dsn.as_ref().map(MirrorTarget::Dsn),
            file.as_deref().map(MirrorTarget::File),
        ]
        .into_iter()
        .flatten()
    }

    pub fn target(&self) -> MirrorTarget<'_> {
        self.targets()
            .next()
            .unwrap_or(MirrorTarget::File(Path::new("")))
    }
}

/// Returns loopback, except in a container, whose ports are only of use from outside.
fn default_host() -> IpAddr {
    let in_docker = || {
        std::fs::read_to_string("/proc/self/cgroup").is_ok_and(|groups| groups.contains("/docker"))
    };
    let has_marker = ["/.dockerenv", "/run/.containerenv"]
        .iter()
        .any(|marker| Path::new(marker).exists());
    if has_marker || in_docker() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv4Addr::LOCALHOST.into()
    }
}

/// A downstream relay, as `auth.static_relays` and the upstream describe it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct KnownRelay {
    #[serde(alias = "publicKey")]
    pub public_key: PublicKey,
    #[serde(default)]
    pub internal: bool,
}

/// A server's URL, ending in the slash before `api/`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct UpstreamUrl(pub Url);

impl UpstreamUrl {
    fn sentry() -> Self {
        let url = Url::parse("https://sentry.io/").expect("the default upstream is a URL");
        Self(url)
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ParseUpstreamError {
    #[error("expected an http or https URL without a query, like https://sentry.example.com/")]
    NotHttp,
    #[error("its path is malformed")]
    Path,
}

impl TryFrom<String> for UpstreamUrl {
    type Error = ParseUpstreamError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let url = Url::parse(text.trim()).map_err(|_| ParseUpstreamError::NotHttp)?;
        if !matches!(url.scheme(), "http" | "https") || url.query().is_some() {
            return Err(ParseUpstreamError::NotHttp);
        }
        if let Ok(dsn) = text.parse::<Dsn>() {
            return Ok(Self(dsn.server));
        }
        let origin = url.origin().ascii_serialization();
        let path = url.path().trim_end_matches('/');
        let plain = Url::parse(&format!("{origin}{path}/"));
        plain.map(Self).map_err(|_| ParseUpstreamError::Path)
    }
}

impl From<UpstreamUrl> for String {
    fn from(upstream: UpstreamUrl) -> Self {
        upstream.0.into()
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Network(pub IpNet);

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is no address or network")]
pub(crate) struct ParseNetworkError(String);

impl TryFrom<String> for Network {
    type Error = ParseNetworkError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let network = crate::rules::builtin::parse_network(&text);
        network.map(Self).ok_or(ParseNetworkError(text))
    }
}

/// A value that is never printed.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(transparent)]
pub(crate) struct Secret(pub String);

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("(hidden)")
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{self:?}"))
    }
}
