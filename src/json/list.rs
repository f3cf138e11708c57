//! Arrays that may be too long to index.

use serde::de::IgnoredAny;

/// Returns the text of each element of an array, without allocating for any of them.
///
/// The encoding is not checked, so that invalid UTF-8 spoils only the element that holds it.
pub(crate) fn elements(array: &[u8]) -> serde_json::Result<impl Iterator<Item = &[u8]>> {
    let count = serde_json::from_slice::<Vec<IgnoredAny>>(array)?.len();
    let mut rest = array;
    Ok((0..count).map_while(move |_| {
        let after_separator = rest.trim_ascii_start().get(1..)?;
        let mut values =
            serde_json::Deserializer::from_slice(after_separator).into_iter::<IgnoredAny>();
        values.next()?.ok()?;
        let (element, after_element) = after_separator.split_at(values.byte_offset());
        rest = after_element;
        Some(element.trim_ascii_start())
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_element_comes_as_it_was_written() {
        let read = |text: &'static str| {
            elements(text.as_bytes())
                .map(|all| all.flat_map(str::from_utf8).collect::<Vec<_>>())
                .ok()
        };
        assert_eq!(
            read(r#" [1,"]" , {"a": [2]},null ] "#),
            Some(vec!["1", r#""]""#, r#"{"a": [2]}"#, "null"])
        );
        assert_eq!(["[]", "[1", "{}"].map(read), [Some(vec![]), None, None]);
        assert_eq!(
            elements(b"[\"\xff\",2]").unwrap().collect::<Vec<_>>(),
            [&b"\"\xff\""[..], b"2"]
        );
    }
}
