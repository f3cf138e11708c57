//! Compiles one rule file. Whatever would only be skipped in an upstream's config is an error here.

use std::path::Path;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::lint::{self, RuleFileError};
use super::{Filter, Named};
use crate::protocol::ProjectKey;
use crate::redact::{RedactConfig, Redactor};
use crate::rules::budget::{Budget, BudgetConfig};
use crate::rules::builtin::FilterSettings;
use crate::rules::extraction::Extraction;
use crate::rules::keep_traces::{KeepRule, KeepTraces, MAX_WAIT_SECONDS};
use crate::rules::throttle::Throttle;
use crate::rules::{GenericFilter, SamplingRule};
use crate::scrub::{ConfigPart, ScrubConfig, ScrubConfigError, Scrubber};

#[derive(Debug, Default)]
pub(crate) struct RuleFile {
    /// Its path within the config folder.
    pub name: String,
    pub(super) project_ids: Vec<u64>,
    pub(super) keys: Vec<ProjectKey>,
    pub filters: Vec<Arc<Named<Filter>>>,
    pub builtin_filters: Vec<Arc<Named<FilterSettings>>>,
    pub sampling: Vec<Named<SamplingRule>>,
    pub throttles: Vec<Arc<Named<Throttle>>>,
    pub scrubber: Option<Arc<Scrubber>>,
    pub redactor: Option<Arc<Named<Redactor>>>,
    pub keep_rules: Vec<Arc<Named<KeepRule>>>,
    /// The seconds for which spans wait, if a rule of `keepTraces` is no dry run.
    pub wait: Option<u32>,
    pub budgets: Vec<Arc<Named<Budget>>>,
    pub(super) extraction: Option<Arc<Extraction>>,
}

/// Deserialises `value`, which lies at `key`. An error carries the key of the part that is wrong.
fn read<T: DeserializeOwned>(value: &Value, key: &str) -> Result<T, RuleFileError> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let inner = error.path().to_string().replace('[', ".").replace(']', "");
        RuleFileError::at(&format!("{key}.{inner}"), error.inner())
    })
}

/// Fails with the first of `problems`, if there is one.
fn require_none(problems: Vec<String>, key: &str) -> Result<(), RuleFileError> {
    match problems.first() {
        Some(problem) => Err(RuleFileError::at(key, problem)),
        None => Ok(()),
    }
}

/// Returns the entries of the list at `key`, each with its own key.
pub(super) fn entries<'a>(
    source: &'a Value,
    key: &'a str,
) -> impl Iterator<Item = (String, &'a Value)> {
    let list = key.split('.').fold(source, |value, name| &value[name]);
    let entries = list.as_array().into_iter().flatten().enumerate();
    entries.map(move |(index, entry)| (format!("{key}.{index}"), entry))
}

impl RuleFile {
    /// Returns what a new Sentry project scrubs, for a Baton that has been given no config.
    pub fn default_scrubbing() -> Self {
        Self {
            name: "built-in".into(),
            scrubber: Scrubber::compile(&ScrubConfig::sentry_defaults())
                .ok()
                .map(Arc::new),
            ..Self::default()
        }
    }

    /// Compiles the file `name` of the config folder `folder`.
    pub fn compile(folder: &Path, name: &str, source: &Value) -> Result<Self, RuleFileError> {
        lint::check(source)?;
        let mut file = Self {
            name: name.to_owned(),
            ..Self::default()
        };
        file.read_projects(source)?;
        file.read_filters(source)?;
        file.read_builtin_filters(source)?;
        file.read_sampling(source)?;
        file.read_throttles(source)?;
        file.read_scrubbing(source)?;
        file.read_redaction(source, folder)?;
        file.read_keep_traces(source)?;
        file.read_budgets(source)?;
        file.read_extraction(source)?;
        Ok(file)
    }

    pub(super) fn hides_addresses(&self) -> bool {
        self.scrubber
            .as_ref()
            .is_some_and(|scrubber| scrubber.scrubs_addresses)
            || self.redactor.as_deref().is_some_and(Named::hides_addresses)
    }

    pub(super) fn is_for_all(&self) -> bool {
        self.project_ids.is_empty() && self.keys.is_empty()
    }

    fn named<T>(&self, source: &Value, entry: &Value, id: &str, rule: T) -> Named<T> {
        let is_dry_run = entry["dryRun"].as_bool().or(source["dryRun"].as_bool()) == Some(true);
        Named {
            name: format!("{}#{id}", self.name).into(),
            is_dry_run,
            rule,
        }
    }

    fn read_projects(&mut self, source: &Value) -> Result<(), RuleFileError> {
        for (key, entry) in entries(source, "projects").chain(entries(source, "keys")) {
            let text = match entry {
                Value::String(text) => text.clone(),
                other => other.to_string(),
            };
            if let Ok(dsn_key) = text.parse() {
                self.keys.push(dsn_key);
            } else if let Ok(id) = text.parse() {
                self.project_ids.push(id);
            } else {
                let problem = "expected a project id or a DSN key of 32 characters";
                return Err(RuleFileError::at(&key, problem));
            }
        }
        if self.is_for_all() && (source["projects"].is_array() || source["keys"].is_array()) {
            let problem = "the list is empty; leave it out to mean all projects";
            return Err(RuleFileError::at("projects", problem));
        }
        Ok(())
    }

    fn read_filters(&mut self, source: &Value) -> Result<(), RuleFileError> {
        for (key, entry) in entries(source, "filterSettings.generic.filters") {
            let generic: GenericFilter = read(&enabled_by_default(entry), &key)?;
            let Some(condition) = generic.condition else {
                return Err(RuleFileError::at(
                    &key,
                    "a local filter needs a `condition`",
                ));
            };
            require_none(condition.faults(), &format!("{key}.condition"))?;
            let id = generic.id;
            if self.filters.iter().any(|earlier| earlier.rule.id == id) {
                let problem = "an earlier filter in this file has the same id";
                return Err(RuleFileError::at(&format!("{key}.id"), problem));
            }
            if generic.is_enabled {
                let named = self.named(source, entry, &id.clone(), Filter { id, condition });
                self.filters.push(Arc::new(named));
            }
        }
        Ok(())
    }

    fn read_builtin_filters(&mut self, source: &Value) -> Result<(), RuleFileError> {
        for (name, entry) in source["filterSettings"].as_object().into_iter().flatten() {
            if name == "generic" {
                continue;
            }
            let section = json!({name: enabled_by_default(entry)});
            let settings: FilterSettings = read(&section, "filterSettings")?;
            require_none(settings.faults(), &format!("filterSettings.{name}"))?;
            let named = self.named(source, entry, name, settings);
            self.builtin_filters.push(Arc::new(named));
        }
        Ok(())
    }

    fn read_sampling(&mut self, source: &Value) -> Result<(), RuleFileError> {
        let rules = entries(source, "sampling.rules").chain(entries(source, "sampling.rulesV2"));
        for (key, entry) in rules {
            let always = json!({"op": "and", "inner": []});
            let rule: SamplingRule = read(&with_default(entry, "condition", always), &key)?;
            require_none(rule.condition.faults(), &format!("{key}.condition"))?;
            let is_never_active = match rule.start {
                Some(start) => rule.value_at(start).is_none(),
                None => rule.decays_to.is_some(),
            };
            if is_never_active {
                let problem = "it can never be active: `start` must be before `end`, \
                               and a decay needs both and must not rise";
                return Err(RuleFileError::at(&key, problem));
            }
            let named = self.named(source, entry, &rule.id.to_string(), rule);
            self.sampling.push(named);
        }
        Ok(())
    }

    fn read_throttles(&mut self, source: &Value) -> Result<(), RuleFileError> {
        for (key, entry) in entries(source, "throttle") {
            let throttle: Throttle = read(entry, &key)?;
            if let Some(condition) = &throttle.condition {
                require_none(condition.faults(), &format!("{key}.condition"))?;
            }
            if throttle.window == 0 {
                let problem = "it must be at least one second";
                return Err(RuleFileError::at(&format!("{key}.window"), problem));
            }
            let named = self.named(source, entry, &throttle.id.clone(), throttle);
            self.throttles.push(Arc::new(named));
        }
        Ok(())
    }

    fn read_scrubbing(&mut self, source: &Value) -> Result<(), RuleFileError> {
        let mut sections = json!({});
        for name in ["piiConfig", "datascrubbingSettings"] {
            if !source[name].is_null() {
                sections[name] = source[name].clone();
            }
        }
        let config: ScrubConfig = read(&sections, "")?;
        check_scrub_settings(&source["datascrubbingSettings"])?;
        let pii_config = &source["piiConfig"];
        let scrubber = Scrubber::compile(&config).map_err(|error| locate(&error, pii_config))?;
        if let Some(error) = scrubber.skipped.first() {
            return Err(locate(error, pii_config));
        }
        if !scrubber.is_idle() {
            self.scrubber = Some(Arc::new(scrubber));
        }
        Ok(())
    }

    fn read_redaction(&mut self, source: &Value, folder: &Path) -> Result<(), RuleFileError> {
        let Some(section) = source.get("redact") else {
            return Ok(());
        };
        if section.is_null() {
            return Err(RuleFileError::at(
                "redact",
                "it is empty; `redact: {find: all}` switches it on",
            ));
        }
        let config: RedactConfig = read(section, "redact")?;
        let redactor = config
            .compile(folder)
            .map_err(|error| RuleFileError::at(&format!("redact.{}", error.key()), error))?;
        self.redactor = Some(Arc::new(self.named(source, section, "redact", redactor)));
        Ok(())
    }

    fn read_keep_traces(&mut self, source: &Value) -> Result<(), RuleFileError> {
        let section = &source["keepTraces"];
        if section.is_null() {
            return Ok(());
        }
        let config: KeepTraces = read(section, "keepTraces")?;
        if !(1..=MAX_WAIT_SECONDS).contains(&config.wait) {
            return Err(RuleFileError::at(
                "keepTraces.wait",
                format!("expected 1 to {MAX_WAIT_SECONDS} seconds"),
            ));
        }
        if config.rules.is_empty() {
            return Err(RuleFileError::at(
                "keepTraces.rules",
                "it needs a rule, such as `{id: errors, hasError: true}`",
            ));
        }
        let defaults =
            json!({"dryRun": section["dryRun"].as_bool().or(source["dryRun"].as_bool())});
        for ((key, entry), rule) in entries(source, "keepTraces.rules").zip(config.rules) {
            check_keep_rule(&rule, &key)?;
            let named = self.named(&defaults, entry, &rule.id.clone(), rule);
            if !named.is_dry_run {
                self.wait = Some(config.wait);
            }
            self.keep_rules.push(Arc::new(named));
        }
        Ok(())
    }

    fn read_budgets(&mut self, source: &Value) -> Result<(), RuleFileError> {
        for (key, entry) in entries(source, "budgets") {
            let config: BudgetConfig = read(entry, &key)?;
            let budget = Budget::try_from(config)
                .map_err(|error| RuleFileError::at(&format!("{key}.{}", error.key()), error))?;
            if self
                .budgets
                .iter()
                .any(|earlier| earlier.rule.id == budget.id)
            {
                return Err(RuleFileError::at(
                    &format!("{key}.id"),
                    "an earlier budget in this file has the same id",
                ));
            }
            let named = self.named(source, entry, &budget.id.clone(), budget);
            self.budgets.push(Arc::new(named));
        }
        Ok(())
    }

    fn read_extraction(&mut self, source: &Value) -> Result<(), RuleFileError> {
        let key = "metricExtraction";
        if source[key].is_object() {
            let section = with_default(&source[key], "version", 4.into());
            let extraction: Extraction = read(&section, key)?;
            require_none(extraction.faults(), key)?;
            self.extraction = Some(Arc::new(extraction));
        }
        Ok(())
    }
}

fn check_keep_rule(rule: &KeepRule, key: &str) -> Result<(), RuleFileError> {
    if let Some(condition) = &rule.condition {
        require_none(condition.faults(), &format!("{key}.condition"))?;
    }
    let problem = match (rule.has_error, rule.slower_than_ms, &rule.condition) {
        (false, None, None) => "it needs `hasError: true`, `slowerThanMs` or a `condition`",
        (true, Some(_), _) => "no item is both an error and slow; write two rules",
        (_, Some(..0.0), _) => "`slowerThanMs` must not be negative",
        _ => return Ok(()),
    };
    Err(RuleFileError::at(key, problem))
}

/// Rejects settings that do nothing because the setting that they depend on is left out.
fn check_scrub_settings(settings: &Value) -> Result<(), RuleFileError> {
    let fields = settings["sensitiveFields"].as_array();
    let has_rules =
        settings["scrubDefaults"] == true || fields.is_some_and(|list| !list.is_empty());
    let problem = if has_rules && settings["scrubData"].is_null() {
        "`scrubDefaults` and `sensitiveFields` do nothing without `scrubData: true`"
    } else if !has_rules && settings["scrubData"] == true && settings["scrubDefaults"].is_null() {
        "`scrubData` does nothing without `scrubDefaults: true` or `sensitiveFields`"
    } else {
        return Ok(());
    };
    Err(RuleFileError::at("datascrubbingSettings", problem))
}

/// Places an error of the scrubber at its key. An error in a rule goes to the first application that lists the rule, or else to the rule's definition.
fn locate(error: &ScrubConfigError, pii_config: &Value) -> RuleFileError {
    let applications = &pii_config["applications"];
    let inner = match &error.part {
        ConfigPart::Selector(text) if applications.get(text).is_some() => {
            vec!["applications", text]
        }
        ConfigPart::Rule(id) if let Some(selector) = selector_using(id, applications) => {
            vec!["applications", selector]
        }
        ConfigPart::Rule(id) if pii_config["rules"].get(id).is_some() => vec!["rules", id],
        _ => Vec::new(),
    };
    let key = ["piiConfig"].into_iter().chain(inner);
    RuleFileError {
        key: key.map(String::from).collect(),
        problem: error.to_string(),
    }
}

fn selector_using<'a>(rule_id: &str, applications: &'a Value) -> Option<&'a str> {
    for (selector, ids) in applications.as_object()? {
        if ids.as_array().into_iter().flatten().any(|id| id == rule_id) {
            return Some(selector);
        }
    }
    None
}

/// A filter that is written into a file is on, unless it says otherwise.
fn enabled_by_default(entry: &Value) -> Value {
    with_default(entry, "isEnabled", true.into())
}

/// Returns a copy of the object `entry`, with `default` under `key` if that is missing.
fn with_default(entry: &Value, key: &str, default: Value) -> Value {
    let mut entry = entry.clone();
    if let Some(members) = entry.as_object_mut() {
        members.entry(key).or_insert(default);
    }
    entry
}
