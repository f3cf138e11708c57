//! The one sequence of rules that every item goes through: filter, sample, count, scrub.
//!
//! A handler describes its items as a [`Group`], and gets a [`Verdict`] for each.

use std::sync::Arc;

use super::sampling::{SampledAs, SamplingDecision};
use super::upstream_filters::UpstreamFilters;
use super::{Charge, Claim, Mark, Part, Processing, metrics};
use crate::buckets::Bucket;
use crate::json::NodeRef;
use crate::protocol::{Category, Fate, Hold, Item, Outcome};
use crate::rules::builtin::FilterInput;
use crate::rules::counters::Counter;
use crate::rules::subjects::{ItemFields, RuleOwner, View, span_attribute};
use crate::rules::throttle::Throttled;
use crate::rules::{FieldValue, Fields};

/// Some things that rules decide on one by one, such as the spans of a container. Most groups have
/// only one member.
pub(super) trait Group {
    fn len(&self) -> usize {
        1
    }

    fn subject<'s>(&'s self, index: usize, processing: &'s Processing<'_>) -> Subject<'s>;

    /// Removes personal data. An error is the outcome of a member that cannot be scrubbed.
    fn scrub(&mut self, index: usize, processing: &mut Processing<'_>) -> Result<(), Outcome>;

    /// Returns the buckets that local rules take from a member, which has been scrubbed.
    fn local_metrics(&self, _index: usize, _processing: &Processing<'_>) -> Vec<Bucket> {
        Vec::new()
    }
}

/// What rules can read of one member of a group.
pub(super) struct Subject<'a> {
    /// What throttles count it as.
    pub category: Category,
    pub fields: ItemFields<'a>,
    pub input: FilterInput<'a>,
    /// The normalised payload, if it is JSON.
    pub payload: Option<NodeRef<'a>>,
    pub sampled_as: Option<SampledAs>,
    pub upstream_reach: UpstreamReach,
    /// For a child span, the index of its segment in the group.
    pub segment: Option<usize>,
}

/// Which of the upstream's rules apply. They reach no further than in Sentry Relay, and what they
/// do not reach here is left to the next hop.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum UpstreamReach {
    None,
    Filters,
    Sampling,
    FiltersAndSampling,
}

/// What the rules attach to a member that travels on.
#[derive(Debug, Default)]
pub(super) struct Passed {
    pub claims: Vec<Claim>,
    /// The rate at which local rules have sampled it.
    pub local_rate: Option<f64>,
    /// The random number by which they did.
    pub draw: Option<f64>,
    pub hold: Option<Hold>,
    pub charges: Vec<Charge>,
    /// For each mirror, whether its condition holds.
    pub mirrors: Vec<bool>,
}

impl Passed {
    /// Returns whether the member may share a part, and so its fate, with others.
    pub fn can_join(&self, part: &Part) -> bool {
        let is_settled =
            self.claims.is_empty() && part.claims.is_empty() && self.charges.is_empty();
        is_settled
            && self.hold == part.hold
            && self.mirrors == part.mirrors
            && self.local_rate == part.local_rate
    }

    pub fn into_part(self, items: Vec<Item>) -> Part {
        Part {
            items,
            hold: self.hold,
            charges: self.charges,
            claims: self.claims,
            local_rate: self.local_rate,
            mirrors: self.mirrors,
            ..Part::default()
        }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Stopped {
    pub outcome: Outcome,
    pub step: Step,
}

/// The step that stopped a member.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    LocalFilter,
    UpstreamFilter,
    LocalSampling,
    UpstreamSampling,
    /// The upstream counts such items, but stores no more of them.
    IndexLimit,
    Scrubbing,
}

impl Step {
    /// If usage metrics must stand for what this step stops, returns their `decision` tag.
    pub fn usage_decision(self) -> Option<&'static str> {
        match self {
            Self::UpstreamSampling => Some("drop"),
            Self::IndexLimit => Some("keep"),
            Self::LocalFilter | Self::UpstreamFilter | Self::LocalSampling | Self::Scrubbing => {
                None
            }
        }
    }

    fn is_sampling(self) -> bool {
        matches!(
            self,
            Self::LocalSampling | Self::UpstreamSampling | Self::IndexLimit
        )
    }

    fn stops(self, outcome: Option<Outcome>) -> Result<(), Stopped> {
        outcome.map_or(Ok(()), |outcome| {
            Err(Stopped {
                outcome,
                step: self,
            })
        })
    }
}

pub(super) type Verdict = Result<Passed, Stopped>;

/// What deciding has to tell besides its verdicts.
#[derive(Default)]
pub(super) struct Notes {
    /// The rules that matched without dropping.
    pub hits: Vec<Arc<str>>,
    pub marks: Vec<Mark>,
    pub sample_rate: Option<f64>,
}

impl Notes {
    /// Adds a hit, but only one for a run of spans.
    pub fn hit_once(&mut self, rule: Arc<str>) {
        if self.hits.last() != Some(&rule) {
            self.hits.push(rule);
        }
    }
}

impl Processing<'_> {
    /// Applies all rules to a group, and returns a verdict for each member.
    pub(super) fn apply_rules(&mut self, group: &mut impl Group) -> Vec<Verdict> {
        let mut notes = Notes::default();
        let mut verdicts = self.decide_all(group, &mut notes);
        self.processed.hits.append(&mut notes.hits);
        self.processed.marks.append(&mut notes.marks);
        self.processed.sample_rate = notes.sample_rate.or(self.processed.sample_rate);

        let has_metric_rules = metrics::has_rules(self.context.policy);
        for (index, verdict) in verdicts.iter_mut().enumerate() {
            // Metrics count what sampling drops too. They copy fields, so they come after scrubbing.
            let is_needed = verdict
                .as_ref()
                .err()
                .is_none_or(|stopped| has_metric_rules && stopped.step.is_sampling());
            if !is_needed {
                continue;
            }
            if let Err(outcome) = group.scrub(index, self) {
                *verdict = Err(Stopped {
                    outcome,
                    step: Step::Scrubbing,
                });
            } else if !self.context.policy.local.extractions.is_empty() {
                let buckets = group.local_metrics(index, self);
                metrics::add_buckets(self, buckets);
            }
        }
        if self.has_charges() {
            for (index, verdict) in verdicts.iter_mut().enumerate() {
                if let Ok(passed) = verdict {
                    self.charge(&group.subject(index, self), passed);
                }
            }
        }
        verdicts
    }

    /// Applies all rules to a group that has one member.
    pub(super) fn apply_rules_to_one(&mut self, group: &mut impl Group) -> Verdict {
        self.apply_rules(group).swap_remove(0)
    }

    fn decide_all(&self, group: &impl Group, notes: &mut Notes) -> Vec<Verdict> {
        let mut verdicts = Vec::with_capacity(group.len());
        let mut children = Vec::new();
        let mut filters = UpstreamFilters::new(self);
        for index in 0..group.len() {
            let subject = group.subject(index, self);
            children.extend(subject.segment.map(|segment| (index, segment)));
            if index == 0 && group.len() > 1 {
                filters.narrow_to_container_of(self.view(&subject.fields, RuleOwner::Upstream));
            }
            verdicts.push(self.decide(&subject, &mut filters, notes));
        }

        for (child, segment) in children {
            if let Err(stopped) = &verdicts[segment]
                && stopped.step == Step::LocalFilter
            {
                verdicts[child] = Err(stopped.clone());
            }
        }
        verdicts
    }

    fn decide<'s>(
        &self,
        subject: &Subject<'s>,
        filters: &mut UpstreamFilters<'s>,
        notes: &mut Notes,
    ) -> Verdict {
        use UpstreamReach::{Filters, FiltersAndSampling, Sampling};

        Step::LocalFilter.stops(self.filter_locally(subject, notes))?;
        if matches!(subject.upstream_reach, Filters | FiltersAndSampling) {
            let view = self.view(&subject.fields, RuleOwner::Upstream);
            Step::UpstreamFilter.stops(filters.outcome_of(view, &subject.input))?;
        }

        self.mark(subject, notes);

        let local = self.sample_locally(subject, notes);
        notes.sample_rate = local.rate;
        let hold = self.hold(subject, &local);
        if hold.is_none() {
            Step::LocalSampling.stops(local.dropped())?;
        }
        let mut upstream = SamplingDecision::default();
        if matches!(subject.upstream_reach, Sampling | FiltersAndSampling) {
            upstream = self.sample_for_upstream(subject, notes);
        }
        if let Some(rate) = upstream.rate {
            notes.sample_rate = Some(local.rate.unwrap_or(1.0) * rate);
        }
        if let Err(stopped) = Step::UpstreamSampling
            .stops(upstream.dropped())
            .and(Step::IndexLimit.stops(self.index_limit(subject)))
        {
            // Waiting cannot save it, so usage metrics count it only if local sampling keeps it.
            Step::LocalSampling.stops(local.dropped())?;
            return Err(stopped);
        }

        // An error's trace header speaks for the spans of its trace, and not for the error.
        let is_error = matches!(subject.sampled_as, Some(SampledAs::Error(_)));
        let declared_rate = hold.as_ref().map(Hold::declared_rate).or(local.rate);
        let local_rate = declared_rate.filter(|&rate| rate < 1.0 && !is_error);
        let draw = local.draw;
        let mut claims = Vec::from_iter(local.into_claim());
        self.throttle(subject, &mut claims);
        claims.extend(upstream.into_claim());
        Ok(Passed {
            claims,
            local_rate,
            draw,
            hold,
            charges: Vec::new(),
            mirrors: self.mirrors_for(&subject.fields),
        })
    }

    pub(super) fn view<'s>(&self, fields: &'s ItemFields<'s>, owner: RuleOwner) -> View<'s> {
        View {
            item: fields,
            client_address: self.client_address,
            owner,
        }
    }

    /// Returns the outcome of the first local filter that drops the item.
    fn filter_locally(&self, subject: &Subject<'_>, notes: &mut Notes) -> Option<Outcome> {
        let rules = &self.context.policy.local;
        let view = self.view(&subject.fields, RuleOwner::Local);
        let generic = rules.filters.candidates(&view).filter_map(|named| {
            let condition = &named.rule.condition;
            let holds = view.is_subject_of(condition) && condition.matches(&view);
            holds.then_some((&named.name, named.is_dry_run, named.rule.id.as_str()))
        });
        let built_in = rules.builtin_filters.iter().filter_map(|named| {
            let mut input = subject.input.clone();
            // Local rules know more places for a release, such as OpenTelemetry's version of a service.
            if input.release.is_none()
                && let Some(FieldValue::Str(release)) = view.get("event.release")
            {
                input.release = Some(release);
            }
            let reason = named.rule.first_match(&input)?;
            Some((&named.name, named.is_dry_run, reason))
        });

        for (name, is_dry_run, reason) in generic.chain(built_in) {
            if !is_dry_run {
                return Some(
                    Fate::Filtered
                        .because(reason.to_owned())
                        .by_rule(name.clone()),
                );
            }
            notes.hits.push(name.clone());
        }
        None
    }

    /// Returns the outcome of a limit on storing the item, under which it is still counted.
    fn index_limit(&self, subject: &Subject<'_>) -> Option<Outcome> {
        if subject.upstream_reach != UpstreamReach::FiltersAndSampling {
            return None;
        }
        let limit = self.limits.longest(subject.category.indexed())?;
        Some(limit.outcome().indexed_only())
    }

    /// Adds a claim for each throttle that applies.
    fn throttle(&self, subject: &Subject<'_>, claims: &mut Vec<Claim>) {
        let throttles = &self.context.policy.local.throttles;
        if throttles.is_empty() {
            return;
        }
        let item = Throttled {
            view: self.view(&subject.fields, RuleOwner::Local),
            payload: subject.payload,
            release: subject.input.release.as_deref(),
            key: self.context.sender.key,
            project_id: self.context.sender.project_id,
        };
        for named in throttles.candidates(&item.view) {
            let shared_verdict = if named.rule.counts(subject.category) {
                None
            } else if named.rule.counts(Category::Transaction)
                && let Some(segment) = segment_key(&named.name, &subject.fields)
            {
                Some(segment)
            } else {
                continue;
            };
            if let Some(counter) = named.rule.counter(&named.name, &item) {
                let outcome = Fate::Throttled
                    .because(named.rule.id.clone())
                    .by_rule(named.name.clone());
                claims.push(Claim {
                    counters: vec![counter],
                    shared_verdict,
                    otherwise: Some(outcome),
                    is_dry_run: named.is_dry_run,
                    ..Claim::default()
                });
            }
        }
    }

    pub(super) fn mirrors_for(&self, fields: &ItemFields<'_>) -> Vec<bool> {
        let view = self.view(fields, RuleOwner::Local);
        let conditions = self
            .context
            .config
            .destinations
            .iter()
            .map(|mirror| mirror.condition.as_ref());
        conditions
            .map(|condition| {
                condition
                    .is_none_or(|condition| view.can_decide(condition) && condition.matches(&view))
            })
            .collect()
    }
}

/// Returns the number by which a rule knows the segment that a span belongs to.
fn segment_key(rule: &str, fields: &ItemFields<'_>) -> Option<u64> {
    let ItemFields::Span(span) = fields else {
        return None;
    };
    let own = span.own.payload;
    let segment_id = match span.segment {
        Some(segment) => segment.str("span_id")?,
        None => span_attribute(own, "sentry.segment.id")?.as_str()?,
    };
    Some(Counter::id_of([rule, &own.str("trace_id")?, &segment_id]))
}
