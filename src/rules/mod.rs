//! Decisions about items: conditions, filters, sampling, limits and metric extraction.
//!
//! Every decision is a pure function of a rule, an item's [`Fields`] and, where time matters, `now`.

pub(crate) mod builtin;
mod condition;
pub(crate) mod counters;
pub(crate) mod extraction;
mod fields;
pub(crate) mod fingerprint;
mod generic;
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
pub(crate) use sampling::Walk;
pub use sampling::{RuleType, SamplingConfig, SamplingRule, SamplingValue, random_number};

type Globs = crate::pattern::TypedPatternSet<crate::pattern::CaseInsensitive>;
