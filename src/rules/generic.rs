//! Generic filters: a list of named conditions, merged from a project's config and the global one.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::{Condition, Fields};

const LATEST_VERSION: u16 = 1;

/// One entry of [`GenericFilters`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct GenericFilter {
    /// Names the filter, and is the reason given for what it drops.
    pub id: String,
    /// Whether it drops anything.
    pub is_enabled: bool,
    /// What it drops. A project's entry without one switches the global entry on or off.
    #[serde(default)]
    pub condition: Option<Condition>,
}

/// Filters by id, highest priority first. Of entries with the same id, the first is kept.
///
/// ```
/// use baton::rules::GenericFilters;
/// use serde_json::json;
///
/// let condition = json!({"op": "eq", "name": "event.release", "value": "0.1"});
/// let global: GenericFilters = serde_json::from_value(
///     json!({"version": 1, "filters": [{"id": "old", "isEnabled": false, "condition": condition}]}),
/// )?;
/// let project: GenericFilters =
///     serde_json::from_value(json!({"version": 1, "filters": [{"id": "old", "isEnabled": true}]}))?;
/// assert_eq!(project.first_match(&global, &json!({"event": {"release": "0.1"}})), Some("old"));
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "AsList", into = "AsList")]
pub struct GenericFilters {
    version: u16,
    filters: IndexMap<String, GenericFilter, foldhash::fast::RandomState>,
}

#[derive(Serialize, Deserialize)]
struct AsList {
    version: u16,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    filters: Vec<GenericFilter>,
}

/// Filters by conditions of your own.
#[derive(schemars::JsonSchema)]
#[expect(
    dead_code,
    reason = "it stands in for public types, whose interface is to name no schemars"
)]
pub(super) struct GenericFiltersSchema {
    version: u16,
    filters: Vec<super::Trial<GenericFilterSchema>>,
}

#[derive(schemars::JsonSchema)]
#[schemars(rename_all = "camelCase")]
#[expect(dead_code, reason = "only its schema is used")]
struct GenericFilterSchema {
    id: String,
    is_enabled: bool,
    condition: super::ConditionSchema,
}

impl From<AsList> for GenericFilters {
    fn from(list: AsList) -> Self {
        let mut filters = IndexMap::default();
        for filter in list.filters {
            filters.entry(filter.id.clone()).or_insert(filter);
        }
        Self {
            version: list.version,
            filters,
        }
    }
}

impl From<GenericFilters> for AsList {
    fn from(config: GenericFilters) -> Self {
        Self {
            version: config.version,
            filters: config.filters.into_values().collect(),
        }
    }
}

impl Default for GenericFilters {
    fn default() -> Self {
        Self {
            version: LATEST_VERSION,
            filters: IndexMap::default(),
        }
    }
}

impl GenericFilters {
    /// Whether Baton knows this version of the format.
    pub fn is_supported(&self) -> bool {
        self.version <= LATEST_VERSION
    }

    /// Whether there is no entry.
    pub fn is_empty(&self) -> bool {
        self.filters.is_empty()
    }

    /// The entries, in order.
    pub fn iter(&self) -> impl Iterator<Item = &GenericFilter> {
        self.filters.values()
    }

    /// The ids and conditions in force for a project with these filters: its own first, then the
    /// global ones that it does not name. None, unless both versions are supported.
    ///
    /// A filter with an unknown operator is left out, since under `not` it would drop everything.
    pub fn merged<'a>(
        &'a self,
        global: &'a Self,
    ) -> impl Iterator<Item = (&'a str, &'a Condition)> {
        let inherited = global
            .iter()
            .filter(|filter| filter.is_enabled && !self.filters.contains_key(&filter.id));
        let is_usable = self.is_supported() && global.is_supported();
        self.iter()
            .chain(inherited)
            .filter(move |filter| is_usable && filter.is_enabled)
            .filter_map(|filter| {
                let condition = filter
                    .condition
                    .as_ref()
                    .or_else(|| global.filters.get(&filter.id)?.condition.as_ref())?;
                condition
                    .is_supported()
                    .then_some((filter.id.as_str(), condition))
            })
    }

    /// The id of the first of the [merged](Self::merged) filters that drops `item`.
    pub fn first_match<'a>(&'a self, global: &'a Self, item: &dyn Fields) -> Option<&'a str> {
        self.merged(global)
            .find(|(_, condition)| condition.matches(item))
            .map(|(id, _)| id)
    }

    pub(crate) fn faults(&self) -> impl Iterator<Item = String> {
        let version = (!self.is_supported())
            .then(|| format!("generic filters have the unknown version {}", self.version));
        version.into_iter().chain(self.iter().flat_map(|filter| {
            filter
                .condition
                .iter()
                .flat_map(Condition::faults)
                .map(|fault| format!("filter {:?}: {fault}", filter.id))
        }))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn filters(version: u16, entries: &[(&str, bool, Option<&str>)]) -> GenericFilters {
        let entry = |&(id, enabled, name): &(&str, bool, Option<&str>)| json!({"id": id, "isEnabled": enabled, "condition": name.map(|name| json!({"op": "eq", "name": name, "value": null}))});
        serde_json::from_value(
            json!({"version": version, "filters": entries.iter().map(entry).collect::<Value>()}),
        )
        .unwrap()
    }

    #[test]
    fn the_project_decides_and_goes_first() {
        let on = |id| (id, true, Some("global"));
        let global = filters(
            1,
            &[
                on("plain"),
                on("out"),
                ("in", false, Some("global")),
                on("own"),
                ("off", false, Some("x")),
            ],
        );
        let entries = [
            ("own", true, Some("project")),
            ("out", false, None),
            ("in", true, None),
            ("lone", true, None),
            on("out"),
        ];
        let project = filters(1, &entries);
        let merged: Vec<_> = project
            .merged(&global)
            .map(|(id, condition)| json!([id, json!(condition)["name"]]))
            .collect();
        assert_eq!(
            json!(merged),
            json!([["own", "project"], ["in", "global"], ["plain", "global"]])
        );
        assert_eq!(
            filters(2, &entries).merged(&global).count() + project.merged(&filters(2, &[])).count(),
            0
        );
    }

    #[test]
    fn writes_a_list_without_duplicates() {
        assert_eq!(json!(GenericFilters::default()), json!({"version": 1}));
        assert_eq!(
            json!(filters(1, &[("a", false, None), ("a", true, Some("x"))])),
            json!({"version": 1, "filters": [{"id": "a", "isEnabled": false, "condition": null}]})
        );
    }
}
