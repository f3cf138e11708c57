//! What the queue stores of an envelope; `docs/queue.md` describes the bytes.

use std::borrow::Cow;
use std::time::SystemTime;

use bytes::Bytes;
use smallvec::{SmallVec, smallvec};
use uuid::Uuid;

use super::{Lane, Stream};
use crate::ledger::OutcomeScope;
use crate::protocol::encoding::{DecodeError, Encoding};
use crate::protocol::{
    Category, Envelope, EnvelopeError, Hold, ProjectKey, Quantities, RequestMeta, time,
};

/// The destination that `relay.upstream` names.
pub(crate) const UPSTREAM: &str = "upstream";
const VERSION: u8 = 1;

/// The names of some destinations. The upstream's alone takes no allocation.
pub(crate) type Destinations = SmallVec<[Cow<'static, str>; 1]>;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Record {
    /// Only what delivery needs for HTTP headers is stored. The envelope header has the rest.
    pub sender: RequestMeta,
    pub event_id: Option<Uuid>,
    pub quantities: Quantities,
    /// Who is still to get it.
    pub destinations: Destinations,
    pub attempts: u32,

    /// For a dead letter: why.
    pub note: Option<String>,
    /// The body is a batch for the upstream's route at this path, not an envelope.
    pub route: Option<String>,
    /// The flush partition of a batch of buckets.
    pub shard: Option<u32>,
    /// For a check-in, a hash of its monitor's slug. Check-ins of one monitor keep their order.
    pub monitor: Option<u32>,
    /// The envelope waits for its project's config, and the local rules have already been applied.
    pub has_passed_local_rules: bool,
    /// The trace by which operators can look the record up.
    pub trace_id: Option<Uuid>,
    pub hold: Option<Box<Hold>>,
    pub encoding: Encoding,
    pub body: Bytes,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum UnreadableRecord {
    #[error("a queue record is malformed, or of a newer format")]
    Malformed,
    #[error(transparent)]
    Body(#[from] DecodeError),
    #[error(transparent)]
    Envelope(#[from] EnvelopeError),
    #[error("the body cannot be encoded again: {0}")]
    Transcode(#[from] std::io::Error),
}

mod tag {
    pub const BODY: u8 = 0;
    pub const PROJECT: u8 = 1;
    pub const EVENT_ID: u8 = 2;
    pub const QUANTITY: u8 = 3;
    pub const DESTINATION: u8 = 4;
    pub const CLIENT: u8 = 5;
    pub const PROTOCOL: u8 = 6;
    pub const ORIGIN: u8 = 7;
    pub const USER_AGENT: u8 = 8;
    pub const FORWARDED_FOR: u8 = 9;
    pub const SIGNATURE: u8 = 10;
    pub const INTERNAL: u8 = 11;
    pub const ATTEMPTS: u8 = 12;
    // Tag 13 held the time of a retry. It is passed over, and must not be used again.
    pub const NOTE: u8 = 14;
    pub const ROUTE: u8 = 15;
    pub const SHARD: u8 = 16;
    pub const MONITOR: u8 = 17;
    pub const LOCAL_RULES_PASSED: u8 = 18;
    pub const TRACE_ID: u8 = 19;
    pub const HOLD: u8 = 20;
}

impl Record {
    /// A record for the upstream alone, with a body that is not encoded yet.
    pub fn new(sender: RequestMeta, quantities: Quantities, body: impl Into<Bytes>) -> Self {
        Self {
            sender,
            event_id: None,
            quantities,
            destinations: smallvec![UPSTREAM.into()],
            attempts: 0,

            note: None,
            route: None,
            shard: None,
            monitor: None,
            has_passed_local_rules: false,
            trace_id: None,
            hold: None,
            encoding: Encoding::Identity,
            body: body.into(),
        }
    }

    /// Wraps bytes of the queue that are no record, so that they can be kept as a dead letter.
    pub fn of_unreadable(bytes: Bytes, now: SystemTime) -> Self {
        let sender = RequestMeta::anonymous(ProjectKey::NONE, None, now);
        Self {
            note: Some("unreadable record".into()),
            destinations: Destinations::new(),
            ..Self::new(sender, Quantities::default(), bytes)
        }
    }

    /// Sets the body. If compression fails, it is kept plain.
    #[must_use]
    pub fn with_body(mut self, plain: Vec<u8>, encoding: Encoding) -> Self {
        if encoding != Encoding::Identity
            && let Ok(encoded) = encoding.encode(&plain)
        {
            self.encoding = encoding;
            self.body = encoded.into();
        } else {
            self.encoding = Encoding::Identity;
            self.body = plain.into();
        }
        self
    }

    /// Sets the body to an envelope. If compression fails, it is kept plain.
    #[must_use]
    pub fn with_envelope(self, envelope: &Envelope, encoding: Encoding) -> Self {
        match envelope.encode(encoding) {
            Ok(body) => Self {
                encoding,
                body: body.into(),
                ..self
            },
            Err(_) => self.with_body(envelope.to_vec(), Encoding::Identity),
        }
    }

    pub fn plain_body(&self) -> Result<Bytes, DecodeError> {
        self.encoding.decode(self.body.clone(), u32::MAX as usize)
    }

    /// Returns about how large the body is once decoded. Only zstd tells that, and not always.
    pub fn decoded_size_estimate(&self) -> usize {
        match (
            self.encoding,
            zstd::zstd_safe::get_frame_content_size(&self.body),
        ) {
            (Encoding::Identity, _) => self.body.len(),
            (Encoding::Zstd, Ok(Some(size))) => size as usize,
            // Only a large envelope is written without its size.
            (Encoding::Zstd, _) => usize::MAX,
            _ => self.body.len() * 16,
        }
    }

    pub fn envelope(&self) -> Result<Envelope, UnreadableRecord> {
        Ok(Envelope::parse(self.plain_body()?)?)
    }

    pub fn scope(&self) -> OutcomeScope<'_> {
        OutcomeScope {
            trace_id: self.trace_id,
            ..OutcomeScope::new(&self.sender, self.event_id, &self.quantities)
        }
    }

    pub fn lane(&self) -> Lane {
        Lane::of(self.sender.key, &self.quantities)
    }

    /// Returns the stream to which the record goes when it is new.
    pub fn stream(&self) -> Stream {
        self.lane().priority().stream()
    }

    pub fn is_for(&self, destination: &str) -> bool {
        self.destinations.iter().any(|name| name == destination)
    }

    pub fn encode(&self) -> Vec<u8> {
        let sender = &self.sender;
        let mut out = Vec::with_capacity(self.body.len() + 384);
        out.extend([VERSION, self.encoding as u8]);
        out.extend(sender.key.as_str().as_bytes());
        out.extend(time::millis(sender.received_at).to_le_bytes());
        let mut field = |tag: u8, value: &[u8]| {
            out.push(tag);
            out.extend((value.len() as u32).to_le_bytes());
            out.extend_from_slice(value);
        };
        for (tag, number) in [
            (tag::PROJECT, sender.project_id),
            (tag::PROTOCOL, Some(sender.version.into())),
            (tag::INTERNAL, sender.is_internal.then_some(1)),
            (
                tag::ATTEMPTS,
                (self.attempts > 0).then_some(self.attempts.into()),
            ),
            (tag::SHARD, self.shard.map(u64::from)),
            (tag::MONITOR, self.monitor.map(u64::from)),
            (
                tag::LOCAL_RULES_PASSED,
                self.has_passed_local_rules.then_some(1),
            ),
        ] {
            if let Some(number) = number {
                field(tag, &number.to_le_bytes());
            }
        }
        for (tag, text) in [
            (tag::CLIENT, sender.client.as_ref()),
            (tag::ORIGIN, sender.origin.as_ref()),
            (tag::USER_AGENT, sender.user_agent.as_ref()),
            (tag::FORWARDED_FOR, Some(&sender.forwarded_for)),
            (tag::SIGNATURE, sender.signature.as_ref()),
            (tag::NOTE, self.note.as_ref()),
            (tag::ROUTE, self.route.as_ref()),
        ] {
            if let Some(text) = text {
                field(tag, text.as_bytes());
            }
        }
        if let Some(id) = self.event_id {
            field(tag::EVENT_ID, id.as_bytes());
        }
        if let Some(id) = self.trace_id {
            field(tag::TRACE_ID, id.as_bytes());
        }
        if let Some(hold) = &self.hold {
            field(tag::HOLD, &hold.encode());
        }
        for (category, amount) in self.quantities.iter() {
            field(
                tag::QUANTITY,
                &(u64::from(category as u8) << 32 | u64::from(amount)).to_le_bytes(),
            );
        }
        for name in &self.destinations {
            field(tag::DESTINATION, name.as_bytes());
        }
        field(tag::BODY, &self.body);
        out
    }

    /// Fields with unknown tags are passed over.
    pub fn decode(bytes: &Bytes) -> Result<Self, UnreadableRecord> {
        Self::read(bytes).ok_or(UnreadableRecord::Malformed)
    }

    fn read(bytes: &Bytes) -> Option<Self> {
        let (&[VERSION, encoding], rest) = bytes.split_first_chunk::<2>()? else {
            return None;
        };
        let (key, rest) = rest.split_first_chunk::<32>()?;
        let (received_at, mut rest) = rest.split_first_chunk::<8>()?;
        let received_at = time::from_millis(u64::from_le_bytes(*received_at));
        let sender = RequestMeta::anonymous(ProjectKey::from_bytes(key).ok()?, None, received_at);
        let mut record = Self::new(sender, Quantities::default(), Bytes::new());
        record.encoding = Encoding::from_number(encoding)?;
        record.destinations.clear();
        loop {
            let (&[tag, ref length @ ..], after) = rest.split_first_chunk::<5>()?;
            let (value, following) = after.split_at_checked(u32::from_le_bytes(*length) as usize)?;
            if tag == tag::BODY {
                record.body = bytes.slice_ref(value);
                return Some(record);
            }
            record.read_field(tag, value)?;
            rest = following;
        }
    }

    /// Returns `None` if the value does not have the form that its tag asks for.
    fn read_field(&mut self, tag: u8, value: &[u8]) -> Option<()> {
        let number = || value.try_into().ok().map(u64::from_le_bytes);
        let small_number = || u32::try_from(number()?).ok();
        let text = || std::str::from_utf8(value).ok().map(String::from);
        match tag {
            tag::PROJECT => self.sender.project_id = Some(number()?),
            tag::EVENT_ID => self.event_id = Some(Uuid::from_slice(value).ok()?),
            tag::QUANTITY => {
                let category = Category::from_number((number()? >> 32) as u8);
                self.quantities
                    .add(category.unwrap_or(Category::Other), number()? as u32);
            }
            tag::DESTINATION if value == UPSTREAM.as_bytes() => {
                self.destinations.push(UPSTREAM.into())
            }
            tag::DESTINATION => self.destinations.push(text()?.into()),
            tag::CLIENT => self.sender.client = Some(text()?),
            tag::PROTOCOL => self.sender.version = number()?.try_into().ok()?,
            tag::ORIGIN => self.sender.origin = Some(text()?),
            tag::USER_AGENT => self.sender.user_agent = Some(text()?),
            tag::FORWARDED_FOR => self.sender.forwarded_for = text()?,
            tag::SIGNATURE => self.sender.signature = Some(text()?),
            tag::INTERNAL => self.sender.is_internal = number()? != 0,
            tag::ATTEMPTS => self.attempts = small_number()?,

            tag::NOTE => self.note = Some(text()?),
            tag::ROUTE => self.route = Some(text()?),
            tag::TRACE_ID => self.trace_id = Some(Uuid::from_slice(value).ok()?),
            tag::HOLD => self.hold = Some(Box::new(Hold::decode(value)?)),
            tag::SHARD => self.shard = Some(small_number()?),
            tag::MONITOR => self.monitor = Some(small_number()?),
            tag::LOCAL_RULES_PASSED => self.has_passed_local_rules = number()? != 0,
            _ => {}
        }
        Some(())
    }
}
