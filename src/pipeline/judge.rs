//! The steps that all kinds of item share: reading, filtering, throttling and scrubbing.

use bytes::Bytes;

use super::{Claim, Detail, Processing, explain};
use crate::config::Config;
use crate::json::{self, Document, Id, Kind, NodeRef, Problem};
use crate::protocol::schema::Schema;
use crate::protocol::{Annotated, Category, Fate, Outcome};
use crate::rules::builtin::FilterInput;
use crate::rules::throttle::Throttled;
use crate::rules::{Fields, GenericFilters};
use crate::scrub::Scrubber;

/// For each mirror, whether its condition holds for `item`.
pub(super) fn mirrors_for(config: &Config, item: &dyn Fields) -> Vec<bool> {
    config
        .destinations
        .iter()
        .map(|mirror| {
            mirror
                .condition
                .as_ref()
                .is_none_or(|condition| condition.matches(item))
        })
        .collect()
}

/// The payload with each byte that is not UTF-8 replaced, as native SDKs sometimes need.
pub(super) fn as_utf8(payload: &Bytes) -> Bytes {
    match simdutf8::basic::from_utf8(payload) {
        Ok(_) => payload.clone(),
        Err(_) => String::from_utf8_lossy(payload).into_owned().into(),
    }
}

impl Processing<'_> {
    /// Indexes a payload that must be a JSON object.
    pub(super) fn read<'p>(&mut self, payload: &'p [u8]) -> Option<Annotated<'p>> {
        let document = Document::parse(payload).and_then(|document| match document.root().kind() {
            Kind::Object => Ok(document),
            _ => Err(json::Error {
                problem: Problem::Expected("an object"),
                offset: 0,
            }),
        });
        self.processed.excess = self.processed.excess.or(document
            .as_ref()
            .err()
            .copied()
            .filter(super::admit::is_excess));
        document.ok().map(Annotated::new)
    }

    /// The first filter that drops the item: local ones, then generic ones, then built-in ones.
    pub(super) fn filter(
        &mut self,
        fields: &dyn Fields,
        input: &FilterInput<'_>,
    ) -> Option<Outcome> {
        let policy = self.context.policy;
        let generic = policy
            .local
            .filters
            .candidates(fields)
            .filter(|named| named.rule.condition.matches(fields));
        let generic = generic.map(|named| (&named.name, named.is_dry_run, named.rule.id.as_str()));
        let builtin_filters = policy.local.builtin_filters.iter();
        let builtin_filters = builtin_filters.filter_map(|named| {
            Some((
                &named.name,
                named.is_dry_run,
                named.rule.first_match(input)?,
            ))
        });
        for (name, is_dry_run, reason) in generic.chain(builtin_filters) {
            if !is_dry_run {
                return Some(
                    Fate::Filtered
                        .because(reason.to_owned())
                        .by_rule(name.clone()),
                );
            }
            self.processed.hits.push(name.clone());
        }

        let none = GenericFilters::default();
        let settings = policy.project.as_ref().map(|project| &project.filters);
        let reason = settings
            .map_or(&none, |settings| &settings.generic)
            .first_match(&policy.global.filters, fields)
            .map(String::from);
        let reason = reason.or_else(|| settings?.first_match(input).map(String::from))?;
        Some(
            Fate::Filtered
                .because(reason.clone())
                .by_rule(format!("upstream#{reason}")),
        )
    }

    /// A claim for each throttle that applies to the item.
    pub(super) fn throttle(
        &self,
        category: Category,
        fields: &dyn Fields,
        payload: NodeRef<'_>,
        input: &FilterInput<'_>,
    ) -> Vec<Claim> {
        let sender = self.context.sender;
        let release = input.release.as_deref();
        let item = Throttled {
            category,
            fields,
            payload,
            release,
            key: sender.key,
            project_id: sender.project_id,
            address: input.sender_address,
        };
        let claims = self
            .context
            .policy
            .local
            .throttles
            .candidates(fields)
            .filter_map(|named| {
                Some(Claim {
                    counters: vec![named.rule.counter(&item)?],
                    entry: None,
                    otherwise: (!named.is_dry_run).then(|| {
                        Fate::Throttled
                            .because(named.rule.id.clone())
                            .by_rule(named.name.clone())
                    }),
                    buckets: Vec::new(),
                    dry_run: named.is_dry_run.then(|| named.name.clone()),
                })
            });
        claims.collect()
    }

    pub(super) fn scrub(
        &mut self,
        item_type: &str,
        payload: &mut Annotated<'_>,
        root: Id,
        schema: &'static Schema,
    ) {
        self.scrub_with(
            self.context.policy.scrubbers(),
            item_type,
            payload,
            root,
            schema,
        );
    }

    pub(super) fn scrub_with<'s>(
        &mut self,
        scrubbers: impl Iterator<Item = &'s Scrubber>,
        item_type: &str,
        payload: &mut Annotated<'_>,
        root: Id,
        schema: &'static Schema,
    ) {
        let before = (self.context.detail == Detail::Explanation)
            .then(|| payload.document.value(root).to_json().into_owned());
        for scrubber in scrubbers {
            scrubber.scrub(payload, root, schema);
        }
        if let Some(before) = before {
            self.processed.changes.extend(explain::changes(
                item_type,
                &before,
                &payload.document.value(root).to_json(),
            ));
        }
    }

    /// The client's address, unless it must not be written into payloads.
    pub(super) fn usable_address(&self) -> Option<String> {
        let is_allowed = !self
            .context
            .policy
            .scrubbers()
            .any(|scrubber| scrubber.scrubs_addresses);
        self.context
            .sender
            .client_address()
            .filter(|_| is_allowed)
            .map(|address| address.to_string())
    }
}
