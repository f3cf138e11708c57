//! Removes personal data from payloads.
//!
//! A config is compiled once into passes. In a pass, selectors are one [automaton](automaton) that
//! is stepped as the [walk] descends, and each [detector](detect) sits behind clues that a
//! single scan of a string gives, so that most strings never meet a regex.

mod automaton;
mod binary;
mod config;
mod cookies;
mod detect;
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

pub(crate) use config::ScrubConfig;

use self::automaton::Pass;
use crate::json::Id;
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
    /// The rules that were skipped, in words.
    pub faults: Vec<String>,
}

impl Scrubber {
    /// Fails if a selector cannot be read: to skip it would let data through unnoticed.
    pub fn compile(config: &ScrubConfig) -> Result<Self, String> {
        let settings = &config.datascrubbing_settings;
        let mut faults = Vec::new();
        let custom = config
            .pii_config
            .as_ref()
            .map(|config| Pass::compile(config, false, &mut faults))
            .transpose()?;
        Ok(Self {
            custom: custom.flatten(),
            standard: Pass::compile(&settings.expand(), true, &mut faults)?,
            filters_graphql: settings.scrub_data,
            filters_cookies: settings.scrub_data && settings.scrub_defaults,
            scrubs_addresses: settings.scrub_ip_addresses,
            faults,
        })
    }

    /// Whether there is nothing that it would ever change.
    pub fn is_idle(&self) -> bool {
        self.passes().next().is_none() && !self.filters_graphql
    }

    /// Whether it has rules that can reach fields which the settings spare.
    pub fn has_custom_rules(&self) -> bool {
        self.custom.is_some()
    }

    fn passes(&self) -> impl Iterator<Item = &Pass> {
        self.custom.iter().chain(&self.standard)
    }

    /// Scrubs the object `root`, which must conform to `schema`.
    pub fn scrub(&self, payload: &mut Annotated<'_>, root: Id, schema: &'static Schema) {
        if self.filters_graphql && std::ptr::eq(schema, &tables::EVENT) {
            graphql::filter(&mut payload.document, root);
        }
        for pass in self.passes() {
            walk::scrub(pass, payload, root, schema);
        }
        if self.filters_cookies {
            cookies::filter_unsplit(payload, root);
        }
    }
}
