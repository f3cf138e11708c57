//! The streams of the queue, and the groups of records that take turns within them.

use crate::protocol::{Category, ProjectKey, Quantities};

/// The reader of the streams that no destination reads.
pub(crate) const INTERNAL: &str = "baton";

/// The numbers are stored in records, so a new stream goes at the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Stream {
    /// Errors, crashes, check-ins and feedback.
    Urgent,
    /// All other envelopes.
    Bulk,
    /// Envelopes that failed or are held by a rate limit.
    Retry,
    /// Metric buckets, before aggregation.
    Buckets,
    /// Envelopes whose project config is not known yet.
    Waiting,
    /// Envelopes that a destination refused.
    Dead,
    /// Spans and transactions that wait for the verdict on their trace.
    Held,
    /// The ids of the traces that rules want.
    Marks,
}

impl Stream {
    pub const ALL: [Self; 8] = [
        Self::Urgent,
        Self::Bulk,
        Self::Retry,
        Self::Buckets,
        Self::Waiting,
        Self::Dead,
        Self::Held,
        Self::Marks,
    ];
    /// The streams that each destination reads.
    pub const DELIVERED: [Self; 3] = [Self::Urgent, Self::Bulk, Self::Retry];

    pub fn name(self) -> &'static str {
        match self {
            Self::Urgent => "urgent",
            Self::Bulk => "bulk",
            Self::Retry => "retry",
            Self::Buckets => "buckets",
            Self::Waiting => "waiting",
            Self::Dead => "dead",
            Self::Held => "held",
            Self::Marks => "marks",
        }
    }

    pub fn is_delivered(self) -> bool {
        Self::DELIVERED.contains(&self)
    }

    pub fn readers(self, destinations: &[String]) -> Vec<String> {
        if self.is_delivered() {
            destinations.to_vec()
        } else {
            vec![INTERNAL.to_owned()]
        }
    }
}

/// What someone may be paged for does not wait behind spans and logs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    Urgent,
    Bulk,
}

impl Priority {
    pub const ALL: [Self; 2] = [Self::Urgent, Self::Bulk];

    /// Returns the stream for new records of this priority.
    pub fn stream(self) -> Stream {
        match self {
            Self::Urgent => Stream::Urgent,
            Self::Bulk => Stream::Bulk,
        }
    }
}

const URGENT_CATEGORIES: [Category; 4] = [
    Category::Error,
    Category::Security,
    Category::Monitor,
    Category::Feedback,
];

/// The records of one DSN key and one category. A backend tends to treat them alike, so they fail,
/// wait and recover together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Lane {
    pub key: ProjectKey,
    pub category: Category,
}

impl Lane {
    /// Returns the lane of a record that holds `quantities`.
    pub fn of(key: ProjectKey, quantities: &Quantities) -> Self {
        let urgent = URGENT_CATEGORIES
            .into_iter()
            .find(|&one| quantities.has(one));
        let first = || quantities.iter().next().map(|(category, _)| category);
        let category = urgent.or_else(first).unwrap_or(Category::Other);
        Self { key, category }
    }

    pub fn priority(self) -> Priority {
        if URGENT_CATEGORIES.contains(&self.category) {
            Priority::Urgent
        } else {
            Priority::Bulk
        }
    }
}
