//! OpenTelemetry traces and logs, in JSON or protobuf, as containers of version 2 spans and logs.

mod message;
mod records;
mod values;

use std::time::SystemTime;

use serde_json::Value;

use self::message::{Field, Node};
use self::records::{Ancestry, Converted};
use super::{Attributes, BatchError};
use crate::json::Outline;
use crate::protocol::{Category, Item, content_type};

/// A batch is divided into containers of about this size.
const CONTAINER_BYTES: usize = 2 << 20;
/// A larger record is rejected, since converting it takes many times its size.
const MAX_RECORD_BYTES: usize = 2 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Signal {
    Traces,
    Logs,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OtlpEncoding {
    Json,
    Protobuf,
}

impl Signal {
    pub fn category(self) -> Category {
        match self {
            Self::Traces => Category::Span,
            Self::Logs => Category::LogItem,
        }
    }

    /// Returns the fields that lead from a request to its resources, scopes and records.
    fn fields(self) -> [Field; 3] {
        match self {
            Self::Traces => [
                Field(1, "resourceSpans"),
                Field(2, "scopeSpans"),
                Field(2, "spans"),
            ],
            Self::Logs => [
                Field(1, "resourceLogs"),
                Field(2, "scopeLogs"),
                Field(2, "logRecords"),
            ],
        }
    }

    fn container(self, entries: &[String]) -> Item {
        match self {
            Self::Traces => super::container("span", content_type::SPANS, entries),
            Self::Logs => super::container("log", content_type::LOGS, entries),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Export {
    pub containers: Vec<Item>,
    /// How many records are not valid.
    pub rejected: usize,
}

/// Returns the memory that converting a body takes, apart from the result.
pub(crate) fn footprint(body_size: usize, encoding: OtlpEncoding) -> usize {
    /// One record at a time is indexed, which takes up to this many times its size.
    const INDEX_FACTOR: usize = 16;

    match encoding {
        OtlpEncoding::Json => 2 * body_size + INDEX_FACTOR * body_size.min(MAX_RECORD_BYTES),
        OtlpEncoding::Protobuf => 2 * body_size,
    }
}

/// Converts the body of an export request.
///
/// Each entry repeats what its batch says only once, so a small body could grow without bound. The
/// entries together may take `limit` bytes.
pub(crate) fn convert(
    body: &[u8],
    encoding: OtlpEncoding,
    signal: Signal,
    limit: usize,
    now: SystemTime,
) -> Result<Export, BatchError> {
    let malformed = |problem: &dyn std::fmt::Display| {
        BatchError::Malformed(format!("invalid OTLP data: {problem}"))
    };
    let text;
    let request = match encoding {
        OtlpEncoding::Protobuf => Node::Bytes(body),
        OtlpEncoding::Json => {
            text = String::from_utf8_lossy(body);
            Node::Outline(Outline::of(&text).ok_or_else(|| malformed(&"it is not JSON"))?)
        }
    };
    let [resources, scopes, records] = signal.fields();
    let is_sound =
        |resource: Node<'_>| resource.is_message() && resource.all(scopes).all(Node::is_message);
    if !request.is_message() || !request.all(resources).all(is_sound) {
        return Err(malformed(&"it is no export request"));
    }

    let mut converter = Converter {
        signal,
        now,
        ancestry: Ancestry::default(),
        export: Export::default(),
        entries: Vec::new(),
        open_bytes: 0,
        room: limit,
    };
    if signal == Signal::Traces {
        for span in request
            .all(resources)
            .flat_map(|one| one.all(scopes))
            .flat_map(|one| one.all(records))
        {
            span.read(MAX_RECORD_BYTES, |span| converter.ancestry.add(span));
        }
    }
    for resource in request.all(resources) {
        let of_resource = inherited(resource.get(Field(1, "resource")), resource_attributes);
        for scope in resource.all(scopes) {
            let of_scope = inherited(scope.get(Field(1, "scope")), scope_attributes);
            for record in scope.all(records) {
                converter
                    .add(record, [&of_resource, &of_scope])
                    .ok_or(BatchError::TooLarge(limit))?;
            }
        }
    }
    converter.close_container();
    Ok(converter.export)
}

struct Converter {
    signal: Signal,
    now: SystemTime,
    ancestry: Ancestry,
    export: Export,
    /// The entries of the container that is being filled, and their size.
    entries: Vec<String>,
    open_bytes: usize,
    room: usize,
}

impl Converter {
    fn convert(&self, record: Node<'_>) -> Option<Converted> {
        record.read(MAX_RECORD_BYTES, |record| match self.signal {
            Signal::Traces => records::span(record, &self.ancestry),
            Signal::Logs => records::log(record, self.now),
        })?
    }

    /// Adds a record, with the attributes that it inherits. Returns `None` if there is no room.
    fn add(&mut self, record: Node<'_>, inherited: [&str; 2]) -> Option<()> {
        let Some(converted) = self.convert(record) else {
            self.export.rejected += 1;
            return Some(());
        };
        let mut entry = Value::Object(converted.members).to_string();
        entry.pop();
        entry.extend([
            ",\"attributes\":{",
            inherited[0],
            inherited[1],
            &members_of(&converted.attributes),
        ]);
        entry.pop();
        entry.push_str("}}");

        self.room = self.room.checked_sub(entry.len())?;
        if self.open_bytes + entry.len() > CONTAINER_BYTES {
            self.close_container();
        }
        self.open_bytes += entry.len();
        self.entries.push(entry);
        Some(())
    }

    fn close_container(&mut self) {
        if !self.entries.is_empty() {
            self.export
                .containers
                .push(self.signal.container(&self.entries));
            self.entries.clear();
            self.open_bytes = 0;
        }
    }
}

/// Writes attributes as the members of an object, each with a comma after it.
fn members_of(attributes: &Attributes) -> String {
    if attributes.0.is_empty() {
        return String::new();
    }
    let object = serde_json::to_string(&attributes.0).unwrap_or_default();
    let members = object
        .get(1..object.len().saturating_sub(1))
        .unwrap_or_default();
    format!("{members},")
}

/// Writes the attributes of a resource or a scope. One that cannot be read has none.
fn inherited(message: Option<Node<'_>>, attributes: fn(Node<'_>) -> Attributes) -> String {
    let attributes = message.and_then(|message| message.read(MAX_RECORD_BYTES, attributes));
    members_of(&attributes.unwrap_or_default())
}

fn resource_attributes(resource: Node<'_>) -> Attributes {
    let mut attributes = Attributes::default();
    attributes.add_all("resource.", resource, Field(1, "attributes"));
    let language = attributes
        .0
        .get("resource.telemetry.sdk.language")
        .and_then(|language| language["value"].as_str());
    let platform = language.map(|language| match language {
        "nodejs" => "node",
        "webjs" => "javascript",
        "dotnet" => "csharp",
        "cpp" | "rust" => "native",
        "erlang" => "elixir",
        "swift" => "cocoa",
        other => other,
    });
    attributes.set("sentry.platform", platform.map(String::from));
    attributes
}

fn scope_attributes(scope: Node<'_>) -> Attributes {
    let mut attributes = Attributes::default();
    attributes.add_all("instrumentation.", scope, Field(3, "attributes"));
    attributes.set_text("instrumentation.name", scope, Field(1, "name"));
    attributes.set_text("instrumentation.version", scope, Field(2, "version"));
    attributes
}
