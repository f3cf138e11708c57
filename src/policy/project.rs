//! A project's config, compiled.

use std::collections::HashSet;
use std::sync::Arc;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::intern::Interner;
use crate::protocol::encoding::Encoding;
use crate::protocol::signature::PublicKey;
use crate::protocol::{Category, ProjectKey};
use crate::rules::SamplingConfig;
use crate::rules::builtin::FilterSettings;
use crate::rules::extraction::{ConditionalTag, Extraction};
use crate::rules::limits::{Quota, Scoping};
use crate::rules::origin::Origin;
use crate::rules::subjects::Derivations;
use crate::rules::transaction_name::NameRule;
use crate::scrub::{ScrubConfig, ScrubConfigError, Scrubber};

/// The sections of `config` that a relay which is not internal may see.
const SHARED_SECTIONS: &str = "
    allowedDomains trustedRelays piiConfig datascrubbingSettings filterSettings features sampling
    dynamicSampling sessionMetrics metricExtraction metricConditionalTagging txNameRules
    txNameReady spanDescriptionRules measurements breakdownsV2 performanceScore trimming";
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

impl Feature {
    /// Returns whether Sentry has switched the feature on for all, and no longer lists it.
    pub fn is_retired(self) -> bool {
        matches!(
            self,
            Self::Profiling
                | Self::ViewHierarchyScrubbing
                | Self::OtlpTraces
                | Self::OtlpLogs
                | Self::OlderSpanSampling
                | Self::UploadEndpoint
        )
    }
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
    /// The sampling rules, or `None` if they are missing or cannot be used.
    pub sampling: Option<Arc<SamplingConfig>>,
    /// The scrubber, or `None` if it would change nothing.
    pub scrubber: Option<Arc<Scrubber>>,
    pub extraction: Extraction,
    /// The version of session metrics, if sessions become metrics.
    pub session_metrics: Option<u16>,
    pub name_rules: Vec<NameRule>,
    pub derivations: Arc<Derivations>,
    /// Describes each rule that was skipped.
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

#[derive(Debug, thiserror::Error)]
pub(crate) enum CompileProjectError {
    #[error("{section}: {error}")]
    Section {
        section: &'static str,
        error: serde_path_to_error::Error<serde_json::Error>,
    },
    #[error(transparent)]
    Scrubbing(#[from] ScrubConfigError),
    #[error(transparent)]
    Compress(#[from] std::io::Error),
}

fn parse<T: DeserializeOwned>(section: &'static str, text: &str) -> Result<T, CompileProjectError> {
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text))
        .map_err(|error| CompileProjectError::Section { section, error })
}

/// Returns the section if it could be read. Otherwise adds the error to `faults`.
fn or_skip<T>(section: Result<T, CompileProjectError>, faults: &mut Vec<String>) -> Option<T> {
    match section {
        Ok(section) => Some(section),
        Err(error) => {
            faults.push(error.to_string());
            None
        }
    }
}

/// Writes a JSON object of the sections that are present.
fn object_of(sections: [(&str, &Option<Box<RawValue>>); 2]) -> String {
    let mut members = Vec::new();
    for (name, text) in sections {
        if let Some(text) = text {
            members.push(format!("\"{name}\":{text}"));
        }
    }
    format!("{{{}}}", members.join(","))
}

impl WireConfig {
    fn filters(&self) -> Result<Arc<FilterSettings>, CompileProjectError> {
        let text = self.filter_settings.as_deref().map_or("{}", RawValue::get);
        FILTERS.get(text, || parse("filterSettings", text))
    }

    fn scrubber(&self) -> Result<Arc<Scrubber>, CompileProjectError> {
        let text = object_of([
            ("piiConfig", &self.pii_config),
            ("datascrubbingSettings", &self.datascrubbing_settings),
        ]);
        SCRUBBERS.get(&text, || {
            let config: ScrubConfig = parse("scrubbing", &text)?;
            Ok(Scrubber::compile(&config)?)
        })
    }

    fn sampling(&self, faults: &mut Vec<String>) -> Option<Arc<SamplingConfig>> {
        let text = self.sampling.as_ref()?.get();
        or_skip(SAMPLING.get(text, || parse("sampling", text)), faults)
    }

    fn derivations(&self, faults: &mut Vec<String>) -> Arc<Derivations> {
        let text = object_of([
            ("breakdownsV2", &self.breakdowns_v2),
            ("performanceScore", &self.performance_score),
        ]);
        let derivations = DERIVATIONS.get(&text, || parse("derived metrics", &text));
        or_skip(derivations, faults).unwrap_or_default()
    }

    fn take_extraction(&mut self, faults: &mut Vec<String>) -> Extraction {
        let mut extraction: Extraction = match &self.metric_extraction {
            Some(text) => {
                or_skip(parse("metricExtraction", text.get()), faults).unwrap_or_default()
            }
            None => Extraction::default(),
        };
        if !extraction.conditional_tags_extended {
            let tags = self.metric_conditional_tagging.drain(..);
            extraction.tags.extend(tags.map(Into::into));
        }
        faults.extend(extraction.faults());
        extraction
    }

    fn feature_bits(&self) -> u32 {
        let mut bits = 0;
        for name in &self.features {
            if let Some(feature) = Feature::from_name(name) {
                bits |= 1 << feature as u32;
            }
        }
        bits
    }

    fn retentions(&self) -> Vec<(Category, u16)> {
        let kinds = [
            ("log", Category::LogItem),
            ("span", Category::Span),
            ("traceMetric", Category::TraceMetric),
        ];
        let retention = |(name, category): (&str, Category)| {
            let days = self.retentions[name]["standard"].as_u64()?;
            Some((category, days.try_into().ok()?))
        };
        kinds.into_iter().filter_map(retention).collect()
    }

    fn session_metrics_version(&self) -> Option<u16> {
        match self.session_metrics["version"].as_u64()? {
            version @ 1..=3 => Some(version as u16),
            _ => None,
        }
    }
}

impl Project {
    /// Compiles a project's config. Fails if its filters or scrubbing cannot be read; sampling or extraction that cannot be read is only skipped.
    pub fn compile(source: &str) -> Result<Self, CompileProjectError> {
        let wire: Wire = parse("project config", source)?;
        let mut config = wire.config;
        let filters = config.filters()?;
        let scrubber = config.scrubber()?;

        let mut faults = filters.faults();
        faults.extend(scrubber.skipped.iter().map(ToString::to_string));
        let sampling = config.sampling(&mut faults);
        let derivations = config.derivations(&mut faults);
        let extraction = config.take_extraction(&mut faults);

        let trusted_relays = config.trusted_relays.iter();
        Ok(Self {
            is_disabled: wire.disabled,
            scoping: Scoping {
                organization_id: wire.organization_id,
                project_id: wire.project_id,
                key_id: wire.public_keys.first().and_then(|key| key.numeric_id),
            },
            revision: wire.rev,
            keys: wire.public_keys.iter().map(|key| key.public_key).collect(),
            trusted_relays: trusted_relays.filter_map(|key| key.parse().ok()).collect(),
            requires_signature: config.trusted_relay_settings["verifySignature"] == "enabled",
            features: config.feature_bits(),
            retentions: config.retentions(),
            session_metrics: config.session_metrics_version(),
            allowed_origins: config
                .allowed_domains
                .unwrap_or_else(|| vec![Origin::new("*")]),
            quotas: config.quotas,
            retention_days: config.event_retention,
            downsampled_retention_days: config.downsampled_event_retention,
            grouping_config: config.grouping_config,
            filters,
            sampling,
            scrubber: (!scrubber.is_idle()).then_some(scrubber),
            extraction,
            name_rules: config.tx_name_rules,
            derivations,
            faults,
            source: Encoding::Zstd.encode(source.as_bytes())?.into(),
        })
    }

    pub fn has(&self, feature: Feature) -> bool {
        feature.is_retired() || self.features & 1 << feature as u32 != 0
    }

    pub fn retention_of(&self, category: Category) -> Option<u16> {
        self.retentions
            .iter()
            .find(|(kind, _)| *kind == category)
            .map(|(_, days)| *days)
    }

    /// Returns the config for a downstream relay: as it came, less what that relay may not see.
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
            if !is_full {
                config.retain(|name, _| {
                    SHARED_SECTIONS
                        .split_whitespace()
                        .any(|shared| shared == name)
                });
            }
            if let Some(settings) = config.get_mut("filterSettings") {
                drop_duplicate_filters(settings.get_mut("generic"));
            }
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

    fn compile(config: Value) -> Result<Project, CompileProjectError> {
        Project::compile(&json!({"projectId": 1, "secret": 1, "config": config}).to_string())
    }

    #[test]
    fn broken_sampling_costs_itself_and_broken_scrubbing_the_project() {
        let project = compile(json!({"sampling": {"rules": [{"id": 7}]}})).unwrap();
        assert!(project.sampling.is_none());
        assert!(
            project.faults[0].starts_with("sampling: rules[0]"),
            "{:?}",
            project.faults
        );
        let error =
            compile(json!({"piiConfig": {"applications": {"$nope": ["@ip"]}}})).unwrap_err();
        assert!(error.to_string().contains("$nope"));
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
