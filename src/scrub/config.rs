//! `piiConfig` and `datascrubbingSettings`, as they are written.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::Deserialize;

/// The two keys of a project config that govern scrubbing.
#[derive(Debug, Default, Deserialize, schemars::JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct ScrubConfig {
    pub(super) pii_config: Option<PiiConfig>,
    pub(super) datascrubbing_settings: Settings,
}

impl ScrubConfig {
    /// What a new project in Sentry scrubs.
    pub fn sentry_defaults() -> Self {
        let datascrubbing_settings = Settings {
            scrub_data: true,
            scrub_defaults: true,
            ..Settings::default()
        };
        Self {
            pii_config: None,
            datascrubbing_settings,
        }
    }
}

/// The switches in a project's privacy settings.
#[derive(Debug, Default, Deserialize, schemars::JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Settings {
    pub scrub_data: bool,
    pub scrub_defaults: bool,
    pub scrub_ip_addresses: bool,
    pub sensitive_fields: Vec<String>,
    pub exclude_fields: Vec<String>,
}

#[derive(Debug, Default, Deserialize, schemars::JsonSchema)]
#[serde(default)]
pub(super) struct PiiConfig {
    #[schemars(with = "BTreeMap<String, RuleSpec>")]
    pub rules: IndexMap<String, RuleSpec>,
    /// Rule ids by selector. Of two spellings of one selector, Sentry heeds the last in this order.
    pub applications: BTreeMap<String, Vec<String>>,
    /// Holds a hash key that Sentry does not use either.
    #[serde(rename = "vars")]
    pub _vars: Option<serde_json::Value>,
}

#[derive(Debug, Clone, Default, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct RuleSpec {
    #[serde(rename = "type")]
    #[schemars(extend("enum" = ["anything", "pattern", "redact_pair", "redactPair", "multiple", "alias", "ip", "email", "creditcard", "iban", "imei", "mac", "uuid", "userpath", "pemkey", "url_auth", "us_ssn", "bearer", "password"]))]
    pub rule_type: String,
    pub pattern: Option<String>,
    pub replace_groups: Option<Vec<u8>>,
    pub key_pattern: Option<String>,
    pub rules: Option<Vec<String>>,
    pub rule: Option<String>,
    #[serde(default)]
    pub hide_inner: bool,
    #[serde(default)]
    pub redaction: Redaction,
}

#[derive(Debug, Clone, Default, Deserialize, schemars::JsonSchema)]
pub(super) struct Redaction {
    #[schemars(extend("enum" = ["default", "remove", "replace", "mask", "hash"]))]
    pub method: Option<String>,
    pub text: Option<String>,
}
