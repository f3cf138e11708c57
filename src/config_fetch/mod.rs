//! Keeps the policies fresh: from the upstream, from files, and across restarts.

mod cache;
pub(crate) mod files;
mod projects;
mod registration;

pub(crate) use cache::Cache;
pub(crate) use projects::{fetch_global_config, fetch_project_configs};
pub(crate) use registration::{register, stay_registered};
