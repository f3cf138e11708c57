//! Baton is a relay between Sentry SDKs and any Sentry-compatible backend.
//!
//! Most people want the `baton` command. This library holds the parts that are of use on their own:
//!
//! - [`pattern`]: globs and path patterns that match without backtracking;
//! - [`stream`]: processing strategies over an ordered log;
//! - [`buckets`]: metric buckets and their aggregation;
//! - [`protocol`]: envelopes and native debug images;
//! - [`rules`]: conditions, generic filters and sampling rules.

mod admin;
mod app;
mod blocking;
pub mod buckets;
mod cli;
mod config;
mod config_fetch;
mod delivery;
mod health;
mod ingest;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod json;
mod ledger;
mod log_limit;
mod memo;
pub mod pattern;
mod pipeline;
mod policy;
mod processor;
pub mod protocol;
mod queue;
mod redact;
pub mod rules;
mod scratch;
mod scrub;
mod spelling;
pub mod stream;
mod system;
mod upstream;

pub use cli::main;
