//! Decisions about items: conditions, filters, sampling, limits and metric extraction.
//!
//! Every decision is a pure function of a rule, an item's [`Fields`] and, where time matters, `now`.

pub(crate) mod budget;
pub(crate) mod builtin;
mod condition;
pub(crate) mod counters;
pub(crate) mod extraction;
mod fields;
pub(crate) mod fingerprint;
mod generic;
pub(crate) mod keep_traces;
pub(crate) mod limits;
pub(crate) mod origin;
mod sampling;
pub(crate) mod shortlist;
pub(crate) mod subjects;
pub(crate) mod throttle;
pub(crate) mod transaction_name;

pub use condition::Condition;
pub(crate) use condition::ConditionSchema;
pub use fields::{FieldValue, Fields};
pub use generic::{GenericFilter, GenericFilters};
pub use sampling::{RuleType, SamplingConfig, SamplingRule, SamplingValue, random_number};
pub(crate) use sampling::{SamplingRuleSchema, Walk};

type Globs = crate::pattern::TypedPatternSet<crate::pattern::CaseInsensitive>;

/// In a local file, a rule may be only tried. This adds the key for that to the rule's schema.
#[derive(schemars::JsonSchema)]
#[schemars(rename_all = "camelCase", inline, description = "")]
#[expect(dead_code, reason = "only its schema is used")]
pub(crate) struct Trial<T> {
    #[schemars(flatten)]
    rule: T,
    /// Count what the rule would do, and change nothing.
    dry_run: bool,
}
