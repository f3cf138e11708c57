//! Member names that are compared with many keys.

use wide::u8x32;

use super::NodeRef;

/// A name whose first 32 bytes are kept in a padded block, so that one SIMD comparison matches it
/// against a key.
#[derive(Debug, Clone)]
pub(crate) struct Name<T> {
    start: [u8; 32],
    pub text: T,
}

impl<T: AsRef<str>> Name<T> {
    pub fn new(text: T) -> Self {
        let bytes = text.as_ref().as_bytes();
        Self {
            start: std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)),
            text,
        }
    }

    /// Returns whether this name is the key of `member`.
    #[inline(always)]
    pub fn is_key_of(&self, member: NodeRef<'_>) -> bool {
        let key = member.document.node(member.index).key;
        let text = self.text.as_ref();
        let length = (key.end - key.start) as usize;
        let from_key = member.document.source.as_bytes().get(key.start as usize..);
        match from_key.and_then(<[u8]>::first_chunk) {
            Some(&block) if length <= 32 => {
                let agreeing = u8x32::from(block)
                    .simd_eq(u8x32::from(self.start))
                    .to_bitmask()
                    .trailing_ones();
                (length == text.len()) & (agreeing as usize >= length)
            }
            _ => member.has_key(text),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::json::Document;

    #[test]
    fn a_name_is_the_key_of_its_member_only() {
        let near = |length| {
            [
                "a".repeat(length),
                "a".repeat(length) + "b",
                "b".to_owned() + &"a".repeat(length),
            ]
        };
        let keys: Vec<_> = (0..40).flat_map(near).chain(["a\0".into()]).collect();
        let object = keys
            .iter()
            .map(|key| (key.clone(), 0))
            .collect::<serde_json::Value>()
            .to_string();
        let document = Document::parse(object.as_bytes()).unwrap();
        for key in &keys {
            for member in document.root().children() {
                let want = member.key() == key;
                assert_eq!(Name::new(key).is_key_of(member), want, "{key:?}");
                assert_eq!(member.has_key(key), want, "{key:?}");
            }
        }
    }
}
