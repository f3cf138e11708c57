//! Member names that are compared with many keys.

use wide::u8x32;

use super::NodeRef;

/// A name, with its start laid out so that a key is compared with it in one step, whatever its length.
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

    /// Whether `member` stands under this name.
    #[inline(always)]
    pub fn is_key_of(&self, member: NodeRef<'_>) -> bool {
        let key = member.document.node(member.index).key;
        let text = self.text.as_ref();
        let length = (key.end - key.start) as usize;
        match member
            .document
            .source
            .as_bytes()
            .get(key.start as usize..)
            .and_then(<[u8]>::first_chunk)
        {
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
        for (key, member) in keys
            .iter()
            .flat_map(|key| document.root().children().map(move |member| (key, member)))
        {
            let want = member.key() == key;
            assert_eq!(
                [Name::new(key).is_key_of(member), member.has_key(key)],
                [want; 2],
                "{key:?}"
            );
        }
    }
}
