//! Member names that are compared with many keys.

use wide::u8x16;

use super::NodeRef;

/// A name whose first 16 bytes are kept in a padded block, so that one SIMD comparison matches a
/// short one against a key.
#[derive(Debug, Clone)]
pub(crate) struct Name<T> {
    start: [u8; 16],
    /// One bit for each byte of `start` that is padding.
    padding: u16,
    pub text: T,
}

impl<T: AsRef<str>> Name<T> {
    pub fn new(text: T) -> Self {
        let bytes = text.as_ref().as_bytes();
        Self {
            start: std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)),
            padding: u16::MAX.unbounded_shl(bytes.len().min(16) as u32),
            text,
        }
    }

    /// Returns whether this name is the key of `member`.
    #[inline(always)]
    pub fn is_key_of(&self, member: NodeRef<'_>) -> bool {
        let text = self.text.as_ref();
        if member.key_len() != text.len() {
            return false;
        }
        let start = member.document.node(member.index).key.start as usize;
        let block = member.document.source.as_bytes().get(start..start + 16);
        match block.and_then(<[u8]>::first_chunk) {
            Some(&block) if text.len() <= 16 => {
                let agreeing = u8x16::from(block).simd_eq(u8x16::from(self.start));
                agreeing.to_bitmask() as u16 | self.padding == u16::MAX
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
