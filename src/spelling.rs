//! Suggestions for misspelt names.

/// The candidate that `word` is most likely a slip of.
pub(crate) fn near_miss<'a>(
    word: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let plain = |text: &str| text.to_lowercase().replace(['_', '-'], "");
    let scored = candidates.into_iter().map(|candidate| {
        (
            strsim::osa_distance(&plain(word), &plain(candidate)),
            candidate,
        )
    });
    scored
        .min()
        .filter(|(distance, _)| *distance <= (word.len() / 4).min(2))
        .map(|(_, candidate)| candidate)
}

/// `; did you mean …?`, or nothing.
pub(crate) fn suggestion<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    near_miss(word, candidates)
        .map(|near| format!("; did you mean `{near}`?"))
        .unwrap_or_default()
}
