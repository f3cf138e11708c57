//! What the queue stores of an envelope; `docs/queue.md` describes the bytes.

use std::cell::RefCell;
use std::time::SystemTime;

use bytes::Bytes;
use uuid::Uuid;

use super::Stream;
use crate::protocol::encoding::{DecodeError, Encoding};
use crate::protocol::{
    Category, Envelope, EnvelopeError, ProjectKey, Quantities, RequestMeta, time,
};

/// The destination that `relay.upstream` names.
pub(crate) const UPSTREAM: &str = "upstream";
const VERSION: u8 = 1;
const SMALL_BYTES: usize = 64 << 10;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Record {
    /// What delivery needs of it for HTTP headers; the envelope header has the rest.
    pub sender: RequestMeta,
    pub event_id: Option<Uuid>,
    pub quantities: Quantities,
    /// Who is still to get it.
    pub destinations: Vec<String>,
    pub attempts: u32,
    /// A retry is not due before this time.
    pub not_before: Option<SystemTime>,
    /// For a dead letter: why.
    pub note: Option<String>,
    /// The body is a batch for the upstream's route at this path, not an envelope.
    pub route: Option<String>,
    /// The flush partition of a batch of buckets.
    pub shard: Option<u32>,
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
    pub const NOT_BEFORE: u8 = 13;
    pub const NOTE: u8 = 14;
    pub const ROUTE: u8 = 15;
    pub const SHARD: u8 = 16;
}

impl Record {
    /// A record for the upstream alone, with a body that is not encoded yet.
    pub fn new(sender: RequestMeta, quantities: Quantities, body: impl Into<Bytes>) -> Self {
        Self {
            sender,
            event_id: None,
            quantities,
            destinations: vec![UPSTREAM.to_owned()],
            attempts: 0,
            not_before: None,
            note: None,
            route: None,
            shard: None,
            encoding: Encoding::Identity,
            body: body.into(),
        }
    }

    /// Sets the body. If compression fails, it is kept plain.
    #[must_use]
    pub fn with_body(self, plain: Vec<u8>, encoding: Encoding) -> Self {
        let (encoding, body) =
            match (encoding != Encoding::Identity).then(|| encoding.encode(&plain)) {
                Some(Ok(encoded)) => (encoding, encoded),
                _ => (Encoding::Identity, plain),
            };
        Self {
            encoding,
            body: body.into(),
            ..self
        }
    }

    /// Like [`Self::with_body`]. A small envelope is written where the last one was, which is still in the cache.
    #[must_use]
    pub fn with_envelope(self, envelope: &Envelope, encoding: Encoding) -> Self {
        thread_local! {
            static PLAIN: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
        }
        let encode = |plain: &mut Vec<u8>| {
            envelope.write(plain);
            let encoded = encoding.encode(plain).ok();
            plain.clear();
            plain.shrink_to(2 * SMALL_BYTES);
            encoded
        };
        let is_small = envelope
            .items
            .iter()
            .map(|item| item.payload().len())
            .sum::<usize>()
            <= SMALL_BYTES;
        match is_small.then(|| PLAIN.with_borrow_mut(encode)).flatten() {
            Some(body) => Self {
                encoding,
                body: body.into(),
                ..self
            },
            None => self.with_body(envelope.to_vec(), encoding),
        }
    }

    pub fn plain_body(&self) -> Result<Bytes, DecodeError> {
        self.encoding.decode(self.body.clone(), u32::MAX as usize)
    }

    pub fn envelope(&self) -> Result<Envelope, UnreadableRecord> {
        Ok(Envelope::parse(self.plain_body()?)?)
    }

    /// Where it goes: what someone may be paged for does not wait behind spans and logs.
    pub fn stream(&self) -> Stream {
        let urgent = [
            Category::Error,
            Category::Security,
            Category::Monitor,
            Category::Feedback,
        ];
        if urgent.iter().any(|&category| self.quantities.has(category)) {
            Stream::Urgent
        } else {
            Stream::Bulk
        }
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
                Some(self.attempts.into()).filter(|&attempts| attempts > 0),
            ),
            (tag::NOT_BEFORE, self.not_before.map(time::millis)),
            (tag::SHARD, self.shard.map(u64::from)),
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
            let value;
            (value, rest) = after.split_at_checked(u32::from_le_bytes(*length) as usize)?;
            let number = || value.try_into().ok().map(u64::from_le_bytes);
            let text = || std::str::from_utf8(value).ok().map(String::from);
            match tag {
                tag::BODY => {
                    return Some(Self {
                        body: bytes.slice_ref(value),
                        ..record
                    });
                }
                tag::PROJECT => record.sender.project_id = Some(number()?),
                tag::EVENT_ID => record.event_id = Some(Uuid::from_slice(value).ok()?),
                tag::QUANTITY => {
                    let category =
                        Category::from_number((number()? >> 32) as u8).unwrap_or(Category::Other);
                    record.quantities.add(category, number()? as u32);
                }
                tag::DESTINATION => record.destinations.push(text()?),
                tag::CLIENT => record.sender.client = Some(text()?),
                tag::PROTOCOL => record.sender.version = number()?.try_into().ok()?,
                tag::ORIGIN => record.sender.origin = Some(text()?),
                tag::USER_AGENT => record.sender.user_agent = Some(text()?),
                tag::FORWARDED_FOR => record.sender.forwarded_for = text()?,
                tag::SIGNATURE => record.sender.signature = Some(text()?),
                tag::INTERNAL => record.sender.is_internal = number()? != 0,
                tag::ATTEMPTS => record.attempts = number()?.try_into().ok()?,
                tag::NOT_BEFORE => record.not_before = Some(time::from_millis(number()?)),
                tag::NOTE => record.note = Some(text()?),
                tag::ROUTE => record.route = Some(text()?),
                tag::SHARD => record.shard = Some(number()?.try_into().ok()?),
                _ => {}
            }
        }
    }
}
