//! Metrics that a config asks to be taken from transactions and spans.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::transaction_name::Wildcard;
use super::{Condition, ConditionSchema, FieldValue, Fields};
use crate::buckets::{Bucket, BucketValue, Gauge, MetricName, MetricType, hash_set_member};

const LATEST_VERSION: u16 = 4;
/// These global groups run first; the rest follow by name.
const FIRST_GROUPS: [&str; 3] = [
    "span_metrics_common",
    "span_metrics_addons",
    "span_metrics_tx",
];

/// Takes metrics from transactions and spans.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Extraction {
    version: u16,
    #[serde(default)]
    #[schemars(skip)]
    global_groups: BTreeMap<String, Switch>,
    #[serde(default)]
    pub metrics: Vec<MetricRule>,
    #[serde(default)]
    pub tags: Vec<TagMapping>,
    /// An earlier relay has put the usage counter among `metrics`.
    #[serde(default)]
    #[schemars(skip)]
    pub span_metrics_extended: bool,
    /// An earlier relay has put `metricConditionalTagging` among `tags`.
    #[serde(default)]
    #[schemars(skip)]
    pub conditional_tags_extended: bool,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Switch {
    is_enabled: bool,
}

/// The global config's `metricExtraction`.
#[derive(Debug, Default, Deserialize)]
pub(crate) struct GlobalExtraction {
    groups: BTreeMap<String, Group>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Group {
    is_enabled: bool,
    metrics: Vec<MetricRule>,
    tags: Vec<TagMapping>,
}

#[derive(Debug, Deserialize, JsonSchema)]
pub(crate) struct MetricRule {
    #[schemars(extend("enum" = ["transaction", "span"]))]
    category: String,
    #[schemars(with = "String")]
    mri: Name,
    #[schemars(extend("format" = "field-path"))]
    field: Option<String>,
    #[schemars(with = "Option<ConditionSchema>")]
    condition: Option<Condition>,
    #[serde(default)]
    tags: Vec<TagRule>,
}

/// An invalid name costs only its rule.
#[derive(Debug, Deserialize)]
#[serde(from = "String")]
struct Name(Result<MetricName, String>);

impl From<String> for Name {
    fn from(text: String) -> Self {
        Self(
            text.parse()
                .map_err(|error| format!("metric {text:?}: {error}")),
        )
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
struct TagRule {
    key: String,
    #[schemars(extend("format" = "field-path"))]
    field: Option<String>,
    value: Option<String>,
    #[schemars(with = "Option<ConditionSchema>")]
    condition: Option<Condition>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct TagMapping {
    #[schemars(with = "Vec<String>")]
    metrics: Vec<Wildcard>,
    tags: Vec<TagRule>,
}

/// An entry of `metricConditionalTagging`, the older way to write a [`TagMapping`].
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ConditionalTag {
    condition: Condition,
    target_metrics: Vec<Wildcard>,
    target_tag: String,
    tag_value: String,
}

impl From<ConditionalTag> for TagMapping {
    fn from(old: ConditionalTag) -> Self {
        let tag = TagRule {
            key: old.target_tag,
            field: None,
            value: Some(old.tag_value),
            condition: Some(old.condition),
        };
        Self {
            metrics: old.target_metrics,
            tags: vec![tag],
        }
    }
}

/// The rules in force for one project.
pub(crate) struct Extractor<'a> {
    metrics: Vec<&'a MetricRule>,
    mappings: Vec<&'a TagMapping>,
}

impl Extraction {
    pub fn is_supported(&self) -> bool {
        self.version <= LATEST_VERSION
    }

    pub fn faults(&self) -> Vec<String> {
        let names = self
            .metrics
            .iter()
            .filter_map(|rule| rule.mri.0.clone().err());
        let conditions = self
            .metrics
            .iter()
            .flat_map(|rule| &rule.condition)
            .flat_map(Condition::faults);
        let version = (!self.is_supported())
            .then(|| format!("metricExtraction has the unknown version {}", self.version));
        names.chain(conditions).chain(version).collect()
    }

    pub fn with_groups<'a>(&'a self, global: &'a GlobalExtraction) -> Extractor<'a> {
        let is_on = |(name, group): &(&String, &Group)| {
            self.global_groups
                .get(*name)
                .map_or(group.is_enabled, |own| own.is_enabled)
        };
        let mut groups: Vec<_> = global.groups.iter().filter(is_on).collect();
        groups.sort_by_key(|(name, _)| {
            FIRST_GROUPS
                .iter()
                .position(|first| first == name)
                .unwrap_or(FIRST_GROUPS.len())
        });
        Extractor {
            metrics: self
                .metrics
                .iter()
                .chain(groups.iter().flat_map(|(_, group)| &group.metrics))
                .collect(),
            mappings: self
                .tags
                .iter()
                .chain(groups.iter().flat_map(|(_, group)| &group.tags))
                .collect(),
        }
    }
}

impl Extractor<'_> {
    pub fn is_empty(&self) -> bool {
        self.metrics.is_empty() && self.mappings.is_empty()
    }

    /// One bucket for each rule of `category` that applies to `item` and finds a value in it.
    pub fn extract(
        &self,
        category: &str,
        item: &dyn Fields,
        timestamp: u64,
        buckets: &mut Vec<Bucket>,
    ) {
        for rule in self
            .metrics
            .iter()
            .filter(|rule| rule.category == category && holds(&rule.condition, item))
        {
            if let Ok(name) = &rule.mri.0
                && let Some(value) = read_value(name.metric_type(), rule.field.as_deref(), item)
            {
                buckets.push(self.map_tags(
                    add_tags(
                        Bucket::new(name.clone(), value, timestamp),
                        &rule.tags,
                        item,
                    ),
                    item,
                ));
            }
        }
    }

    /// Adds the tags that mappings give to the bucket's metric.
    pub fn map_tags(&self, mut bucket: Bucket, item: &dyn Fields) -> Bucket {
        for mapping in &self.mappings {
            if mapping
                .metrics
                .iter()
                .any(|pattern| pattern.is_match(bucket.name.as_str()))
            {
                bucket = add_tags(bucket, &mapping.tags, item);
            }
        }
        bucket
    }
}

fn holds(condition: &Option<Condition>, item: &dyn Fields) -> bool {
    condition
        .as_ref()
        .is_none_or(|condition| condition.matches(item))
}

fn read_value(
    metric_type: MetricType,
    field: Option<&str>,
    item: &dyn Fields,
) -> Option<BucketValue> {
    let Some(field) = field else {
        return (metric_type == MetricType::Counter).then_some(BucketValue::Counter(1.0));
    };
    let value = item.get(field)?;
    let number = value.as_f64().filter(|number| number.is_finite());
    Some(match (metric_type, value) {
        (MetricType::Counter, _) => BucketValue::Counter(number?),
        (MetricType::Distribution, _) => BucketValue::Distribution(vec![number?]),
        (MetricType::Gauge, _) => BucketValue::Gauge(Gauge::single(number?)),
        (MetricType::Set, FieldValue::Str(text)) => {
            BucketValue::Set([hash_set_member(&text)].into())
        }
        (MetricType::Set, FieldValue::Integer(n)) => {
            BucketValue::Set([hash_set_member(&n.to_string())].into())
        }
        (MetricType::Set, _) => return None,
    })
}

fn add_tags(bucket: Bucket, rules: &[TagRule], item: &dyn Fields) -> Bucket {
    rules.iter().fold(bucket, |bucket, rule| {
        if bucket.tags.contains_key(&rule.key) || !holds(&rule.condition, item) {
            return bucket;
        }
        match rule.field.as_ref().map(|field| item.get(field)) {
            None => bucket.with_tag(&rule.key, rule.value.as_deref()),
            Some(Some(FieldValue::Bool(value))) => {
                bucket.with_tag(&rule.key, if value { "True" } else { "False" })
            }
            Some(value) => bucket.with_tag(&rule.key, value.as_ref().and_then(FieldValue::as_str)),
        }
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn own_rules_then_enabled_groups_give_tagged_buckets() {
        let rule = |mri, field| json!({"category": "transaction", "mri": mri, "field": field});
        let own: Extraction = serde_json::from_value(json!({
            "version": 4, "globalGroups": {"on": {"isEnabled": true}, "off": {"isEnabled": false}},
            "metrics": [rule("d:transactions/none", "gone"), rule("bad", "ms"), {
                "category": "transaction", "mri": "d:transactions/slow@ms", "field": "ms",
                "condition": {"op": "gte", "name": "ms", "value": 1000},
                "tags": [{"key": "env", "field": "gone"}, {"key": "env", "value": "unset"}, {"key": "ok", "field": "ok"}]}],
            "tags": [{"metrics": ["d:transactions/*"], "tags": [{"key": "env", "value": "late"}, {"key": "tier", "value": "edge"}]}],
        }))
        .unwrap();
        let global = serde_json::from_value(json!({"groups": {
            "on": {"isEnabled": false, "metrics": [rule("s:spans/user", "user")]},
            "off": {"isEnabled": true, "metrics": [rule("c:spans/never", "ms")]}}}))
        .unwrap();
        let mut buckets = Vec::new();
        own.with_groups(&global).extract(
            "transaction",
            &json!({"ms": 1500, "ok": true, "user": "a"}),
            5,
            &mut buckets,
        );
        let want = [
            "transactions/slow@ms:1500|d|#env:unset,ok:True,tier:edge",
            "spans/user:a|s",
        ];
        assert_eq!(
            buckets,
            want.map(|line| Bucket::parse_statsd(line, 5).unwrap())
        );
    }
}
