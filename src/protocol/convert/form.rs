//! The `form_data` item: the text fields of a multipart upload, each as a length and bytes.

pub(crate) fn append_field(payload: &mut Vec<u8>, name: &str, value: &str) {
    for text in [name, value] {
        payload.extend((text.len() as u32).to_le_bytes());
        payload.extend(text.as_bytes());
    }
}

/// Returns the names and values, up to the first that is malformed.
pub(crate) fn fields(mut payload: &[u8]) -> impl Iterator<Item = (&str, &str)> {
    let mut text = move || {
        let (length, rest) = payload.split_first_chunk()?;
        let (text, after) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        payload = after;
        str::from_utf8(text).ok()
    };
    std::iter::from_fn(move || text().zip(text()))
}
