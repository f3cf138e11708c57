//! The config that the upstream sets for all projects.

use serde::Deserialize;
use serde_json::Value;

use crate::rules::GenericFilters;
use crate::rules::extraction::GlobalExtraction;
use crate::rules::limits::Quota;

#[derive(Debug)]
pub(crate) struct Global {
    pub filters: GenericFilters,
    /// Whether `filters` could be read. If not, a later hop may still filter, so nothing is sampled.
    pub has_sound_filters: bool,
    pub quotas: Vec<Quota>,
    /// The rules for metric extraction, or `None` if they could not be read.
    pub extraction: Option<GlobalExtraction>,
    /// Describes each part of the config that was skipped.
    pub faults: Vec<String>,
    /// The config as it came, for downstream relays and for the next start.
    pub source: Value,
}

impl Default for Global {
    fn default() -> Self {
        Self::compile(serde_json::json!({}))
    }
}

impl Global {
    /// Compiles the config. A section that cannot be read is skipped, and the others still apply.
    pub fn compile(mut source: Value) -> Self {
        let mut faults = Vec::new();
        let filters: Option<GenericFilters> = section(&source, "filters", &mut faults);
        faults.extend(filters.iter().flat_map(GenericFilters::faults));
        super::project::drop_duplicate_filters(source.get_mut("filters"));
        Self {
            has_sound_filters: filters.is_some(),
            filters: filters.unwrap_or_default(),
            quotas: section(&source, "quotas", &mut faults).unwrap_or_default(),
            extraction: section(&source, "metricExtraction", &mut faults),
            faults,
            source,
        }
    }

    /// The share of Unreal archives that the edge is to unpack.
    pub fn unreal_expansion_rate(&self) -> f64 {
        self.source["options"]["relay.unreal-report-expansion.rollout-rate"]
            .as_f64()
            .unwrap_or(0.0)
    }
}

fn section<'de, T: Deserialize<'de> + Default>(
    source: &'de Value,
    name: &str,
    faults: &mut Vec<String>,
) -> Option<T> {
    let Some(value) = source.get(name) else {
        return Some(T::default());
    };
    match T::deserialize(value) {
        Ok(section) => Some(section),
        Err(error) => {
            faults.push(format!("{name}: {error}"));
            None
        }
    }
}
