//! Finds the parts of a JSON text that may be too large to index.
//!
//! Only brackets, quotes and separators are read. Each part is checked when it is indexed, so a
//! fault inside one part spoils no other.

use std::borrow::Cow;

/// The text of one value, whose brackets and quotes are all closed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Outline<'a>(&'a str);

/// A member of an object, or an element of an array.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Child<'a> {
    /// The key as it is written, without its quotes. It is empty in an array.
    key: &'a str,
    pub value: Outline<'a>,
}

impl<'a> Child<'a> {
    pub fn key(self) -> Cow<'a, str> {
        if self.key.contains('\\') {
            super::unescape(self.key).into()
        } else {
            self.key.into()
        }
    }
}

impl<'a> Outline<'a> {
    /// Returns `None` unless `text` holds exactly one value.
    pub fn of(text: &'a str) -> Option<Self> {
        let (value, rest) = split_value(text)?;
        rest.is_empty().then_some(value)
    }

    pub fn text(self) -> &'a str {
        self.0
    }

    pub fn is_object(self) -> bool {
        self.0.starts_with('{')
    }

    pub fn is_array(self) -> bool {
        self.0.starts_with('[')
    }

    /// Returns the children of a container. If they cannot all be told apart, the last is `None`.
    pub fn children(self) -> impl Iterator<Item = Option<Child<'a>>> {
        let inside = match (self.0.as_bytes().first(), self.0.as_bytes().last()) {
            (Some(b'{'), Some(b'}')) | (Some(b'['), Some(b']')) => &self.0[1..self.0.len() - 1],
            (Some(b'{' | b'['), _) => self.0.get(self.0.len() - 1..).unwrap_or_default(),
            _ => "",
        };
        let mut rest = inside.trim_ascii();
        std::iter::from_fn(move || {
            if rest.is_empty() {
                return None;
            }
            let split = split_child(rest, self.is_object());
            rest = split.map_or("", |(_, after)| after);
            Some(split.map(|(child, _)| child))
        })
    }
}

/// Takes the first child, and the comma after it, off the inside of a container.
fn split_child(mut text: &str, has_key: bool) -> Option<(Child<'_>, &str)> {
    let mut key = "";
    if has_key {
        let (quoted, rest) = split_value(text)?;
        key = quoted.0.strip_prefix('"')?.strip_suffix('"')?;
        text = rest.strip_prefix(':')?;
    }
    let (value, mut rest) = split_value(text)?;
    if !rest.is_empty() {
        rest = rest.strip_prefix(',')?;
    }
    Some((Child { key, value }, rest))
}

/// Takes the first value off `text`, with the space around it.
fn split_value(text: &str) -> Option<(Outline<'_>, &str)> {
    let text = text.trim_ascii_start();
    let end = match text.as_bytes().first()? {
        b'"' => end_of_string(text.as_bytes(), 0)?,
        b'{' | b'[' => end_of_container(text.as_bytes())?,
        _ => text
            .find([',', ':', '"', '{', '}', '[', ']'])
            .unwrap_or(text.len()),
    };
    let (value, rest) = text.split_at_checked(end)?;
    (end > 0).then(|| (Outline(value.trim_ascii_end()), rest.trim_ascii_start()))
}

fn end_of_string(bytes: &[u8], quote: usize) -> Option<usize> {
    let mut at = quote + 1;
    loop {
        at = super::plain_run(bytes, at);
        match bytes.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

fn end_of_container(bytes: &[u8]) -> Option<usize> {
    let mut depth = 0;
    let mut at = 0;
    loop {
        match bytes.get(at)? {
            b'"' => {
                at = end_of_string(bytes, at)?;
                continue;
            }
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth == 1 => return Some(at + 1),
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn children(text: &str) -> Option<Vec<(&str, &str)>> {
        Outline::of(text)?
            .children()
            .map(|child| child.map(|child| (child.key, child.value.text())))
            .collect()
    }

    #[test]
    fn children_come_as_they_were_written() {
        assert_eq!(
            children(r#" { "a" : [1, "]\""], "é": NaN , "c":{}} "#),
            Some(vec![("a", r#"[1, "]\""]"#), ("é", "NaN"), ("c", "{}")])
        );
        assert_eq!(
            children("[{a},2]"),
            Some(vec![("", "{a}"), ("", "2")]),
            "a fault inside a child is left to its reader"
        );
        assert_eq!(children("[ ]"), Some(vec![]));
    }

    #[test]
    fn a_key_is_decoded() {
        let object = Outline::of(r#"{"a\u0062":1,"\é":2}"#).unwrap();
        let keys: Vec<_> = object.children().flatten().map(Child::key).collect();
        assert_eq!(keys, ["ab", "\u{fffd}é"]);
    }

    #[test]
    fn a_fault_between_children_is_told() {
        for text in [
            "", "[1", "[1}", "[{} {}]", "[,]", "{1:2}", r#"{"a"}"#, r#"["\"]"#, "{}{}",
        ] {
            assert_eq!(children(text), None, "{text}");
        }
    }
}
