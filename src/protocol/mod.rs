//! What Sentry SDKs and servers put on the wire.

mod annotated;
pub(crate) mod auth;
mod category;
pub(crate) mod convert;
mod debug_image;
pub(crate) mod encoding;
mod envelope;
mod fate;
mod hold;
mod ids;
mod item;
mod request_meta;
pub(crate) mod schema;
pub(crate) mod signature;
pub(crate) mod time;
mod trace;
pub(crate) mod user_agent;

pub(crate) use annotated::{Annotated, Meta, Remark, Remarks};
pub(crate) use category::{Category, Quantities};
pub use debug_image::{Address, DebugImage, ImageKind};
pub use envelope::{Envelope, EnvelopeError};
pub(crate) use fate::{Fate, Outcome, SentryOutcomeId, Summary};
pub(crate) use hold::Hold;
pub(crate) use ids::{ProjectKey, parse_span_id, parse_uuid, random_uuid};
pub use item::Item;
pub(crate) use item::{AttachmentKind, ItemKind, content_type};
pub(crate) use request_meta::{Addresses, CLIENT_HINTS, RequestMeta, address_text, parse_address};
pub(crate) use trace::TraceContext;

/// The Relay release whose protocol Baton speaks.
pub(crate) const PROTOCOL_VERSION: &str = "26.4.0";
