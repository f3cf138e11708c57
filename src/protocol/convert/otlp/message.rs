//! Reads an OTLP message in either of its encodings, field by field.
//!
//! The generated types of `opentelemetry-proto` cannot do this job. They fail a whole batch for one
//! odd value or one broken character, do not read all of proto3's JSON, and can take a hundred
//! times the size of a body in memory.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::DecodePaddingMode;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig};
use prost::encoding::{WireType, decode_key, decode_varint};

use crate::json::{Document, Kind, NodeRef, Outline};

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// A field's number in protobuf, and its name in JSON.
#[derive(Debug, Clone, Copy)]
pub(super) struct Field(pub u32, pub &'static str);

/// A message, or the value of one of its fields.
#[derive(Clone, Copy)]
pub(super) enum Node<'a> {
    /// In protobuf: a message, a string or bytes.
    Bytes(&'a [u8]),
    /// In protobuf: any number, by its bits.
    Bits(u64),
    Json(NodeRef<'a>),
    /// In JSON: a batch or a part of one, which has no index. Only its messages can be reached.
    Outline(Outline<'a>),
}

/// Takes the next field off a protobuf message. Returns `None` if that is malformed.
fn next_field<'a>(rest: &mut &'a [u8]) -> Option<(u32, Node<'a>)> {
    let (number, wire_type) = decode_key(rest).ok()?;
    let value = match wire_type {
        WireType::Varint => Node::Bits(decode_varint(rest).ok()?),
        WireType::SixtyFourBit => {
            Node::Bits(u64::from_le_bytes(*rest.split_off(..8)?.first_chunk()?))
        }
        WireType::ThirtyTwoBit => {
            Node::Bits(u32::from_le_bytes(*rest.split_off(..4)?.first_chunk()?).into())
        }
        WireType::LengthDelimited => {
            let length = decode_varint(rest).ok()?.try_into().ok()?;
            Node::Bytes(rest.split_off(..length)?)
        }
        WireType::StartGroup | WireType::EndGroup => return None,
    };
    Some((number, value))
}

/// Returns whether `key` is `name` as the protobuf definition spells it.
fn is_in_snake_case(key: &str, name: &str) -> bool {
    key.contains('_')
        && key
            .bytes()
            .filter(|&byte| byte != b'_')
            .eq(name.bytes().map(|byte| byte.to_ascii_lowercase()))
}

/// Returns a member by its name in JSON, or by its name in the protobuf definition.
fn member<'a>(object: NodeRef<'a>, name: &str) -> Option<NodeRef<'a>> {
    object.get(name).or_else(|| {
        object
            .children()
            .find(|member| is_in_snake_case(member.key(), name))
    })
}

/// Works like [`member`], for an object that has no index.
fn outlined_member<'a>(object: Outline<'a>, name: &str) -> Option<Outline<'a>> {
    let is_named = |key: &str| key == name || is_in_snake_case(key, name);
    let named = object
        .children()
        .flatten()
        .filter(|member| is_named(&member.key()) && member.value.text() != "null");
    Some(named.last()?.value)
}

impl<'a> Node<'a> {
    /// Stands for a part of a list that cannot be read.
    const NO_MESSAGE: Self = Self::Bits(0);

    /// Runs `read` on this message, in a form in which all of its fields can be read. Returns `None`
    /// if it is malformed, or larger than `max_bytes`.
    pub fn read<T>(self, max_bytes: usize, read: impl FnOnce(Node<'_>) -> T) -> Option<T> {
        match self {
            Self::Bytes(bytes) if bytes.len() > max_bytes => None,
            Self::Outline(outline) if outline.text().len() > max_bytes => None,
            Self::Outline(outline) if outline.is_object() => {
                let document = Document::parse(outline.text().as_bytes()).ok()?;
                Some(read(Node::Json(document.root())))
            }
            _ => self.is_message().then(|| read(self)),
        }
    }

    /// Returns whether this is a message whose own fields can all be read.
    pub fn is_message(self) -> bool {
        match self {
            Self::Bytes(mut rest) => {
                while !rest.is_empty() {
                    if next_field(&mut rest).is_none() {
                        return false;
                    }
                }
                true
            }
            Self::Bits(_) => false,
            Self::Json(value) => value.is(Kind::Object),
            Self::Outline(value) => {
                value.is_object() && value.children().all(|member| member.is_some())
            }
        }
    }

    /// Returns the values of a repeated field.
    pub fn all(self, Field(number, name): Field) -> impl Iterator<Item = Node<'a>> {
        let mut rest = &[][..];
        let mut list = None;
        let mut outlined_list = None;
        match self {
            Self::Bytes(bytes) => rest = bytes,
            Self::Bits(_) => {}
            Self::Json(object) => list = member(object, name),
            Self::Outline(object) => outlined_list = outlined_member(object, name),
        }
        let fields = std::iter::from_fn(move || {
            if rest.is_empty() {
                None
            } else {
                next_field(&mut rest)
            }
        });
        let in_protobuf = fields
            .filter(move |(found, _)| *found == number)
            .map(|(_, value)| value);
        let in_json = list.into_iter().flat_map(NodeRef::elements).map(Self::Json);
        let in_outline = outlined_list
            .into_iter()
            .filter(|list| list.is_array())
            .flat_map(Outline::children)
            .map(|child| child.map_or(Self::NO_MESSAGE, |child| Self::Outline(child.value)));
        in_protobuf.chain(in_json).chain(in_outline)
    }

    pub fn get(self, field: Field) -> Option<Self> {
        match self {
            Self::Json(object) => member(object, field.1).map(Self::Json),
            Self::Outline(object) => outlined_member(object, field.1).map(Self::Outline),
            Self::Bytes(_) | Self::Bits(_) => self.all(field).last(),
        }
    }

    /// Returns a string field, unless it is empty.
    pub fn text(self, field: Field) -> Option<Cow<'a, str>> {
        self.get(field)?.as_text().filter(|text| !text.is_empty())
    }

    /// Returns a number field, which is 0 if it is missing.
    pub fn number(self, field: Field) -> u64 {
        self.get(field).and_then(Self::as_unsigned).unwrap_or(0)
    }

    /// Returns the number of an enum's value. JSON may also give its name, which ends as in `names`.
    pub fn variant(self, field: Field, names: &[&str]) -> usize {
        let by_name = || {
            let name = self.text(field)?;
            names
                .iter()
                .position(|ending| name.rsplit('_').next() == Some(ending))
        };
        by_name().unwrap_or_else(|| self.number(field) as usize)
    }

    /// Returns an id of `N` bytes in hex digits, unless it is malformed or all zero.
    pub fn id<const N: usize>(self, field: Field) -> Option<u128> {
        let value = self.get(field)?;
        // OTLP writes ids in hex, where plain proto3 would write base64.
        let id = match (value, value.as_text()) {
            (Self::Json(_), Some(digits)) if digits.len() == 2 * N => {
                u128::from_str_radix(&digits, 16).ok()?
            }
            _ => {
                let bytes = value.as_bytes().filter(|bytes| bytes.len() == N)?;
                bytes.iter().fold(0, |id, &byte| id << 8 | u128::from(byte))
            }
        };
        (id != 0).then_some(id)
    }

    pub fn as_text(self) -> Option<Cow<'a, str>> {
        match self {
            Self::Bytes(bytes) => Some(String::from_utf8_lossy(bytes)),
            Self::Bits(_) | Self::Outline(_) => None,
            Self::Json(value) => value.as_str(),
        }
    }

    pub fn as_bytes(self) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Bytes(bytes) => Some(bytes.into()),
            Self::Bits(_) | Self::Outline(_) => None,
            Self::Json(value) => {
                let standard = value.as_str()?.replace('-', "+").replace('_', "/");
                BASE64.decode(standard).ok().map(Cow::Owned)
            }
        }
    }

    fn as_unsigned(self) -> Option<u64> {
        match self {
            Self::Bits(bits) => Some(bits),
            Self::Bytes(_) | Self::Outline(_) => None,
            Self::Json(value) => {
                let exact = value.as_u64().or_else(|| value.as_str()?.parse().ok());
                exact.or_else(|| Some(self.as_float()? as u64))
            }
        }
    }

    pub fn as_signed(self) -> Option<i64> {
        match self {
            Self::Bits(bits) => Some(bits.cast_signed()),
            Self::Bytes(_) | Self::Outline(_) => None,
            Self::Json(value) => value.as_i64().or_else(|| value.as_str()?.parse().ok()),
        }
    }

    pub fn as_float(self) -> Option<f64> {
        match self {
            Self::Bits(bits) => Some(f64::from_bits(bits)),
            Self::Bytes(_) | Self::Outline(_) => None,
            Self::Json(value) => value.as_f64().or_else(|| value.as_str()?.parse().ok()),
        }
    }

    pub fn as_bool(self) -> Option<bool> {
        match self {
            Self::Bits(bits) => Some(bits != 0),
            Self::Bytes(_) | Self::Outline(_) => None,
            Self::Json(value) => value.as_bool().or_else(|| value.as_str()?.parse().ok()),
        }
    }
}
