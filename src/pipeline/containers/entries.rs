//! The entries of one container on their way through the rules.

use std::borrow::Cow;

use foldhash::HashMap;

use super::batches::{Batch, Batches};
use super::files::FilesBySpan;
use super::format::Format;
use super::sender_facts::{SenderFacts, Target};
use super::split::{Remainder, Splitter};
use crate::buckets::Bucket;
use crate::json::{Id, Kind, NodeRef};
use crate::pipeline::landmarks::{Landmark, Landmarks};
use crate::pipeline::normalize::clock;
use crate::pipeline::sampling::SampledAs;
use crate::pipeline::sequence::{Group, Step, Subject, UpstreamReach, Verdict};
use crate::pipeline::{Detail, Part, Processing, attachments, declare, entry, metrics};
use crate::protocol::schema::conform;
use crate::protocol::{Annotated, Category, Item, Outcome, Summary, convert, parse_span_id, time};
use crate::rules::builtin::FilterInput;
use crate::rules::subjects::{ItemFields, Payload, StreamedSpan, attribute};

/// Room is reserved for at most this many entries, since a longer list may hold mostly invalid ones.
const USUAL_MAX_ENTRIES: usize = 1000;

pub(super) fn is_segment(span: NodeRef<'_>) -> bool {
    span.get("is_segment").and_then(NodeRef::as_bool) == Some(true)
}

pub(super) struct Entries<'p> {
    format: &'static Format,
    payload: Annotated<'p>,
    list: Id,
    facts: SenderFacts,
    scales: entry::Scales,
    /// The entries that are valid, and so go through the rules.
    members: Vec<Member>,
}

struct Member {
    id: Id,
    /// What a log or trace metric counts as, from before Baton added to it or scrubbed it.
    size: Option<usize>,
    /// For a span, the index of its segment among the members. That may be its own.
    segment: Option<usize>,
    landmarks: Landmarks,
    /// The notes on its values, which are kept apart from those of other entries.
    notes: HashMap<Id, crate::protocol::Meta>,
}

impl<'p> Entries<'p> {
    /// Returns `None` unless `text` is a container of as many entries as the item's header says.
    pub fn open(
        processing: &mut Processing<'_>,
        format: &'static Format,
        item: &Item,
        text: &'p str,
    ) -> Option<Self> {
        let payload = processing.read_text(text)?;
        let list = payload.document.root().get("items")?.of(Kind::Array)?;
        if !item.has_content_type(format.content_type)
            || item.number("item_count") != Some(list.children().count())
        {
            return None;
        }
        let facts = SenderFacts::of(processing, payload.document.root())?;
        Some(Self {
            format,
            list: list.id(),
            payload,
            facts,
            scales: entry::Scales::default(),
            members: Vec::new(),
        })
    }

    pub fn all(&self) -> impl Iterator<Item = NodeRef<'_>> {
        self.payload.document.value(self.list).children()
    }

    fn is_of_spans(&self) -> bool {
        self.format.category == Category::Span
    }

    /// `files` are attachments of spans. Those whose span is here are taken out, and share its fate.
    pub fn process(
        mut self,
        processing: &mut Processing<'_>,
        mut item: Item,
        files: &mut Vec<Item>,
    ) {
        item.remove_header(convert::CONVERTED);
        let mut remainder = Remainder::of(&item);
        let mut files_by_span = FilesBySpan::take(files);

        let ids = self.payload.document.child_ids(self.list);
        self.members.reserve(ids.len().min(USUAL_MAX_ENTRIES));
        for id in ids {
            let size = self.counted_size(processing, id);
            match self.prepare(processing, id, size) {
                Ok(landmarks) => self.members.push(Member {
                    id,
                    landmarks,
                    size,
                    segment: None,
                    notes: std::mem::take(&mut self.payload.notes),
                }),
                Err(outcome) => self.drop(
                    processing,
                    id,
                    size,
                    outcome,
                    &mut remainder,
                    &mut files_by_span,
                ),
            }
        }
        // Only local rules read a span through its segment.
        let has_conditions = !processing.context.policy.local.only_remove_data()
            || !processing.context.config.destinations.is_empty();
        if self.is_of_spans() && has_conditions {
            self.find_segments();
        }

        let verdicts = processing.apply_rules(&mut self);
        self.count_unstored(processing, &verdicts);
        let mut batches = Batches::default();
        let header_rate = processing
            .trace
            .as_ref()
            .and_then(|trace| trace.sample_rate)
            .unwrap_or(1.0);
        for (index, verdict) in verdicts.into_iter().enumerate() {
            let Member { id, size, .. } = self.members[index];
            match verdict {
                Ok(passed) => {
                    if let Some(rate) = passed.local_rate {
                        declare::on_span(&mut self.payload.document, id, header_rate, rate);
                    }
                    batches.add(
                        passed,
                        id,
                        files_by_span.remove(self.payload.document.value(id)),
                    );
                }
                Err(stopped) => self.drop(
                    processing,
                    id,
                    size,
                    stopped.outcome,
                    &mut remainder,
                    &mut files_by_span,
                ),
            }
        }

        *files = files_by_span.into_rest();
        self.write(processing, item, remainder, batches, files);
    }

    fn counted_size(&mut self, processing: &Processing<'_>, id: Id) -> Option<usize> {
        self.format.size_limit.as_ref()?;
        let sent = self.payload.document.value(id);
        Some(if processing.context.sender.is_internal {
            entry::size_of(sent)
        } else {
            self.scales.weigh(sent)
        })
    }

    /// Brings an entry into the form that rules read. An error is the outcome of an invalid one.
    fn prepare(
        &mut self,
        processing: &Processing<'_>,
        id: Id,
        size: Option<usize>,
    ) -> Result<Landmarks, Outcome> {
        let Self {
            format, payload, ..
        } = self;
        if let Some(limit) = &format.size_limit
            && processing.is_for_sentry()
            && size > Some((limit.of)(&processing.context.config.limits).0)
        {
            return Err(Outcome::invalid(limit.reason));
        }
        if !payload.document.value(id).is(Kind::Object) {
            return Err(Outcome::invalid(format.invalid));
        }

        payload.load_notes(id);
        conform(payload, id, format.schema);
        let entry = payload.document.value(id);
        let at = entry.get(format.times[0]).and_then(time::read);
        if processing.is_for_sentry() && !at.is_some_and(|at| (format.is_valid)(entry, at)) {
            return Err(Outcome::invalid(format.invalid));
        }
        clock::correct_entry(processing, payload, id, at, format.category, format.times)?;
        payload.document.take(id, "__header");

        let mut landmarks = Landmarks::of(payload.document.value(id));
        self.facts.add_to(Target {
            document: &mut payload.document,
            entry: id,
            landmarks: &mut landmarks,
        });
        if format.category == Category::Span && processing.is_for_sentry() {
            entry::default_operation(&mut payload.document, id, &landmarks);
        }
        Ok(landmarks)
    }

    /// Links each span to its segment, if that is here too and the span or its parent names it.
    fn find_segments(&mut self) {
        let document = &self.payload.document;
        let key = |span: NodeRef<'_>, id: Option<NodeRef<'_>>| {
            let trace_id = crate::protocol::parse_uuid(&span.str("trace_id")?)?;
            Some((trace_id, parse_span_id(&id?.as_str()?)?))
        };

        let mut segments = HashMap::default();
        for (index, member) in self.members.iter_mut().enumerate() {
            let span = document.value(member.id);
            if is_segment(span) {
                member.segment = Some(index);
                segments.extend(key(span, span.get("span_id")).map(|key| (key, index)));
            }
        }
        for member in self
            .members
            .iter_mut()
            .filter(|member| member.segment.is_none())
        {
            let span = document.value(member.id);
            let named = attribute(span, "sentry.segment.id").or_else(|| span.get("parent_span_id"));
            member.segment = key(span, named).and_then(|key| segments.get(&key).copied());
        }
    }

    fn drop(
        &mut self,
        processing: &mut Processing<'_>,
        id: Id,
        size: Option<usize>,
        outcome: Outcome,
        remainder: &mut Remainder,
        files: &mut FilesBySpan,
    ) {
        processing.drop(
            files.remove(self.payload.document.value(id)),
            outcome.clone(),
        );
        processing.processed.drop_entry(
            self.format.item_type,
            remainder.take(size.unwrap_or(0)),
            outcome,
        );
        self.payload.document.remove(id);
    }

    /// Adds the usage metrics of the spans that the upstream is to count but will never see.
    fn count_unstored(&self, processing: &mut Processing<'_>, verdicts: &[Verdict]) {
        for step in [Step::UpstreamSampling, Step::IndexLimit] {
            let is_unstored =
                |verdict: &Verdict| verdict.as_ref().is_err_and(|stopped| stopped.step == step);
            let unstored = self
                .members
                .iter()
                .zip(verdicts)
                .filter(|(_, verdict)| is_unstored(verdict));
            let (segments, others): (Vec<_>, Vec<_>) = unstored
                .partition(|(member, _)| is_segment(self.payload.document.value(member.id)));
            if let Some(decision) = step.usage_decision()
                && segments.len() + others.len() > 0
            {
                let buckets =
                    metrics::of_dropped_spans(processing, segments.len(), others.len(), decision);
                processing.processed.buckets.extend(buckets);
            }
        }
    }

    /// Makes a part of each batch. The last one keeps the original item.
    fn write(
        mut self,
        processing: &mut Processing<'_>,
        mut item: Item,
        mut remainder: Remainder,
        batches: Batches,
        files: &mut Vec<Item>,
    ) {
        let mut batches = batches.into_vec();
        let Some(mut last) = batches.pop() else {
            return;
        };
        if !batches.is_empty() {
            let splitter = Splitter::new(&item, &self.payload.document);
            for batch in batches {
                let container =
                    splitter.split_off(&mut self.payload.document, &mut remainder, &batch.entries);
                self.keep(processing, batch, container);
            }
        }
        // Files that name no span belong to the trace as a whole.
        last.files
            .extend(files.extract_if(.., |file| file.headers().str("span_id").is_none()));
        remainder.write(&mut item, &self.payload.document);
        self.keep(processing, last, item);
    }

    fn keep(&self, processing: &mut Processing<'_>, mut batch: Batch, container: Item) {
        attachments::scrub(processing, &mut batch.files);
        batch.files.insert(0, container);
        let is_described = processing.context.detail > Detail::None;
        let summary = if is_described {
            self.summary(&batch.entries)
        } else {
            Summary::default()
        };
        let first = batch
            .entries
            .first()
            .map(|&id| self.payload.document.value(id));
        let trace_id = first.and_then(|entry| crate::protocol::parse_uuid(&entry.str("trace_id")?));
        processing.processed.parts.push(Part {
            summary,
            trace_id,
            ..batch.passed.into_part(batch.files)
        });
    }

    /// Describes some entries by their segment, or else by the first of them.
    fn summary(&self, entries: &[Id]) -> Summary {
        let mut values = entries.iter().map(|&id| self.payload.document.value(id));
        let Some(entry) = values
            .clone()
            .find(|entry| is_segment(*entry))
            .or(values.next())
        else {
            return Summary::default();
        };
        let release = attribute(entry, "sentry.release").and_then(NodeRef::as_str);
        Summary {
            title: entry
                .str("name")
                .or_else(|| entry.str("body"))
                .as_deref()
                .map(Summary::shortened),
            release: release.as_deref().map(Summary::shortened),
        }
    }

    fn span_fields<'s>(&'s self, index: usize, processing: &'s Processing<'_>) -> StreamedSpan<'s> {
        let member = &self.members[index];
        let segment = member
            .segment
            .map(|segment| self.payload.document.value(self.members[segment].id));
        StreamedSpan::new(
            self.payload.document.value(member.id),
            segment,
            processing.trace.as_ref(),
        )
    }

    fn filter_input<'s>(
        &'s self,
        member: &Member,
        processing: &'s Processing<'_>,
    ) -> FilterInput<'s> {
        let document = &self.payload.document;
        let entry = document.value(member.id);
        let value = |landmark| member.landmarks.value(document, landmark);
        let text = |landmark| value(landmark)?.as_str();
        let mut input = FilterInput {
            sender_address: processing.client_address,
            release: text(Landmark::Release),
            user_agent: text(Landmark::UserAgent),
            browser: text(Landmark::BrowserName)
                .map(|name| (name, text(Landmark::BrowserVersion).unwrap_or_default())),
            is_localhost: value(Landmark::IsLocalhost).and_then(NodeRef::as_bool) == Some(true),
            ..FilterInput::default()
        };

        // A crawler is no browser that Baton names, so only the request's user agent can give it away.
        if input.user_agent.is_none() && input.browser.is_none() && self.facts.has_known_agent {
            let agent = &processing.context.sender.user_agent;
            input.user_agent = agent.as_deref().map(Cow::from);
        }
        if self.is_of_spans() {
            input.transaction_name = text(Landmark::SegmentName);
        }
        if input.transaction_name.is_none() && is_segment(entry) {
            input.transaction_name = entry.str("name");
        }
        input
    }
}

impl Group for Entries<'_> {
    fn len(&self) -> usize {
        self.members.len()
    }

    fn subject<'s>(&'s self, index: usize, processing: &'s Processing<'_>) -> Subject<'s> {
        let member = &self.members[index];
        let entry = self.payload.document.value(member.id);
        let mut subject = Subject {
            category: self.format.category,
            fields: ItemFields::Entry(Payload {
                root: self.format.root,
                payload: entry,
            }),
            input: self.filter_input(member, processing),
            payload: Some(entry),
            sampled_as: None,
            upstream_reach: UpstreamReach::Filters,
            segment: member.segment.filter(|&segment| segment != index),
        };
        if self.is_of_spans() {
            subject.fields = ItemFields::Span(self.span_fields(index, processing));
            subject.sampled_as = Some(SampledAs::Span);
            subject.upstream_reach = UpstreamReach::FiltersAndSampling;
        }
        subject
    }

    fn scrub(&mut self, index: usize, processing: &mut Processing<'_>) -> Result<(), Outcome> {
        let Self {
            format, payload, ..
        } = self;
        let Member {
            id,
            size,
            notes,
            landmarks,
            ..
        } = &mut self.members[index];
        if !notes.is_empty() {
            payload.notes = std::mem::take(notes);
        }
        processing.scrub(format.item_type, payload, *id, format.schema);

        if processing.is_for_sentry() {
            // Attributes are renamed after scrubbing and scrubbed again, so a rule for either name
            // covers them.
            if landmarks.has_retired
                && format.category != Category::TraceMetric
                && entry::rename_attributes(&mut payload.document, *id)
            {
                processing.scrub(format.item_type, payload, *id, format.schema);
            }
            let may_have_description =
                landmarks.has_retired || landmarks.member(Landmark::Description).is_some();
            if format.category == Category::Span && may_have_description {
                entry::drop_overwritten_description(&mut payload.document, *id);
            }
        }
        payload.store_notes(*id);
        if let Some(size) = size
            && processing.is_for_sentry()
        {
            entry::note_size(&mut payload.document, *id, *size);
        }
        Ok(())
    }

    fn local_metrics(&self, index: usize, processing: &Processing<'_>) -> Vec<Bucket> {
        if !self.is_of_spans() {
            return Vec::new();
        }
        // Later members have not been scrubbed yet, so a child does not read from a later segment.
        let mut fields = self.span_fields(index, processing);
        if self.members[index].segment > Some(index) {
            fields.segment = None;
        }
        metrics::of_span_by_local_rules(processing.context.policy, fields)
    }
}
