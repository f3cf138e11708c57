//! A project's config, compiled.

use std::collections::HashSet;
use std::sync::Arc;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::intern::Interner;
use crate::protocol::signature::PublicKey;
use crate::protocol::{Category, ProjectKey};
use crate::rules::SamplingConfig;
use crate::rules::builtin::FilterSettings;
use crate::rules::extraction::{ConditionalTag, Extraction};
use crate::rules::limits::{Quota, Scoping};
use crate::rules::origin::Origin;
use crate::rules::subjects::Derivations;
use crate::rules::transaction_name::NameRule;
use crate::scrub::{ScrubConfig, Scrubber};

/// The sections of `config` that a relay which is not internal may see.
const SHARED_SECTIONS: &str = "allowedDomains trustedRelays piiConfig datascrubbingSettings filterSettings features
    sampling dynamicSampling sessionMetrics metricExtraction metricConditionalTagging txNameRules txNameReady
    spanDescriptionRules measurements breakdownsV2 performanceScore trimming";
const SHARED_KEYS: [&str; 8] = [
    "disabled",
    "projectId",
    "organizationId",
    "slug",
    "rev",
    "lastChange",
    "publicKeys",
    "config",
];

macro_rules! features {
    ($($variant:ident = $name:literal,)*) => {
        /// A switch in a project's `features` that Baton obeys.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Feature { $($variant,)* }

        impl Feature {
            pub fn from_name(name: &str) -> Option<Self> {
                match name { $($name => Some(Self::$variant),)* _ => None }
            }

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

features! {
    Replays = "organizations:session-replay",
    ReplayScrubbing = "organizations:session-replay-recording-scrubbing",
    ReplayVideoDisabled = "organizations:session-replay-video-disabled",
    Profiling = "organizations:profiling",
    ContinuousProfiling = "organizations:continuous-profiling",
    Logs = "organizations:ourlogs-ingestion",
    TraceMetrics = "organizations:tracemetrics-ingestion",
    CustomMetrics = "organizations:custom-metrics",
    ViewHierarchyScrubbing = "organizations:view-hierarchy-scrubbing",
    OtlpTraces = "organizations:relay-otlp-traces-endpoint",
    OtlpLogs = "organizations:relay-otel-logs-endpoint",
    TraceAttachments = "projects:trace-attachment-processing",
    OlderSpanSampling = "projects:span-v2-experimental-processing",
    SpanAttachments = "projects:span-v2-attachment-processing",
    UnrealExpansion = "organizations:relay-unreal-endpoint-expansion",
    UploadEndpoint = "projects:relay-upload-endpoint",
}

#[derive(Debug)]
pub(crate) struct Project {
    pub is_disabled: bool,
    pub scoping: Scoping,
    pub revision: Option<String>,
    pub keys: Vec<ProjectKey>,
    pub allowed_origins: Vec<Origin>,
    pub trusted_relays: Vec<PublicKey>,
    pub requires_signature: bool,
    features: u32,
    pub quotas: Vec<Quota>,
    pub retention_days: Option<u16>,
    pub downsampled_retention_days: Option<u16>,
    /// Days, for the kinds of data that have a retention of their own.
    retentions: Vec<(Category, u16)>,
    pub grouping_config: Option<Box<RawValue>>,
    pub filters: Arc<FilterSettings>,
    /// `None` if there is none, or none that can be used.
    pub sampling: Option<Arc<SamplingConfig>>,
    /// `None` if it would change nothing.
    pub scrubber: Option<Arc<Scrubber>>,
    pub extraction: Extraction,
    /// The version, if sessions become metrics.
    pub session_metrics: Option<u16>,
    pub name_rules: Vec<NameRule>,
    pub derivations: Arc<Derivations>,
    /// The rules that were skipped, in words.
    pub faults: Vec<String>,
    /// The config as it came, compressed: it is only needed for downstream relays.
    source: Box<[u8]>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Wire {
    #[serde(default)]
    disabled: bool,
    project_id: Option<u64>,
    organization_id: Option<u64>,
    rev: Option<String>,
    #[serde(default)]
    public_keys: Vec<WireKey>,
    #[serde(default)]
    config: WireConfig,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct WireKey {
    public_key: ProjectKey,
    numeric_id: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct WireConfig {
    allowed_domains: Option<Vec<Origin>>,
    trusted_relays: Vec<String>,
    trusted_relay_settings: Value,
    features: Vec<String>,
    quotas: Vec<Quota>,
    event_retention: Option<u16>,
    downsampled_event_retention: Option<u16>,
    retentions: Value,
    grouping_config: Option<Box<RawValue>>,
    session_metrics: Value,
    tx_name_rules: Vec<NameRule>,
    metric_conditional_tagging: Vec<ConditionalTag>,
    filter_settings: Option<Box<RawValue>>,
    #[serde(alias = "dynamicSampling")]
    sampling: Option<Box<RawValue>>,
    metric_extraction: Option<Box<RawValue>>,
    pii_config: Option<Box<RawValue>>,
    datascrubbing_settings: Option<Box<RawValue>>,
    breakdowns_v2: Option<Box<RawValue>>,
    performance_score: Option<Box<RawValue>>,
}

static FILTERS: Interner<FilterSettings> = Interner::new();
static SAMPLING: Interner<SamplingConfig> = Interner::new();
static SCRUBBERS: Interner<Scrubber> = Interner::new();
static DERIVATIONS: Interner<Derivations> = Interner::new();

fn parse<T: DeserializeOwned>(section: &str, text: &str) -> Result<T, String> {
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text))
        .map_err(|error| format!("{section}: {error}"))
}

/// An object of the sections that are present.
fn joined(sections: [(&str, &Option<Box<RawValue>>); 2]) -> String {
    let members = sections
        .into_iter()
        .filter_map(|(name, text)| Some(format!("\"{name}\":{}", text.as_ref()?)));
    format!("{{{}}}", members.collect::<Vec<_>>().join(","))
}

impl Project {
    /// Fails if filters or scrubbing cannot be read. Broken sampling or extraction costs only itself.
    pub fn compile(source: &str) -> Result<Self, String> {
        let Wire {
            disabled,
            project_id,
            organization_id,
            rev,
            public_keys,
            config,
        } = parse("project config", source)?;
        let text = config
            .filter_settings
            .as_ref()
            .map_or("{}", |text| text.get());
        let filters = FILTERS.get(text, || parse("filterSettings", text))?;
        let text = joined([
            ("piiConfig", &config.pii_config),
            ("datascrubbingSettings", &config.datascrubbing_settings),
        ]);
        let scrubber = SCRUBBERS.get(&text, || {
            Scrubber::compile(&parse::<ScrubConfig>("scrubbing", &text)?)
        })?;

        let mut faults = [filters.faults(), scrubber.faults.clone()].concat();
        let sampling = config
            .sampling
            .map(|text| SAMPLING.get(text.get(), || parse("sampling", text.get())));
        let sampling = sampling.and_then(|read| read.map_err(|fault| faults.push(fault)).ok());
        let text = joined([
            ("breakdownsV2", &config.breakdowns_v2),
            ("performanceScore", &config.performance_score),
        ]);
        let derivations = DERIVATIONS
            .get(&text, || parse("derived metrics", &text))
            .map_err(|fault| faults.push(fault));
        let extraction = config
            .metric_extraction
            .map(|text| parse::<Extraction>("metricExtraction", text.get()));
        let mut extraction = extraction
            .and_then(|read| read.map_err(|fault| faults.push(fault)).ok())
            .unwrap_or_default();
        if !extraction.conditional_tags_extended {
            extraction.tags.extend(
                config
                    .metric_conditional_tagging
                    .into_iter()
                    .map(Into::into),
            );
        }
        faults.extend(extraction.faults());

        let features = config
            .features
            .iter()
            .filter_map(|name| Feature::from_name(name));
        Ok(Self {
            is_disabled: disabled,
            scoping: Scoping {
                organization_id,
                project_id,
                key_id: public_keys.first().and_then(|key| key.numeric_id),
            },
            revision: rev,
            keys: public_keys.iter().map(|key| key.public_key).collect(),
            allowed_origins: config
                .allowed_domains
                .unwrap_or_else(|| vec![Origin::new("*")]),
            trusted_relays: config
                .trusted_relays
                .iter()
                .filter_map(|key| key.parse().ok())
                .collect(),
            requires_signature: config.trusted_relay_settings["verifySignature"] == "enabled",
            features: features.fold(0, |bits, feature| bits | 1 << feature as u32),
            quotas: config.quotas,
            retention_days: config.event_retention,
            downsampled_retention_days: config.downsampled_event_retention,
            retentions: [
                ("log", Category::LogItem),
                ("span", Category::Span),
                ("traceMetric", Category::TraceMetric),
            ]
            .into_iter()
            .filter_map(|(name, kind)| {
                Some((
                    kind,
                    config.retentions[name]["standard"]
                        .as_u64()?
                        .try_into()
                        .ok()?,
                ))
            })
            .collect(),
            grouping_config: config.grouping_config,
            filters,
            sampling,
            scrubber: Some(scrubber).filter(|scrubber| !scrubber.is_idle()),
            extraction,
            session_metrics: config.session_metrics["version"]
                .as_u64()
                .filter(|n| (1..=3).contains(n))
                .map(|n| n as u16),
            name_rules: config.tx_name_rules,
            derivations: derivations.unwrap_or_default(),
            faults,
            source: crate::protocol::encoding::Encoding::Zstd
                .encode(source.as_bytes())
                .map_err(|error| error.to_string())?
                .into(),
        })
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features & 1 << feature as u32 != 0
    }

    pub fn retention_of(&self, category: Category) -> Option<u16> {
        self.retentions
            .iter()
            .find(|(kind, _)| *kind == category)
            .map(|(_, days)| *days)
    }

    /// The config for a downstream relay: as it came, less what the caller may not see.
    pub fn for_downstream(&self, is_full: bool) -> Value {
        let source = zstd::decode_all(&*self.source)
            .ok()
            .and_then(|text| serde_json::from_slice(&text).ok());
        let Some(Value::Object(mut project)) = source else {
            return json!({"disabled": true});
        };
        project.retain(|name, _| {
            name != "upstream" && (is_full || SHARED_KEYS.contains(&name.as_str()))
        });
        if let Some(Value::Object(config)) = project.get_mut("config") {
            config.retain(|name, _| {
                is_full
                    || SHARED_SECTIONS
                        .split_whitespace()
                        .any(|shared| shared == name)
            });
            drop_duplicate_filters(
                config
                    .get_mut("filterSettings")
                    .and_then(|filters| filters.get_mut("generic")),
            );
        }
        project.into()
    }
}

/// Keeps the first filter of each id, and all else as it is.
pub(super) fn drop_duplicate_filters(generic: Option<&mut Value>) {
    let mut seen = HashSet::new();
    if let Some(Value::Array(filters)) = generic.and_then(|generic| generic.get_mut("filters")) {
        filters.retain(|filter| {
            filter["id"]
                .as_str()
                .is_none_or(|id| seen.insert(id.to_owned()))
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn compile(config: Value) -> Result<Project, String> {
        Project::compile(&json!({"projectId": 1, "secret": 1, "config": config}).to_string())
    }

    #[test]
    fn broken_sampling_costs_itself_and_broken_scrubbing_the_project() {
        let project = compile(json!({"sampling": {"rules": [{"id": 7}]}})).unwrap();
        assert!(
            project.sampling.is_none() && project.faults[0].starts_with("sampling: rules[0]"),
            "{:?}",
            project.faults
        );
        assert!(
            compile(json!({"piiConfig": {"applications": {"$nope": ["@ip"]}}}))
                .unwrap_err()
                .contains("$nope")
        );
    }

    #[test]
    fn equal_settings_share_one_scrubber() {
        let scrubber = || {
            compile(json!({"datascrubbingSettings": {"scrubData": true}}))
                .unwrap()
                .scrubber
                .unwrap()
        };
        assert!(Arc::ptr_eq(&scrubber(), &scrubber()));
    }

    #[test]
    fn a_downstream_relay_gets_unknown_operators_but_no_quotas() {
        let filter = json!({"id": "a", "isEnabled": true, "condition": {"op": "future", "x": 1}});
        let generic = |filters: Value| json!({"generic": {"version": 1, "filters": filters}});
        let project =
            compile(json!({"quotas": [], "filterSettings": generic(json!([filter, filter]))}))
                .unwrap();
        assert_eq!(
            project.for_downstream(false),
            json!({"projectId": 1, "config": {"filterSettings": generic(json!([filter]))}})
        );
        assert_eq!(project.for_downstream(true)["config"]["quotas"], json!([]));
    }
}
