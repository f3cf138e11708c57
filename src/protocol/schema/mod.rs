//! What Sentry's payloads hold, as data: each field's shape, and whether it may be personal.
//!
//! [`tables`] is the data. [`conform`] brings a payload into the declared shapes, so that filters
//! and the scrubber meet one form of each field, however an SDK wrote it.

pub(crate) mod attributes;
mod conform;
#[rustfmt::skip]
pub(crate) mod tables;
pub(crate) mod text;

use std::sync::OnceLock;

pub(crate) use conform::{compact_json, conform};

use crate::json::{KeyMap, Kind, NodeRef};

/// Which selectors can reach a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pii {
    /// Any selector can reach it.
    Always,
    /// Only a selector that names it can reach it.
    Named,
    /// No selector can reach it.
    Never,
}

/// The `$type` words of selectors, in the order in which applications sort by them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum ValueType {
    String,
    Binary,
    Number,
    Boolean,
    DateTime,
    Array,
    Object,
    Event,
    Attachments,
    Replay,
    Exception,
    Stacktrace,
    Frame,
    Request,
    User,
    LogEntry,
    Message,
    Thread,
    Breadcrumb,
    Log,
    TraceMetric,
    Span,
    Sdk,
    Minidump,
    HeapMemory,
    StackMemory,
}

impl ValueType {
    pub const fn bit(self) -> u32 {
        1 << self as u32
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Shape {
    /// Anything at all.
    Free,
    /// A string, number or boolean.
    Scalar,
    Text,
    /// A string; any other value is removed without a note, as Sentry overwrites or ignores it.
    TextOrNothing,
    /// A string, which a number or boolean becomes.
    Lenient,
    /// A string, which any other value becomes as JSON.
    JsonText,
    /// [`Shape::TextOrNothing`] of the type `$message`.
    Message,
    /// A file path, whose last component is never scrubbed. Any other value becomes `null`.
    Path,
    /// An IP address, or `{{auto}}`.
    Address,
    /// An object with any keys.
    Map(&'static Shape),
    Array(&'static Shape),
    Schema(&'static Schema),
    /// `{"values": […]}`, which a bare array or a single schema becomes.
    List(&'static Shape),
    /// A map, or a list of `[name, value]`.
    Pairs(Pairs),
    /// A map of records, chosen by each one's `type` or key.
    Contexts,
    /// A debug image, whose schema its `type` chooses.
    Image,
    /// A map of `{"type", "value"}`, whose values take their class from their name.
    Attributes,
    /// [`Shape::Attributes`] whose values Sentry takes whatever their `type` says.
    LooseAttributes,
}

impl Shape {
    /// Returns the [`Kind::bit`] of each kind of value that has this shape, whatever it holds.
    #[inline(always)]
    fn plain_kinds(self) -> u8 {
        let kinds = match self {
            Self::Free => u8::MAX,
            Self::Scalar => Kind::String.bit() | Kind::Number.bit() | Kind::Bool.bit(),
            Self::Text
            | Self::TextOrNothing
            | Self::Lenient
            | Self::JsonText
            | Self::Message
            | Self::Path => Kind::String.bit(),
            Self::Map(Self::Free) => Kind::Object.bit(),
            _ => 0,
        };
        kinds | Kind::Null.bit()
    }

    /// Returns whether a value of this shape may hold others that have classes of their own.
    fn has_classes_inside(self) -> bool {
        !matches!(self, Self::Free | Self::Scalar | Self::Text | Self::Map(_))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pairs {
    Tags,
    Headers,
    Cookies,
    Query,
}

/// An object with declared keys.
pub(crate) struct Schema {
    pub value_type: Option<ValueType>,
    /// The class of undeclared keys. If this is `None`, they are not forwarded.
    pub rest: Option<Pii>,
    /// Groups of keys that share a class and a shape. Whitespace separates the keys, and `a|b`
    /// makes `b` an alias of `a`.
    groups: &'static [(Pii, Shape, &'static str)],
    index: OnceLock<KeyMap<Field>>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Field {
    /// The canonical key and then its aliases in order of precedence, separated by `|`.
    names: &'static str,
    is_alias: bool,
    /// The kinds of value that conform as they are. Under an alias, none does.
    plain_kinds: u8,
    /// No rule can reach its value, or anything inside that.
    pub is_out_of_reach: bool,
    pub class: Pii,
    pub shape: Shape,
}

impl Schema {
    const fn new(
        value_type: Option<ValueType>,
        rest: Option<Pii>,
        groups: &'static [(Pii, Shape, &'static str)],
    ) -> Self {
        Self {
            value_type,
            rest,
            groups,
            index: OnceLock::new(),
        }
    }

    /// Returns the field that the key of `member` names.
    #[inline(always)]
    pub fn field(&self, member: NodeRef<'_>) -> Option<&Field> {
        self.fields().of(member)
    }

    #[inline(always)]
    pub fn fields(&self) -> &KeyMap<Field> {
        self.index.get_or_init(|| self.build_index())
    }

    pub fn field_named(&self, name: &str) -> Option<&Field> {
        self.fields().get(name)
    }

    #[cold]
    fn build_index(&self) -> KeyMap<Field> {
        let mut fields = Vec::new();
        for &(class, shape, keys) in self.groups {
            for names in keys.split_whitespace() {
                for (rank, name) in names.split('|').enumerate() {
                    let field = Field {
                        names,
                        is_alias: rank > 0,
                        plain_kinds: if rank > 0 { 0 } else { shape.plain_kinds() },
                        is_out_of_reach: class == Pii::Never && !shape.has_classes_inside(),
                        class,
                        shape,
                    };
                    fields.push((name, field));
                }
            }
        }
        fields.into_iter().collect()
    }
}

impl std::fmt::Debug for Schema {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Schema")
            .field("value_type", &self.value_type)
            .finish_non_exhaustive()
    }
}

/// Returns the schema of a conformed entry of `contexts`, or `None` if the entry is free-form.
pub(crate) fn context_schema(context: NodeRef<'_>) -> Option<&'static Schema> {
    match context.member("type") {
        // If a rule has emptied `type`, the key must not choose the schema in its place.
        Some(kind) => tables::context(&kind.as_str()?),
        None => tables::context(context.key()),
    }
}
