//! What can be wrong with a scrubbing config.

/// The part of a config that an error is about.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum ConfigPart {
    /// A selector, as it is written.
    Selector(String),
    /// The rule with this id.
    Rule(String),
}

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) struct ScrubConfigError {
    pub part: ConfigPart,
    pub problem: Problem,
}

impl ScrubConfigError {
    pub(super) fn of_rule(id: &str, problem: Problem) -> Self {
        Self {
            part: ConfigPart::Rule(id.to_owned()),
            problem,
        }
    }
}

impl std::fmt::Display for ScrubConfigError {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (&self.part, &self.problem) {
            (ConfigPart::Rule(id), Problem::NoSuchRule { hint }) => {
                write!(formatter, "there is no rule {id:?}{hint}")
            }
            (ConfigPart::Rule(id), problem) => write!(formatter, "rule {id:?}: {problem}"),
            (ConfigPart::Selector(text), problem) => {
                write!(formatter, "selector {text:?}: {problem}")
            }
        }
    }
}

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum Problem {
    #[error("there is no such rule{hint}")]
    NoSuchRule { hint: String },
    #[error("unknown method {0:?}")]
    UnknownMethod(String),
    #[error("unknown type {0:?}")]
    UnknownRuleType(String),
    #[error("the type {rule_type:?} needs `{key}`")]
    MissingKey {
        rule_type: String,
        key: &'static str,
    },
    #[error(transparent)]
    Pattern(#[from] regex::Error),
    #[error("it is nested more than {0} levels deep")]
    TooDeep(usize),
    #[error("it ends too early")]
    UnexpectedEnd,
    #[error("unexpected {0:?}")]
    Unexpected(String),
    #[error("a path can have only one `**`")]
    SeveralDeepWildcards,
    #[error("`*` alone is no path; `**` selects everything")]
    LoneWildcard,
    #[error("there is no type `${0}`")]
    UnknownValueType(String),
    #[error("an index is too large")]
    Index(#[from] std::num::ParseIntError),
    #[error("a quote is never closed")]
    OpenQuote,
}
