//! The entries of one container on their way through the rules.

use std::borrow::Cow;

use foldhash::HashMap;

use super::format::Format;
use super::split::{Remainder, Splitter};
use crate::buckets::Bucket;
use crate::json::{Id, Kind, NodeRef};
use crate::pipeline::entry::{self, SenderFacts};
use crate::pipeline::normalize::clock;
use crate::pipeline::sampling::SampledAs;
use crate::pipeline::sequence::{Group, Passed, Step, Subject, UpstreamReach, Verdict};
use crate::pipeline::{Charge, Claim, Detail, Part, Processing, attachments, declare, metrics};
use crate::protocol::schema::conform;
use crate::protocol::{Annotated, Category, Item, Outcome, Summary, convert, parse_span_id};
use crate::rules::builtin::FilterInput;
use crate::rules::subjects::{ItemFields, Payload, StreamedSpan, attribute};

pub(super) fn is_segment(span: NodeRef<'_>) -> bool {
    span.get("is_segment").and_then(NodeRef::as_bool) == Some(true)
}

pub(super) struct Entries<'p> {
    format: &'static Format,
    payload: Annotated<'p>,
    list: Id,
    facts: SenderFacts,
    /// The entries that are valid, and so go through the rules.
    members: Vec<Member>,
}

struct Member {
    id: Id,
    /// What a log or trace metric counts as, from before Baton added to it or scrubbed it.
    size: Option<usize>,
    /// For a span, the index of its segment among the members. That may be its own.
    segment: Option<usize>,
    /// The notes on its values, which are kept apart from those of other entries.
    notes: HashMap<Id, crate::protocol::Meta>,
}

/// Entries that travel on in one container.
struct Batch {
    passed: Passed,
    entries: Vec<Id>,
    files: Vec<Item>,
}

impl<'p> Entries<'p> {
    /// Returns `None` unless `text` is a container of as many entries as the item's header says.
    pub fn open(
        processing: &mut Processing<'_>,
        format: &'static Format,
        item: &Item,
        text: &'p [u8],
    ) -> Option<Self> {
        let payload = processing.read(text)?;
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

        for id in self.payload.document.child_ids(self.list) {
            let size = self.counted_size(processing, id);
            match self.prepare(processing, id, size) {
                Ok(()) => self.members.push(Member {
                    id,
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
        let has_local_rules = !processing.context.policy.local.is_empty()
            || !processing.context.config.destinations.is_empty();
        if self.is_of_spans() && has_local_rules {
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

    fn counted_size(&self, processing: &Processing<'_>, id: Id) -> Option<usize> {
        self.format.size_limit.as_ref()?;
        let sent = self.payload.document.value(id);
        Some(if processing.context.sender.is_internal {
            entry::size_of(sent)
        } else {
            entry::counted_size(sent)
        })
    }

    /// Brings an entry into the form that rules read. An error is the outcome of an invalid one.
    fn prepare(
        &mut self,
        processing: &Processing<'_>,
        id: Id,
        size: Option<usize>,
    ) -> Result<(), Outcome> {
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
        if processing.is_for_sentry() && !format.is_valid(payload.document.value(id)) {
            return Err(Outcome::invalid(format.invalid));
        }
        clock::correct_entry(processing, payload, id, format.category, format.times)?;
        payload.document.take(id, "__header");
        self.facts
            .add_to(&mut payload.document, id, processing.backend);
        if format.category == Category::Span && processing.is_for_sentry() {
            entry::default_operation(&mut payload.document, id);
        }
        Ok(())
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
        let mut batches = batches.0.into_values().collect::<Vec<_>>();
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
        entry: NodeRef<'s>,
        processing: &'s Processing<'_>,
    ) -> FilterInput<'s> {
        let mut input = FilterInput {
            sender_address: processing.client_address,
            ..FilterInput::default()
        };
        let mut browser_name = None;
        let mut browser_version = None;
        // One pass over the attributes costs less than looking each of these up.
        for one in entry
            .get("attributes")
            .into_iter()
            .flat_map(NodeRef::children)
        {
            match one.key() {
                "sentry.release" => input.release = one.str("value"),
                "user_agent.original" => input.user_agent = one.str("value"),
                "sentry.browser.name" => browser_name = one.str("value"),
                "sentry.browser.version" => browser_version = one.str("value"),
                "sentry.segment.name" if self.is_of_spans() => {
                    input.transaction_name = one.str("value")
                }
                "sentry.is_localhost" => {
                    input.is_localhost = one.get("value").and_then(NodeRef::as_bool) == Some(true)
                }
                _ => {}
            }
        }

        input.browser = browser_name.map(|name| (name, browser_version.unwrap_or_default()));
        // A crawler is no browser that Baton names, so only the request's user agent can give it away.
        if input.user_agent.is_none() && input.browser.is_none() && self.facts.has_known_agent {
            input.user_agent = processing
                .context
                .sender
                .user_agent
                .as_deref()
                .map(Cow::from);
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
            input: self.filter_input(entry, processing),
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
            id, size, notes, ..
        } = &mut self.members[index];
        if !notes.is_empty() {
            payload.notes = std::mem::take(notes);
        }
        processing.scrub(format.item_type, payload, *id, format.schema);

        if processing.is_for_sentry() {
            // Attributes are renamed after scrubbing and scrubbed again, so a rule for either name
            // covers them.
            if format.category != Category::TraceMetric
                && entry::rename_attributes(&mut payload.document, *id)
            {
                processing.scrub(format.item_type, payload, *id, format.schema);
            }
            if format.category == Category::Span {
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

/// The kept entries, by what must be alike for entries to share an envelope.
#[derive(Default)]
struct Batches(indexmap::IndexMap<BatchKey, Batch, foldhash::fast::RandomState>);

#[derive(PartialEq, Eq, Hash)]
struct BatchKey {
    mirrors: Vec<bool>,
    local_rate: Option<u64>,
    /// Spans that wait do so by trace, and by the rate that they would be sampled at.
    hold: Option<(uuid::Uuid, u64)>,
}

impl Batches {
    fn add(&mut self, mut passed: Passed, entry: Id, mut files: Vec<Item>) {
        let key = BatchKey {
            mirrors: passed.mirrors.clone(),
            local_rate: passed.local_rate.map(f64::to_bits),
            hold: passed
                .hold
                .as_ref()
                .map(|hold| (hold.trace_id, hold.rate.to_bits())),
        };
        let charges = std::mem::take(&mut passed.charges);
        let claims = std::mem::take(&mut passed.claims);
        let batch = self.0.entry(key).or_insert_with(|| Batch {
            passed,
            entries: Vec::new(),
            files: Vec::new(),
        });

        let position = Some(batch.entries.len());
        batch
            .passed
            .claims
            .extend(claims.into_iter().map(|claim| Claim {
                entry: position,
                ..claim
            }));
        for charge in charges {
            batch.add_charge(charge);
        }
        batch.entries.push(entry);
        batch.files.append(&mut files);
    }
}

impl Batch {
    /// Adds the charge of the next entry. The spans of one trace share a charge, and so a verdict.
    fn add_charge(&mut self, charge: Charge) {
        let position = self.entries.len();
        if let Some(last) = self.passed.charges.last_mut()
            && (last.name_id, last.draw) == (charge.name_id, charge.draw)
            && let Some(entries) = &mut last.entries
        {
            entries.end = position + 1;
            last.amount += charge.amount;
            return;
        }
        self.passed.charges.push(Charge {
            entries: Some(position..position + 1),
            ..charge
        });
    }
}

/// The attachments of spans, by the id of their span.
struct FilesBySpan(indexmap::IndexMap<Option<u64>, Vec<Item>>);

impl FilesBySpan {
    fn take(files: &mut Vec<Item>) -> Self {
        let mut by_span = indexmap::IndexMap::<_, Vec<Item>>::new();
        for file in files.drain(..) {
            let span_id = file
                .headers()
                .str("span_id")
                .and_then(|id| parse_span_id(&id));
            by_span.entry(span_id).or_default().push(file);
        }
        Self(by_span)
    }

    fn remove(&mut self, span: NodeRef<'_>) -> Vec<Item> {
        if self.0.is_empty() {
            return Vec::new();
        }
        let span_id = span.str("span_id").and_then(|id| parse_span_id(&id));
        span_id
            .and_then(|id| self.0.swap_remove(&Some(id)))
            .unwrap_or_default()
    }

    fn into_rest(self) -> Vec<Item> {
        self.0.into_values().flatten().collect()
    }
}
