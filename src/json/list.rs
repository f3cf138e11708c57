//! Arrays that may be too long to index.

use serde::de::IgnoredAny;
use serde_json::value::RawValue;

/// The text of each element of an array. However many there are, they take no memory.
pub(crate) fn elements(array: &[u8]) -> serde_json::Result<impl Iterator<Item = &str>> {
    let (count, mut rest) = (serde_json::from_slice::<Vec<IgnoredAny>>(array)?.len(), array);
    Ok((0..count).map_while(move |_| {
        let after_separator = rest.trim_ascii_start().get(1..)?;
        let mut values = serde_json::Deserializer::from_slice(after_separator).into_iter::<&RawValue>();
        let element = values.next()?.ok()?;
        rest = &after_separator[values.byte_offset()..];
        Some(element.get())
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_element_comes_as_it_was_written() {
        let read = |text: &'static str| elements(text.as_bytes()).map(Vec::from_iter).ok();
        assert_eq!(read(r#" [1,"]" , {"a": [2]},null ] "#), Some(vec!["1", r#""]""#, r#"{"a": [2]}"#, "null"]));
        assert_eq!(["[]", "[1", "{}"].map(read), [Some(vec![]), None, None]);
    }
}
