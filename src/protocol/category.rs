//! The units in which Sentry counts data.

macro_rules! categories {
    ($($variant:ident = $number:literal $name:literal,)*) => {
        /// A kind of data, as quotas, rate limits and outcomes name it.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[repr(u8)]
        pub(crate) enum Category { $($variant = $number,)* }

        impl Category {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub fn from_name(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)*
                    "user_report_v2" => Some(Self::Feedback),
                    _ => None,
                }
            }

            pub fn from_number(number: u8) -> Option<Self> {
                match number { $($number => Some(Self::$variant),)* _ => None }
            }
        }
    };
}

categories! {
    Default = 0 "default",
    Error = 1 "error",
    Transaction = 2 "transaction",
    Security = 3 "security",
    Attachment = 4 "attachment",
    Session = 5 "session",
    Profile = 6 "profile",
    Replay = 7 "replay",
    TransactionIndexed = 9 "transaction_indexed",
    Monitor = 10 "monitor",
    ProfileIndexed = 11 "profile_indexed",
    Span = 12 "span",
    Feedback = 14 "feedback",
    MetricBucket = 15 "metric_bucket",
    SpanIndexed = 16 "span_indexed",
    ProfileChunk = 18 "profile_chunk",
    AttachmentItem = 22 "attachment_item",
    LogItem = 23 "log_item",
    LogByte = 24 "log_byte",
    ProfileChunkUi = 26 "profile_chunk_ui",
    TraceMetric = 33 "trace_metric",
    ProfileBackend = 35 "profile_backend",
    ProfileUi = 36 "profile_ui",
    TraceMetricByte = 37 "trace_metric_byte",
    // This one is Baton's own. The ledger uses it for items that Sentry does not count.
    Other = 63 "other",
}

impl Category {
    /// One more than the highest number.
    pub const LIMIT: usize = Self::Other as usize + 1;

    /// Returns whether the category counts items. Bytes, and items that are counted a second time
    /// under another name, would swamp a sum.
    pub fn counts_items(self) -> bool {
        !matches!(
            self,
            Self::Attachment
                | Self::LogByte
                | Self::TraceMetricByte
                | Self::ProfileUi
                | Self::ProfileBackend
        )
    }

    /// Returns the category that counts only the stored part of this one, if there is such a
    /// category.
    pub fn indexed(self) -> Option<Self> {
        match self {
            Self::Transaction => Some(Self::TransactionIndexed),
            Self::Span => Some(Self::SpanIndexed),
            Self::Profile => Some(Self::ProfileIndexed),
            _ => None,
        }
    }
}

/// Amounts by category. Indexed categories are left out: they follow from the others.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Quantities(smallvec::SmallVec<[(Category, u32); 2]>);

impl Quantities {
    pub fn of(category: Category, amount: usize) -> Self {
        Self::default().and(category, amount)
    }

    #[must_use]
    pub fn and(mut self, category: Category, amount: usize) -> Self {
        self.add(category, amount.try_into().unwrap_or(u32::MAX));
        self
    }

    pub fn add(&mut self, category: Category, amount: u32) {
        match self.0.iter_mut().find(|(known, _)| *known == category) {
            Some((_, sum)) => *sum = sum.saturating_add(amount),
            None if amount > 0 => self.0.push((category, amount)),
            None => {}
        }
    }

    pub fn merge(&mut self, other: &Self) {
        for (category, amount) in other.iter() {
            self.add(category, amount);
        }
    }

    /// Returns what is left of each amount after taking away `other`.
    pub fn minus(&self, other: &Self) -> Self {
        self.iter()
            .map(|(category, amount)| (category, amount.saturating_sub(other.get(category))))
            .collect()
    }

    pub fn get(&self, category: Category) -> u32 {
        self.iter()
            .find(|&(known, _)| known == category)
            .map_or(0, |(_, amount)| amount)
    }

    pub fn has(&self, category: Category) -> bool {
        self.get(category) > 0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Category, u32)> + '_ {
        self.0.iter().copied()
    }
}

impl FromIterator<(Category, u32)> for Quantities {
    fn from_iter<I: IntoIterator<Item = (Category, u32)>>(amounts: I) -> Self {
        let mut sum = Self::default();
        for (category, amount) in amounts {
            sum.add(category, amount);
        }
        sum
    }
}

impl schemars::JsonSchema for Category {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Category".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        let names: Vec<_> = Self::ALL.iter().map(|category| category.name()).collect();
        schemars::json_schema!({"enum": names})
    }
}
