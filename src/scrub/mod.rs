//! Removes personal data from payloads.
//!
//! A config is compiled once into passes. In a pass, selectors are one [automaton](automaton) that
//! is stepped as the [walk] descends, and each [detector](detect) sits behind clues that a
//! single scan of a string gives, so that most strings never meet a regex.

mod automaton;
mod binary;
mod changes;
mod config;
mod cookies;
mod detect;
mod error;
mod graphql;
mod loose;
mod minidump;
mod rule;
mod selector;
mod settings;
#[cfg(test)]
mod tests;
mod text;
mod walk;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

pub(crate) use binary::FileKind;
pub(crate) use config::ScrubConfig;
pub(crate) use cookies::is_session_cookie;
pub(crate) use error::{ConfigPart, ScrubConfigError};
pub(crate) use loose::{RecordingError, inflate_recording};

use self::automaton::Pass;
use self::detect::{Detector, Finder, Prefilter};
use self::rule::{Rule, RuleSource};
use crate::json::{Document, Id};
use crate::protocol::Annotated;
use crate::protocol::schema::{Schema, tables};

/// One compiled `piiConfig` with its `datascrubbingSettings`.
#[derive(Debug)]
pub(crate) struct Scrubber {
    /// From `piiConfig`, which alone applies to files.
    custom: Option<Pass>,
    /// From the settings.
    standard: Option<Pass>,
    filters_graphql: bool,
    filters_cookies: bool,
    /// The client's address must not be written into payloads.
    pub scrubs_addresses: bool,
    /// The errors of the rules that were skipped.
    pub skipped: Vec<ScrubConfigError>,
    hits: AtomicU64,
}

impl Scrubber {
    /// Fails if a selector cannot be read: to skip it would let data through unnoticed.
    pub fn compile(config: &ScrubConfig) -> Result<Self, ScrubConfigError> {
        let settings = &config.datascrubbing_settings;
        let mut skipped = Vec::new();
        let custom = match &config.pii_config {
            Some(config) => Pass::compile(config, RuleSource::PiiConfig, &mut skipped)?,
            None => None,
        };
        Ok(Self {
            custom,
            standard: Pass::compile(&settings.expand(), RuleSource::Settings, &mut skipped)?,
            filters_graphql: settings.scrub_data,
            filters_cookies: settings.scrub_data && settings.scrub_defaults,
            scrubs_addresses: settings.scrub_ip_addresses,
            skipped,
            hits: AtomicU64::new(0),
        })
    }

    /// Returns how many values its rules have changed.
    pub fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }

    /// Whether there is nothing that it would ever change.
    pub fn is_idle(&self) -> bool {
        self.passes().next().is_none() && !self.filters_graphql
    }

    /// Whether it has rules that can reach fields which the settings spare.
    pub fn has_custom_rules(&self) -> bool {
        self.custom.is_some()
    }

    /// Returns whether some rule would find something in `text`, if it applied there.
    pub fn suspects(&self, text: &str) -> bool {
        let clues = Prefilter::of(text.as_bytes());
        self.passes().any(|pass| {
            // The settings look for e-mail addresses only in messages.
            let is_general = |rule: &&Rule| match rule.finder {
                Finder::Anything => false,
                Finder::Known(Detector::Email) => !pass.is_from_settings,
                _ => true,
            };
            let mut searches = pass
                .rules
                .iter()
                .filter(is_general)
                .flat_map(|rule| rule.finder.searches(clues));
            searches.any(|search| search.expression.is_match(text))
        })
    }

    fn passes(&self) -> impl Iterator<Item = &Pass> {
        self.custom.iter().chain(&self.standard)
    }

    /// Returns whether plain attachments are scrubbed, which takes a rule that names one.
    pub fn names_attachments(&self) -> bool {
        self.custom
            .as_ref()
            .is_some_and(|pass| pass.names_attachments)
    }

    /// Scrubs a file in place. Only the rules of `piiConfig` apply to files.
    pub fn scrub_file(&self, name: &str, data: &mut [u8], kind: FileKind) {
        if let Some(pass) = &self.custom {
            binary::scrub(pass, name, data, kind);
        }
    }

    pub fn scrub_view_hierarchy(&self, document: &mut Document<'_>) {
        for pass in self.passes() {
            loose::scrub(pass, document, loose::EVERYWHERE);
        }
    }

    /// Scrubs a replay's recording, whose entries may inflate to `limit` bytes.
    pub fn scrub_recording(
        &self,
        payload: &Bytes,
        limit: usize,
    ) -> Result<Vec<u8>, RecordingError> {
        let passes: Vec<&Pass> = self.passes().collect();
        loose::scrub_recording(&passes, payload, limit)
    }

    /// Scrubs the object `root`, which must conform to `schema`.
    pub fn scrub(&self, payload: &mut Annotated<'_>, root: Id, schema: &'static Schema) {
        if self.filters_graphql && std::ptr::eq(schema, &tables::EVENT) {
            graphql::filter(&mut payload.document, root);
        }
        for pass in self.passes() {
            let changed = walk::scrub(pass, payload, root, schema);
            if changed > 0 {
                self.hits.fetch_add(changed as u64, Relaxed);
            }
        }
        if self.filters_cookies {
            cookies::filter_sessions(payload, root);
        }
    }
}
