//! Selectors: the language that says where in a payload a rule applies.

use super::error::{ConfigPart, Problem, ScrubConfigError};
use crate::protocol::schema::ValueType;

const MAX_NESTING: usize = 32;

/// The derived order is the one in which applications run.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Selector {
    And(Vec<Selector>),
    Or(Vec<Selector>),
    Not(Box<Selector>),
    /// Matches the end of a value's path.
    Path(Vec<Segment>),
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Segment {
    Type(ValueType),
    Index(usize),
    Key(String),
    /// `*`: any one level.
    Any,
    /// `**`: one or more levels.
    Deep,
}

/// Whether a path names its target closely enough to reach a value that is not scrubbed by default.
pub(super) fn is_specific(path: &[Segment]) -> bool {
    path.iter().enumerate().all(|(index, part)| match part {
        Segment::Type(value_type) => index == 0 && *value_type > ValueType::Object,
        Segment::Deep => false,
        Segment::Index(_) | Segment::Key(_) | Segment::Any => true,
    })
}

fn value_type(name: &str) -> Option<ValueType> {
    use ValueType::*;
    Some(match name {
        "string" => String,
        "binary" => Binary,
        "number" => Number,
        "boolean" | "bool" => Boolean,
        "datetime" => DateTime,
        "array" | "list" => Array,
        "object" => Object,
        "event" => Event,
        "attachments" => Attachments,
        "replay" => Replay,
        "error" | "exception" => Exception,
        "stack" | "stacktrace" => Stacktrace,
        "frame" => Frame,
        "http" | "request" => Request,
        "user" => User,
        "logentry" => LogEntry,
        "message" => Message,
        "thread" => Thread,
        "breadcrumb" => Breadcrumb,
        "log" => Log,
        "trace_metric" => TraceMetric,
        "span" => Span,
        "sdk" => Sdk,
        "minidump" => Minidump,
        "heap_memory" => HeapMemory,
        "stack_memory" => StackMemory,
        _ => return None,
    })
}

impl Selector {
    /// Reads a selector, or one of the words that older configs have in its place.
    pub fn parse(text: &str) -> Result<Self, ScrubConfigError> {
        match text {
            "text" | "freeform" | "email" | "sensitive" => {
                Ok(Self::Path(vec![Segment::Type(ValueType::String)]))
            }
            "databag" | "container" => Ok(Self::Path(vec![Segment::Type(ValueType::Object)])),
            _ => Parser {
                rest: text,
                depth: 0,
            }
            .whole(),
        }
        .map_err(|problem| ScrubConfigError {
            part: ConfigPart::Selector(text.to_owned()),
            problem,
        })
    }

    /// Returns whether this is a plain path that starts with `$attachments.<file name>`.
    pub fn names_attachment(&self) -> bool {
        let Self::Path(segments) = self else {
            return false;
        };
        matches!(
            segments[..],
            [Segment::Type(ValueType::Attachments), Segment::Key(_), ..]
        )
    }

    /// Reads a selector that leaves room to be nested into another.
    pub fn parse_plain(text: &str) -> Result<Self, Problem> {
        Parser {
            rest: text,
            depth: 2,
        }
        .whole()
    }
}

struct Parser<'a> {
    rest: &'a str,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn whole(mut self) -> Result<Selector, Problem> {
        let selector = self.alternatives()?;
        if self.rest.trim().is_empty() {
            Ok(selector)
        } else {
            Err(self.unexpected())
        }
    }

    fn unexpected(&self) -> Problem {
        match self.rest.trim_start() {
            "" => Problem::UnexpectedEnd,
            rest => Problem::Unexpected(rest.to_owned()),
        }
    }

    fn eat(&mut self, token: &str) -> bool {
        let Some(rest) = self.rest.trim_start().strip_prefix(token) else {
            return false;
        };
        self.rest = rest;
        true
    }

    fn take_while(&mut self, accepts: impl Fn(char) -> bool) -> &'a str {
        let end = self.rest.find(|c| !accepts(c)).unwrap_or(self.rest.len());
        let (taken, rest) = self.rest.split_at(end);
        self.rest = rest;
        taken
    }

    fn joined(
        &mut self,
        [double, single]: [&str; 2],
        operand: fn(&mut Self) -> Result<Selector, Problem>,
        join: fn(Vec<Selector>) -> Selector,
    ) -> Result<Selector, Problem> {
        let mut operands = vec![operand(self)?];
        while self.eat(double) || self.eat(single) {
            operands.push(operand(self)?);
        }
        Ok(if operands.len() == 1 {
            operands.remove(0)
        } else {
            join(operands)
        })
    }

    fn alternatives(&mut self) -> Result<Selector, Problem> {
        self.joined(
            ["||", "|"],
            |parser| parser.joined(["&&", "&"], Self::term, Selector::And),
            Selector::Or,
        )
    }

    fn term(&mut self) -> Result<Selector, Problem> {
        let is_negated = self.eat("!") || self.eat("~");
        let inner = if self.eat("(") {
            self.group()?
        } else {
            self.path()?
        };
        Ok(if is_negated {
            Selector::Not(Box::new(inner))
        } else {
            inner
        })
    }

    fn group(&mut self) -> Result<Selector, Problem> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Err(Problem::TooDeep(MAX_NESTING));
        }
        let inner = self.alternatives()?;
        self.depth -= 1;
        if self.eat(")") {
            Ok(inner)
        } else {
            Err(self.unexpected())
        }
    }

    fn path(&mut self) -> Result<Selector, Problem> {
        let mut parts = vec![self.part()?];
        while self.eat(".") {
            parts.push(self.part()?);
        }
        match parts.iter().filter(|part| **part == Segment::Deep).count() {
            2.. => Err(Problem::SeveralDeepWildcards),
            _ if parts == [Segment::Any] => Err(Problem::LoneWildcard),
            _ => Ok(Selector::Path(parts)),
        }
    }

    fn part(&mut self) -> Result<Segment, Problem> {
        let is_name = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
        self.rest = self.rest.trim_start();
        match self.rest.chars().next() {
            _ if self.eat("**") => Ok(Segment::Deep),
            _ if self.eat("*") => Ok(Segment::Any),
            _ if self.eat("'") => self.quoted(),
            _ if self.eat("$") => {
                let name = self.take_while(is_name);
                value_type(name)
                    .map(Segment::Type)
                    .ok_or_else(|| Problem::UnknownValueType(name.to_owned()))
            }
            Some('0'..='9') => self
                .take_while(|c| c.is_ascii_digit())
                .parse()
                .map(Segment::Index)
                .map_err(Problem::Index),
            Some('a'..='z' | 'A'..='Z' | '_') => {
                Ok(Segment::Key(self.take_while(is_name).to_owned()))
            }
            _ => Err(self.unexpected()),
        }
    }

    fn quoted(&mut self) -> Result<Segment, Problem> {
        let mut key = String::new();
        loop {
            let (text, rest) = self.rest.split_once('\'').ok_or(Problem::OpenQuote)?;
            key.push_str(text);
            self.rest = rest.strip_prefix('\'').unwrap_or(rest);
            if self.rest.len() == rest.len() {
                return Ok(Segment::Key(key));
            }
            key.push('\'');
        }
    }
}
