//! A summary of a text, by which most patterns of a set are ruled out without being tried.

/// A longer subject has nearly all pairs, so summing it up would be wasted.
const MAX_SUBJECT_BYTES: usize = 256;

/// The pairs of neighbouring bytes in a text, without regard to case. Many pairs share each bit.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct BytePairs([u64; 4]);

impl BytePairs {
    pub const ALL: Self = Self([u64::MAX; 4]);

    /// Returns at least the pairs of `subject`, and of its lower case.
    pub fn of_subject(subject: &str) -> Self {
        // Beyond ASCII, a letter's lower case can have quite other bytes.
        if subject.len() > MAX_SUBJECT_BYTES || !subject.is_ascii() {
            return Self::ALL;
        }
        let mut pairs = Self::default();
        pairs.add(subject);
        pairs
    }

    #[inline]
    pub fn add(&mut self, text: &str) {
        const CASE_BIT: u8 = 0x20;

        for &[first, second] in text.as_bytes().array_windows() {
            let bit = (first | CASE_BIT)
                .wrapping_mul(29)
                .wrapping_add(second | CASE_BIT);
            self.0[usize::from(bit / 64)] |= 1 << (bit % 64);
        }
    }

    #[inline]
    pub fn contains(self, other: Self) -> bool {
        let missing = self
            .0
            .iter()
            .zip(other.0)
            .map(|(own, wanted)| wanted & !own);
        missing.fold(0, |all, word| all | word) == 0
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::pattern::{Pattern, PatternSet};

    proptest! {
        #[test]
        fn a_set_matches_what_its_patterns_do(
            sources in prop::collection::vec("[aBkK\u{212a}é/*?]{0,5}", 2..5),
            subject in "[aAbBkK\u{212a}É/]{0,6}",
            ignores_case: bool,
        ) {
            let build = |source: &String| Pattern::builder(source).case_insensitive(ignores_case).build();
            let set: PatternSet = sources.iter().flat_map(build).collect();
            let want = set.iter().any(|pattern| pattern.is_match(&subject));
            prop_assert_eq!(set.is_match(&subject), want);
        }
    }
}
