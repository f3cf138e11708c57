//! Suggestions for misspelt names.

/// Returns the candidate that `word` is most likely a misspelling of, if any is close enough.
pub(crate) fn near_miss<'a>(
    word: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let plain = |text: &str| text.to_lowercase().replace(['_', '-'], "");
    let plain_word = plain(word);
    let (distance, nearest) = candidates
        .into_iter()
        .map(|candidate| {
            let distance = strsim::osa_distance(&plain_word, &plain(candidate));
            (distance, candidate)
        })
        .min()?;
    let max_distance = (word.len() / 4).min(2);
    (distance <= max_distance).then_some(nearest)
}

/// Returns `; did you mean …?` for the end of a message, or an empty string if nothing is close.
pub(crate) fn suggestion<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    near_miss(word, candidates)
        .map(|near| format!("; did you mean `{near}`?"))
        .unwrap_or_default()
}
