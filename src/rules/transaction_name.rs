//! Takes identifiers out of transaction names that are URLs, so that alike requests share a name.

use std::sync::OnceLock;
use std::time::SystemTime;

use regex::Regex;
use serde::Deserialize;

use crate::protocol::time;

/// The glob of `txNameRules` and tag mappings: `*` stops at `/`, `**` does not, `?` is one character.
#[derive(Debug, Deserialize)]
#[serde(from = "String")]
pub(crate) struct Wildcard {
    pub text: String,
    /// The longest literal part, which spares most names the regex, and most rules its compilation.
    literal: String,
    expression: String,
    compiled: OnceLock<Option<Regex>>,
}

impl From<String> for Wildcard {
    fn from(text: String) -> Self {
        let mut expression = "(?s)^".to_owned();
        let mut literals = vec![String::new()];
        let mut rest = text.as_str();
        while let Some(first) = rest.chars().next() {
            let wildcard = [("**", ".*?"), ("*", "([^/]*?)"), ("?", ".")]
                .into_iter()
                .find(|(glob, _)| rest.starts_with(glob));
            if let Some((glob, translation)) = wildcard {
                expression.push_str(translation);
                literals.push(String::new());
                rest = &rest[glob.len()..];
                continue;
            }
            let skip = usize::from(rest.starts_with("\\*") || rest.starts_with("\\?"));
            let (literal, after) = rest[skip..].split_at(first.len_utf8());
            expression.push_str(&regex::escape(literal));
            if let Some(last) = literals.last_mut() {
                last.push_str(literal);
            }
            rest = after;
        }
        let literal = literals
            .into_iter()
            .max_by_key(String::len)
            .unwrap_or_default();
        Self {
            text,
            literal,
            expression: expression + "$",
            compiled: OnceLock::new(),
        }
    }
}

impl Wildcard {
    fn regex_for(&self, subject: &str) -> Option<&Regex> {
        subject
            .contains(&self.literal)
            .then(|| {
                self.compiled
                    .get_or_init(|| Regex::new(&self.expression).ok())
            })?
            .as_ref()
    }

    pub fn is_match(&self, subject: &str) -> bool {
        self.regex_for(subject)
            .is_some_and(|regex| regex.is_match(subject))
    }
}

/// One entry of `txNameRules`.
#[derive(Debug, Deserialize)]
pub(crate) struct NameRule {
    pub pattern: Wildcard,
    expiry: String,
    redaction: Redaction,
}

#[derive(Debug, Deserialize)]
struct Redaction {
    method: String,
    substitution: Option<String>,
}

impl NameRule {
    /// The name with what each single `*` matches replaced, if the rule is in force and matches.
    pub fn apply(&self, name: &str, now: SystemTime) -> Option<String> {
        let subject = if name.ends_with('/') {
            name.to_owned()
        } else {
            format!("{name}/")
        };
        let captures = self.pattern.regex_for(&subject)?.captures(&subject)?;
        if self.redaction.method != "replace" || time::parse_zoned(&self.expiry)? <= now {
            return None;
        }
        let mut renamed = String::new();
        let mut copied = 0;
        for star in captures
            .iter()
            .skip(1)
            .flatten()
            .filter(|star| star.end() <= name.len())
        {
            renamed += &name[copied..star.start()];
            renamed += self.redaction.substitution.as_deref().unwrap_or("*");
            copied = star.end();
        }
        Some(renamed + &name[copied..])
    }
}

/// The name with each segment that looks like an identifier replaced by `*`, if there is one.
pub(crate) fn without_identifiers(name: &str) -> Option<String> {
    name.split('/').any(is_identifier).then_some(())?;
    let segments: Vec<_> = name
        .split('/')
        .map(|segment| if is_identifier(segment) { "*" } else { segment })
        .collect();
    Some(segments.join("/")).filter(|renamed| renamed != "*")
}

fn is_identifier(segment: &str) -> bool {
    let has_two_digits = segment.split('%').enumerate().any(|(index, piece)| {
        let is_escape = index > 0
            && piece
                .as_bytes()
                .first_chunk::<2>()
                .is_some_and(|code| code.iter().all(u8::is_ascii_hexdigit));
        piece.as_bytes()[if is_escape { 2 } else { 0 }..]
            .windows(2)
            .any(|pair| pair.iter().all(u8::is_ascii_digit))
    });
    let is_hex = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    let words =
        |joiner| segment.split(move |c: char| !c.is_alphanumeric() && c != '_' && c != joiner);
    has_two_digits
        || words('-').any(|word| word.len() == 36 && crate::protocol::parse_uuid(word).is_some())
        || words('_').any(|word| {
            match word.strip_prefix("0x").or_else(|| word.strip_prefix("0X")) {
                Some(digits) => is_hex(digits),
                None => matches!(word.len(), 32 | 40) && is_hex(word),
            }
        })
}

/// Both steps, for a name that is known to be a URL.
pub(crate) fn sanitize(name: &str, rules: &[NameRule], now: SystemTime) -> Option<String> {
    let plain = without_identifiers(name);
    rules
        .iter()
        .find_map(|rule| rule.apply(plain.as_deref().unwrap_or(name), now))
        .or(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn identifiers_and_rules_give_stars() {
        let rules: Vec<NameRule> = serde_json::from_str(
            r#"[{"pattern": "/old/*/**", "expiry": "1970-01-01T00:00:00Z", "redaction": {"method": "replace"}},
                {"pattern": "/u/*/**", "expiry": "1971-01-01T00:00:00Z", "redaction": {"method": "replace", "substitution": "_"}}]"#,
        )
        .unwrap();
        for (name, want) in [
            ("/a/a12b/x", Some("/a/*/x")),
            ("/v2/a%20b/0xF", Some("/v2/a%20b/*")),
            ("/aaaaaaaa-bbbb-cccc-dddd-eeeeeeeeeeee/", Some("/*/")),
            ("/v2/x", None),
            ("404", None),
            ("/old/jo", None),
            ("/u/jo", Some("/u/_")),
            ("/u/jo/77/", Some("/u/_/*/")),
        ] {
            assert_eq!(
                sanitize(name, &rules, SystemTime::UNIX_EPOCH).as_deref(),
                want,
                "{name}"
            );
        }
    }
}
