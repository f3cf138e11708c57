//! Throttles: at most so many items per window, for each distinct value of some fields.

use schemars::JsonSchema;
use serde::Deserialize;

use super::counters::Counter;
use super::fingerprint::fingerprint;
use super::subjects::View;
use super::{Condition, ConditionSchema, FieldValue, Fields};
use crate::json::NodeRef;
use crate::protocol::{Category, ProjectKey};

/// Lets at most `limit` items pass in `window` seconds, for each distinct value of `by`.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
pub(crate) struct Throttle {
    pub id: String,
    /// Any of `fingerprint`, `release`, `key` and `ip`, and paths of fields.
    #[schemars(extend("items" = {"type": "string", "format": "throttle-key"}))]
    pub by: Vec<String>,
    pub limit: u64,
    /// The length of the window in seconds.
    pub window: u32,
    #[serde(default)]
    #[schemars(with = "Option<ConditionSchema>")]
    pub condition: Option<Condition>,
    #[serde(default = "errors_only")]
    #[schemars(with = "Vec<Category>")]
    pub categories: Vec<String>,
}

fn errors_only() -> Vec<String> {
    vec![Category::Error.name().to_owned()]
}

/// An item, as a throttle sees it.
pub(crate) struct Throttled<'a> {
    pub view: View<'a>,
    /// The normalised payload, if it is JSON.
    pub payload: Option<NodeRef<'a>>,
    pub release: Option<&'a str>,
    pub key: ProjectKey,
    pub project_id: Option<u64>,
}

impl Throttled<'_> {
    fn value_of(&self, by: &str) -> String {
        let value = match by {
            "fingerprint" => self.payload.map(fingerprint),
            "release" => self.release.map(String::from),
            "key" => Some(self.key.to_string()),
            "ip" => self.view.client_address.map(|address| address.to_string()),
            path => self.view.get(path).map(text_of),
        };
        value.unwrap_or_default()
    }
}

fn text_of(value: FieldValue<'_>) -> String {
    match value {
        FieldValue::Str(text) => text.into_owned(),
        FieldValue::Id(digits) => digits,
        FieldValue::Bool(value) => value.to_string(),
        FieldValue::Integer(number) => number.to_string(),
        FieldValue::Float(number) => number.to_string(),
        FieldValue::Container => String::new(),
    }
}

impl Throttle {
    pub fn counts(&self, category: Category) -> bool {
        self.categories.iter().any(|name| name == category.name())
    }

    /// Returns the counter that `item` must claim, if it meets the condition.
    ///
    /// `name` tells this throttle from those of other files. Projects never share a counter.
    pub fn counter(&self, name: &str, item: &Throttled<'_>) -> Option<Counter> {
        if let Some(condition) = &self.condition
            && !(item.view.can_decide(condition) && condition.matches(&item.view))
        {
            return None;
        }
        // Crashes without an event would all count as repeats of each other.
        if item.payload.is_none() && self.by.iter().any(|by| by == "fingerprint") {
            return None;
        }
        let project = item
            .project_id
            .map_or_else(|| item.key.to_string(), |id| id.to_string());
        let values: Vec<_> = self.by.iter().map(|by| item.value_of(by)).collect();
        let parts = ["throttle", name, &project]
            .into_iter()
            .chain(values.iter().map(String::as_str));
        Some(Counter::new(parts, self.limit, self.window))
    }
}
