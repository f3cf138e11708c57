//! One rule file, compiled. Whatever an upstream's config would only skip is an error here.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::lint::{self, Fault};
use super::{Filter, Named};
use crate::protocol::ProjectKey;
use crate::rules::builtin::FilterSettings;
use crate::rules::extraction::Extraction;
use crate::rules::throttle::Throttle;
use crate::rules::{GenericFilter, SamplingRule};
use crate::scrub::{ScrubConfig, Scrubber};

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
    pub(super) extraction: Option<Arc<Extraction>>,
}

/// Reads the value at `key`, and reports a fault at the key where it lies.
fn read<T: DeserializeOwned>(value: &Value, key: &str) -> Result<T, Fault> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let inner = error.path().to_string().replace('[', ".").replace(']', "");
        Fault::at(&format!("{key}.{inner}"), error.inner())
    })
}

fn refuse(faults: Vec<String>, key: &str) -> Result<(), Fault> {
    faults
        .first()
        .map_or(Ok(()), |fault| Err(Fault::at(key, fault)))
}

/// The entries of the list at `key`, each with its own key.
fn entries<'a>(source: &'a Value, key: &'a str) -> impl Iterator<Item = (String, &'a Value)> {
    let list = key
        .split('.')
        .fold(source, |value, name| &value[name])
        .as_array();
    list.into_iter()
        .flatten()
        .enumerate()
        .map(move |(index, entry)| (format!("{key}.{index}"), entry))
}

impl RuleFile {
    /// What a new Sentry project scrubs, for a Baton that has been given no config.
    pub fn default_scrubbing() -> Self {
        Self {
            name: "built-in".into(),
            scrubber: Scrubber::compile(&ScrubConfig::sentry_defaults())
                .ok()
                .map(Arc::new),
            ..Self::default()
        }
    }

    pub fn compile(name: &str, source: &Value) -> Result<Self, Fault> {
        lint::check(source)?;
        let mut file = Self {
            name: name.to_owned(),
            ..Self::default()
        };
        for (key, entry) in entries(source, "projects").chain(entries(source, "keys")) {
            let text = entry
                .as_str()
                .map_or_else(|| entry.to_string(), String::from);
            match (text.parse(), text.parse()) {
                (Ok(dsn_key), _) => file.keys.push(dsn_key),
                (_, Ok(id)) => file.project_ids.push(id),
                _ => {
                    return Err(Fault::at(
                        &key,
                        "expected a project id or a DSN key of 32 characters",
                    ));
                }
            }
        }
        if file.is_for_all() && (source["projects"].is_array() || source["keys"].is_array()) {
            return Err(Fault::at(
                "projects",
                "the list is empty; leave it out to mean all projects",
            ));
        }
        file.read_filters(source)?;
        file.read_limits(source)?;
        file.read_scrubbing(source)?;
        if let Value::Object(section) = &source["metricExtraction"] {
            let mut section = section.clone();
            section.entry("version").or_insert(4.into());
            let extraction: Extraction = read(&section.into(), "metricExtraction")?;
            refuse(extraction.faults(), "metricExtraction")?;
            file.extraction = Some(Arc::new(extraction));
        }
        Ok(file)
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

    fn read_filters(&mut self, source: &Value) -> Result<(), Fault> {
        for (key, entry) in entries(source, "filterSettings.generic.filters") {
            let GenericFilter {
                id,
                is_enabled,
                condition,
            } = read(&with_default(entry, "isEnabled"), &key)?;
            let condition =
                condition.ok_or_else(|| Fault::at(&key, "a local filter needs a `condition`"))?;
            refuse(condition.faults(), &format!("{key}.condition"))?;
            if self.filters.iter().any(|earlier| earlier.rule.id == id) {
                return Err(Fault::at(
                    &format!("{key}.id"),
                    "an earlier filter in this file has the same id",
                ));
            }
            let filter = self.named(source, entry, &id.clone(), Filter { id, condition });
            self.filters.extend(is_enabled.then(|| Arc::new(filter)));
        }
        for (name, entry) in source["filterSettings"]
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(name, _)| *name != "generic")
        {
            let settings: FilterSettings = read(
                &json!({name: with_default(entry, "isEnabled")}),
                "filterSettings",
            )?;
            refuse(settings.faults(), &format!("filterSettings.{name}"))?;
            self.builtin_filters
                .push(Arc::new(self.named(source, entry, name, settings)));
        }
        Ok(())
    }

    fn read_limits(&mut self, source: &Value) -> Result<(), Fault> {
        for (key, entry) in
            entries(source, "sampling.rules").chain(entries(source, "sampling.rulesV2"))
        {
            let mut complete = entry.clone();
            if let Some(rule) = complete.as_object_mut() {
                rule.entry("condition")
                    .or_insert(json!({"op": "and", "inner": []}));
            }
            let rule: SamplingRule = read(&complete, &key)?;
            refuse(rule.condition.faults(), &format!("{key}.condition"))?;
            if rule.start.map_or(rule.decays_to.is_some(), |start| {
                rule.value_at(start).is_none()
            }) {
                let problem = "it can never be active: `start` must be before `end`, and a decay needs both and must not rise";
                return Err(Fault::at(&key, problem));
            }
            self.sampling
                .push(self.named(source, entry, &rule.id.to_string(), rule));
        }
        for (key, entry) in entries(source, "throttle") {
            let throttle: Throttle = read(entry, &key)?;
            refuse(
                throttle
                    .condition
                    .iter()
                    .flat_map(|condition| condition.faults())
                    .collect(),
                &format!("{key}.condition"),
            )?;
            if throttle.window == 0 {
                return Err(Fault::at(
                    &format!("{key}.window"),
                    "it must be at least one second",
                ));
            }
            self.throttles.push(Arc::new(self.named(
                source,
                entry,
                &throttle.id.clone(),
                throttle,
            )));
        }
        Ok(())
    }

    fn read_scrubbing(&mut self, source: &Value) -> Result<(), Fault> {
        let sections = ["piiConfig", "datascrubbingSettings"]
            .into_iter()
            .filter(|name| !source[name].is_null());
        let config: ScrubConfig = read(
            &sections.map(|name| (name, source[name].clone())).collect(),
            "",
        )?;
        let settings = &source["datascrubbingSettings"];
        let asks = settings["scrubDefaults"] == true
            || settings["sensitiveFields"]
                .as_array()
                .is_some_and(|list| !list.is_empty());
        if asks && settings["scrubData"].is_null() {
            return Err(Fault::at(
                "datascrubbingSettings",
                "`scrubDefaults` and `sensitiveFields` do nothing without `scrubData: true`",
            ));
        }
        if !asks && settings["scrubData"] == true && settings["scrubDefaults"].is_null() {
            return Err(Fault::at(
                "datascrubbingSettings",
                "`scrubData` does nothing without `scrubDefaults: true` or `sensitiveFields`",
            ));
        }
        // The compiler's messages quote the selector or rule at fault, which finds its key.
        let locate = |problem: &String| {
            let sections = ["applications", "rules"].into_iter();
            let members = sections.flat_map(|section| {
                source["piiConfig"][section]
                    .as_object()
                    .into_iter()
                    .flatten()
                    .map(move |m| (section, m))
            });
            let quoted = |value: &Value| problem.contains(&value.to_string());
            let mut culprits = members.filter(|(_, (name, value))| {
                quoted(&json!(name)) || value.as_array().is_some_and(|ids| ids.iter().any(quoted))
            });
            let inner = culprits.next().map_or(Vec::new(), |(section, (name, _))| {
                vec![section.to_owned(), name.clone()]
            });
            Fault {
                key: [vec!["piiConfig".to_owned()], inner].concat(),
                problem: problem.clone(),
            }
        };
        let scrubber = Scrubber::compile(&config).map_err(|problem| locate(&problem))?;
        scrubber
            .faults
            .first()
            .map_or(Ok(()), |problem| Err(locate(problem)))?;
        self.scrubber = (!scrubber.is_idle()).then(|| Arc::new(scrubber));
        Ok(())
    }
}

/// What is written into a file is meant to be on, unless it says otherwise.
fn with_default(entry: &Value, switch: &str) -> Value {
    let mut entry = entry.clone();
    if let Some(members) = entry.as_object_mut() {
        members.entry(switch).or_insert(true.into());
    }
    entry
}
