//! The upstream's filters, as they are applied to the members of one group.

use smallvec::SmallVec;

use super::Processing;
use crate::protocol::{Fate, Outcome};
use crate::rules::Condition;
use crate::rules::builtin::{FilterInput, FilterRun};
use crate::rules::subjects::View;

/// The upstream's generic filters that are in force, each with its id.
pub(super) type GenericFilters<'a> = SmallVec<[(&'a str, &'a Condition); 8]>;

pub(super) struct UpstreamFilters<'a> {
    generic: GenericFilters<'a>,
    built_in: Option<FilterRun<'a>>,
}

impl<'a> UpstreamFilters<'a> {
    pub fn new(processing: &'a Processing<'_>) -> Self {
        let project = processing.context.policy.project.as_ref();
        Self {
            generic: SmallVec::from_slice(&processing.generic_filters),
            built_in: project.map(|project| FilterRun::new(&project.filters)),
        }
    }

    /// Leaves out the filters that can drop no entry of a container, such as those for errors.
    pub fn narrow_to_container_of(&mut self, entry: View<'_>) {
        self.generic
            .retain(|(_, condition)| !entry.fails_for_all_entries(condition));
    }

    /// Returns the outcome of the first filter that drops the item.
    pub fn outcome_of(&mut self, view: View<'_>, input: &FilterInput<'a>) -> Option<Outcome> {
        let mut generic = self.generic.iter();
        let reason = match generic.find(|(_, condition)| condition.matches(&view)) {
            Some((id, _)) => *id,
            None => self.built_in.as_mut()?.first_match(input)?,
        };
        let outcome = Fate::Filtered.because(reason.to_owned());
        Some(outcome.by_rule(format!("upstream#{reason}")))
    }
}
