//! The memory that an OTLP batch will take once decoded, told without decoding it.

/// About what one decoded message takes: a span or log, and anything within one.
const RECORD_BYTES: usize = 320;
const PART_BYTES: usize = 96;
const SCALAR_BYTES: usize = 48;
/// Resource, scope and record.
const RECORD_DEPTH: usize = 3;
/// The protobuf decoder goes no deeper either.
const MAX_DEPTH: usize = 100;

/// It can be a hundred times the size of a body of empty messages.
pub(crate) fn estimate(body: &[u8], is_json: bool) -> usize {
    if is_json {
        of_json(body)
    } else {
        of_protobuf(body, 1)
    }
}

/// Takes every field with a length for a message. A text soon stops reading as one.
fn of_protobuf(mut message: &[u8], depth: usize) -> usize {
    use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
    let mut next_field = || {
        let (tag, wire_type) = decode_key(&mut message).ok()?;
        if wire_type != WireType::LengthDelimited {
            return skip_field(wire_type, tag, &mut message, DecodeContext::default())
                .ok()
                .map(|()| 0);
        }
        let length = decode_varint(&mut message).ok()?.try_into().ok()?;
        let inner = message.split_off(..length)?;
        let own = if depth <= RECORD_DEPTH {
            RECORD_BYTES
        } else {
            PART_BYTES
        };
        Some(
            own + if depth <= MAX_DEPTH {
                of_protobuf(inner, depth + 1)
            } else {
                0
            },
        )
    };
    std::iter::from_fn(&mut next_field).sum()
}

/// The decoder takes an array for a message too, and copies an attribute's value again at each level of nesting.
fn of_json(text: &[u8]) -> usize {
    const RECORD_LEVELS: usize = 2 * RECORD_DEPTH + 1;
    const VALUE_LEVELS: usize = RECORD_LEVELS + 3;
    let mut sum = 0;
    let mut depth = 0usize;
    let mut is_quoted = false;
    let mut is_escaped = false;
    for &byte in text {
        let cost = match byte {
            _ if is_quoted => {
                is_quoted = is_escaped || byte != b'"';
                is_escaped = !is_escaped && byte == b'\\';
                1
            }
            b'{' | b'[' => {
                depth += 1;
                if depth <= RECORD_LEVELS {
                    RECORD_BYTES
                } else {
                    PART_BYTES
                }
            }
            b',' => SCALAR_BYTES,
            _ => {
                is_quoted = byte == b'"';
                depth = depth.saturating_sub(matches!(byte, b'}' | b']').into());
                0
            }
        };
        sum += cost * (1 + depth.min(2 * MAX_DEPTH).saturating_sub(VALUE_LEVELS) / 2);
    }
    sum
}
