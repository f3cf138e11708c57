//! The operator's own rules. They apply in every mode, ahead of the upstream's, and can only drop or
//! scrub more.

pub(crate) mod advice;
mod file;
pub(crate) mod lint;
mod schema;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use file::RuleFile;
use foldhash::HashMap;
use parking_lot::Mutex;

pub(crate) use self::schema::schema;
use crate::protocol::{ProjectKey, RequestMeta};
use crate::redact::{Detector, Findings, Redactor};
use crate::rules::budget::{Budget, BudgetCategory};
use crate::rules::builtin::FilterSettings;
use crate::rules::extraction::Extraction;
use crate::rules::keep_traces::KeepRule;
use crate::rules::shortlist::Shortlist;
use crate::rules::throttle::Throttle;
use crate::rules::{Condition, SamplingConfig, SamplingRule};
use crate::scrub::Scrubber;

const MAX_CACHED_SETS: usize = 4096;

/// A rule with its name, which tells its file: `rules/team.yml#noisy`.
#[derive(Debug)]
pub(crate) struct Named<T> {
    pub name: Arc<str>,
    /// A dry run counts what the rule would drop, and drops nothing.
    pub is_dry_run: bool,
    pub rule: T,
}

impl Named<Redactor> {
    fn hides_addresses(&self) -> bool {
        !self.is_dry_run && self.rule.finds(Detector::Ip)
    }
}

#[derive(Debug)]
pub(crate) struct Filter {
    pub id: String,
    pub condition: Condition,
}

/// A list of rules with an index that finds the few that can apply to an item.
#[derive(Debug)]
pub(crate) struct Indexed<T> {
    rules: Vec<Arc<Named<T>>>,
    shortlist: Shortlist,
}

impl<T> Indexed<T> {
    fn new(rules: Vec<Arc<Named<T>>>, condition: fn(&T) -> Option<&Condition>) -> Self {
        Self {
            shortlist: Shortlist::new(rules.iter().map(|named| condition(&named.rule))),
            rules,
        }
    }

    /// Returns, in order, the rules whose condition may hold.
    pub fn candidates(
        &self,
        item: &dyn crate::rules::Fields,
    ) -> impl Iterator<Item = &Named<T>> + use<'_, T> {
        self.shortlist
            .candidates(item)
            .into_iter()
            .map(|index| &*self.rules[index])
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }
}

/// The rules of all files that apply to one project, in the order of the files' paths.
#[derive(Debug)]
pub(crate) struct RuleSet {
    pub filters: Indexed<Filter>,
    pub builtin_filters: Vec<Arc<Named<FilterSettings>>>,
    pub sampling: SamplingConfig,
    /// All sampling rules, if some are dry runs.
    pub trial_sampling: Option<SamplingConfig>,
    sampling_names: HashMap<u32, Arc<str>>,
    pub throttles: Indexed<Throttle>,
    pub scrubbers: Vec<Arc<Scrubber>>,
    pub redactors: Vec<Arc<Named<Redactor>>>,
    pub keep_rules: Vec<Arc<Named<KeepRule>>>,
    /// The seconds for which spans wait, if any do.
    pub wait: Option<u32>,
    pub budgets: Vec<Arc<Named<Budget>>>,
    pub extractions: Vec<Arc<Extraction>>,
}

impl Default for RuleSet {
    fn default() -> Self {
        Self::new([].iter())
    }
}

impl RuleSet {
    fn new<'a>(files: impl Iterator<Item = &'a RuleFile> + Clone) -> Self {
        let sampling: Vec<&Named<SamplingRule>> =
            files.clone().flat_map(|file| &file.sampling).collect();
        let all_rules = || sampling.iter().map(|named| named.rule.clone()).collect();
        let has_dry_runs = sampling.iter().any(|named| named.is_dry_run);
        let enforced = sampling.iter().filter(|named| !named.is_dry_run);
        let mut sampling_names = HashMap::default();
        for named in &sampling {
            sampling_names
                .entry(named.rule.id)
                .or_insert_with(|| named.name.clone());
        }
        let filters = files.clone().flat_map(|file| file.filters.clone());
        let builtin_filters = files.clone().flat_map(|file| file.builtin_filters.clone());
        let throttles = files.clone().flat_map(|file| file.throttles.clone());
        let scrubbers = files.clone().flat_map(|file| file.scrubber.clone());
        let extractions = files.clone().flat_map(|file| file.extraction.clone());
        Self {
            filters: Indexed::new(filters.collect(), |filter| Some(&filter.condition)),
            builtin_filters: builtin_filters.collect(),
            sampling: enforced.map(|named| named.rule.clone()).collect(),
            trial_sampling: has_dry_runs.then(all_rules),
            sampling_names,
            throttles: Indexed::new(throttles.collect(), |rule| rule.condition.as_ref()),
            scrubbers: scrubbers.collect(),
            redactors: files
                .clone()
                .flat_map(|file| file.redactor.clone())
                .collect(),
            keep_rules: files
                .clone()
                .flat_map(|file| file.keep_rules.clone())
                .collect(),
            wait: files.clone().filter_map(|file| file.wait).max(),
            budgets: files.flat_map(|file| file.budgets.clone()).collect(),
            extractions: extractions.collect(),
        }
    }

    pub fn sampling_name(&self, rule_id: u32) -> Arc<str> {
        self.sampling_names
            .get(&rule_id)
            .cloned()
            .unwrap_or_default()
    }

    /// Returns whether these rules take personal data out of payloads.
    pub fn removes_data(&self) -> bool {
        !self.scrubbers.is_empty() || self.enforced_redactors().next().is_some()
    }

    /// Returns the redactors that are no dry runs.
    pub fn enforced_redactors(&self) -> impl Iterator<Item = &Redactor> {
        self.redactors
            .iter()
            .filter(|named| !named.is_dry_run)
            .map(|named| &named.rule)
    }

    pub fn budgets_of(
        &self,
        category: BudgetCategory,
    ) -> impl Iterator<Item = &Arc<Named<Budget>>> {
        self.budgets
            .iter()
            .filter(move |named| named.rule.category == category)
    }

    pub fn hides_addresses(&self) -> bool {
        self.scrubbers
            .iter()
            .any(|scrubber| scrubber.scrubs_addresses)
            || self.redactors.iter().any(|named| named.hides_addresses())
    }

    /// Takes what these rules forbid out of the facts about a request, which travel on in headers.
    pub fn remove_from(&self, sender: &mut RequestMeta) {
        if self.hides_addresses() {
            sender.remote_addr = None;
            sender.forwarded_for = String::new();
        }
        for redactor in self.enforced_redactors() {
            let mut findings = Findings::default();
            let mut search = redactor.search("request", &mut findings);
            search.in_place(&mut sender.forwarded_for, &["forwarded_for"]);
            for (name, text) in [
                ("client", &mut sender.client),
                ("user_agent", &mut sender.user_agent),
            ] {
                if let Some(text) = text {
                    search.in_place(text, &[name]);
                }
            }
            for hint in sender.client_hints.iter_mut().flatten() {
                search.in_place(hint, &["client_hints", "version"]);
            }
            // An origin with a label in it would be no URL, and the next hop would refuse that.
            sender
                .origin
                .take_if(|origin| search.text(origin, &["origin"]).is_some());
        }
    }

    /// Returns whether no rule would ever read an item.
    pub fn is_empty(&self) -> bool {
        self.only_remove_data() && self.scrubbers.is_empty() && self.redactors.is_empty()
    }

    /// Returns whether there is no rule but those that scrub or redact.
    pub fn only_remove_data(&self) -> bool {
        self.filters.is_empty()
            && self.builtin_filters.is_empty()
            && self.sampling_names.is_empty()
            && self.throttles.is_empty()
            && self.keep_rules.is_empty()
            && self.budgets.is_empty()
            && self.extractions.is_empty()
    }
}

/// All rule files, as loaded at one moment.
#[derive(Debug, Default)]
pub(crate) struct LocalRules {
    pub files: Vec<RuleFile>,
    /// The rules for projects that no file names.
    common: Arc<RuleSet>,
    by_id: HashMap<u64, Vec<usize>>,
    by_key: HashMap<ProjectKey, Vec<usize>>,
    /// The sets merged so far, by the indexes of the files that name the project.
    sets: Mutex<HashMap<Vec<usize>, Arc<RuleSet>>>,
}

impl LocalRules {
    pub fn new(files: Vec<RuleFile>) -> Self {
        let mut rules = Self {
            common: Arc::new(RuleSet::new(files.iter().filter(|file| file.is_for_all()))),
            ..Self::default()
        };
        for (index, file) in files.iter().enumerate() {
            for id in &file.project_ids {
                rules.by_id.entry(*id).or_default().push(index);
            }
            for key in &file.keys {
                rules.by_key.entry(*key).or_default().push(index);
            }
        }
        Self { files, ..rules }
    }

    /// Says in one line what these rules take out of payloads.
    pub fn describe_scrubbing(&self) -> Option<String> {
        let mut parts = Vec::new();
        for file in &self.files {
            let scope = if file.is_for_all() {
                ""
            } else {
                " for some projects"
            };
            if file.scrubber.is_some() {
                parts.push(format!("{} scrubs{scope}", file.name));
            }
            if let Some(named) = &file.redactor {
                let found = Detector::ALL
                    .into_iter()
                    .filter(|&detector| named.rule.finds(detector));
                let found = found.map(Detector::name).collect::<Vec<_>>().join(", ");
                let verb = if named.is_dry_run {
                    "only reports"
                } else {
                    "redacts"
                };
                parts.push(format!("{} {verb} {found}{scope}", file.name));
            }
        }
        (!parts.is_empty()).then(|| parts.join("; "))
    }

    /// Returns whether any file forbids passing on a sender's address.
    pub fn hides_any_address(&self) -> bool {
        self.files.iter().any(RuleFile::hides_addresses)
    }

    /// Returns whether some file applies only to the projects whose ids it lists.
    pub fn names_project_ids(&self) -> bool {
        !self.by_id.is_empty()
    }

    pub fn for_project(&self, key: ProjectKey, project_id: Option<u64>) -> Arc<RuleSet> {
        // Without an id, a request could be for any project; so all rules that name one apply.
        let by_id = match project_id {
            Some(id) => self.by_id.get(&id).cloned().unwrap_or_default(),
            None => (0..self.files.len())
                .filter(|&index| !self.files[index].project_ids.is_empty())
                .collect(),
        };
        let named: Vec<usize> = by_id
            .into_iter()
            .chain(self.by_key.get(&key).into_iter().flatten().copied())
            .collect();
        if named.is_empty() {
            return self.common.clone();
        }
        let mut sets = self.sets.lock();
        if sets.len() >= MAX_CACHED_SETS {
            sets.clear();
        }
        let merge = |named: &Vec<usize>| {
            let files = self
                .files
                .iter()
                .enumerate()
                .filter(|(index, file)| file.is_for_all() || named.contains(index));
            Arc::new(RuleSet::new(files.map(|(_, file)| file)))
        };
        sets.entry(named).or_insert_with_key(merge).clone()
    }
}
