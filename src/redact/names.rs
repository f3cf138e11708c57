//! What the name of a key, header, cookie or parameter says about the value under it.

use super::config::{Detector, DetectorSet};
use super::detect::{self, Hints};
use crate::memo::Memo;

/// Only the end of a longer name is read.
const MAX_NAME_BYTES: usize = 48;

/// Names that end in one of these hold a secret.
const CERTAIN_ENDINGS: [&str; 24] = [
    "password",
    "passwd",
    "passphrase",
    "passcode",
    "pwd",
    "secret",
    "secrets",
    "apikey",
    "privatekey",
    "secretkey",
    "accesskey",
    "signingkey",
    "encryptionkey",
    "masterkey",
    "accountkey",
    "subscriptionkey",
    "secretkeybase",
    "authorization",
    "credential",
    "credentials",
    "passwordconfirmation",
    "passwordconfirm",
    "passwordhash",
    "amzsignature",
];
/// Names that end in one of these hold a secret too, but the words also occur in plain sentences.
const LIKELY_ENDINGS: [&str; 6] = ["token", "jwt", "csrf", "xsrf", "jsessionid", "phpsessid"];
/// These count only as a whole word, since they are also the ends of others.
const LIKELY_WORDS: [&str; 5] = ["auth", "pass", "otp", "cvv", "cvc"];

/// The last words of names under which a long number is no card.
const TECHNICAL_WORDS: &str = "id ids uuid sid time timestamp at ns nanos nano ms micros size bytes memory storage addr offset hash checksum rand seed duration count";
/// The last words of names under which four numbers with dots are no address.
const VERSION_WORDS: &str = "version versions release build dist modules packages";

/// How sure it is that a name stands for a secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Secrecy {
    Likely,
    Certain,
}

/// What a key is to Sentry's formats.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Plain,
    /// It holds the type of an attribute.
    Type,
    /// It holds the value of an attribute.
    Value,
    /// It holds the notes on a payload.
    Notes,
    /// In a note, it holds the value that was rejected.
    NotedValue,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct NameClass {
    pub role: Role,
    pub secret: Option<Secrecy>,
    pub hints: Hints,
    /// No detector finds anything in the name itself.
    pub is_clean: bool,
}

/// Returns the last word of a name in any style: `id` for `traceId`, `trace_id` and `Trace-ID`.
fn last_word(name: &str) -> &str {
    let name = name.trim_end_matches(|c: char| !c.is_ascii_alphabetic());
    let before_lower = name.trim_end_matches(|c: char| c.is_ascii_lowercase());
    let start = if before_lower.len() == name.len() {
        name.trim_end_matches(|c: char| c.is_ascii_uppercase())
            .len()
    } else {
        before_lower.len() - usize::from(before_lower.ends_with(|c: char| c.is_ascii_uppercase()))
    };
    &name[start..]
}

/// Returns the letters at the end of a name, in lower case.
fn letters<'b>(name: &str, buffer: &'b mut [u8; MAX_NAME_BYTES]) -> &'b [u8] {
    let mut start = buffer.len();
    for byte in name
        .bytes()
        .rev()
        .take(MAX_NAME_BYTES)
        .filter(u8::is_ascii_alphabetic)
    {
        start -= 1;
        buffer[start] = byte.to_ascii_lowercase();
    }
    &buffer[start..]
}

pub(super) fn secrecy(name: &str) -> Option<Secrecy> {
    let mut buffer = [0; MAX_NAME_BYTES];
    let letters = letters(name, &mut buffer);
    let last = *letters.last()?;
    let ends_with = |ending: &&str| {
        ending.as_bytes().last() == Some(&last) && letters.ends_with(ending.as_bytes())
    };
    if CERTAIN_ENDINGS.iter().any(ends_with) {
        // This header only says whether a browser may send credentials.
        return (!letters.ends_with(b"allowcredentials")).then_some(Secrecy::Certain);
    }
    let is_last_word = |word: &&str| ends_with(word) && last_word(name).eq_ignore_ascii_case(word);
    let is_likely = LIKELY_ENDINGS.iter().any(ends_with)
        || LIKELY_WORDS.iter().any(is_last_word)
        || name.eq_ignore_ascii_case("sessionid");
    is_likely.then_some(Secrecy::Likely)
}

#[inline(always)]
pub(super) fn classify(name: &str) -> NameClass {
    thread_local! {
        static SEEN: Memo<NameClass, 4096> = const { Memo::new() };
    }
    let classify_anew = || NameClass {
        secret: secrecy(name),
        hints: hints(name),
        role: match name {
            "type" => Role::Type,
            "value" => Role::Value,
            "val" => Role::NotedValue,
            "_meta" => Role::Notes,
            _ => Role::Plain,
        },
        is_clean: detect::find(name, DetectorSet::ALL, Hints::default()).is_empty(),
    };
    SEEN.with(|seen| seen.get(name, classify_anew))
}

fn hints(name: &str) -> Hints {
    let word = last_word(name);
    let is_among = |words: &str| {
        words
            .split_ascii_whitespace()
            .any(|known| known.eq_ignore_ascii_case(word))
    };
    let mut buffer = [0; MAX_NAME_BYTES];
    let letters = letters(name, &mut buffer);
    let contains = |part: &str| memchr::memmem::find(letters, part.as_bytes()).is_some();
    Hints {
        is_technical: is_among(TECHNICAL_WORDS) && !contains("card"),
        is_version: is_among(VERSION_WORDS) || name == "raw_description",
        is_code: matches!(name, "context_line" | "pre_context" | "post_context"),
        is_cookie: is_among("cookie cookies"),
        names_ssn: is_among("ssn") || contains("socialsecurity"),
    }
}

/// Returns whether a value under the name of a secret can be one, and is no placeholder.
pub(super) fn is_secret_value(value: &str, secrecy: Secrecy) -> bool {
    const PLACEHOLDERS: [&str; 15] = [
        "[filtered]",
        "%5bfiltered%5d",
        "[redacted]",
        "<redacted>",
        "<hidden>",
        "true",
        "false",
        "null",
        "none",
        "nil",
        "undefined",
        "%s",
        "omit",
        "include",
        "same-origin",
    ];

    let value = value.trim().trim_matches(['\'', '"']);
    let last_part = value.rsplit(' ').next().unwrap_or_default();
    if PLACEHOLDERS
        .iter()
        .any(|known| known.eq_ignore_ascii_case(last_part))
    {
        return false;
    }
    let is_replaced = value.strip_prefix('[').is_some_and(|rest| {
        let name = rest.split([']', ':']).next().unwrap_or_default();
        value.ends_with(']') && Detector::ALL.iter().any(|detector| detector.name() == name)
    });
    let is_blank = value
        .chars()
        .all(|c| matches!(c, '*' | '?' | '.' | '-' | '•' | '{' | '}'));
    // `PWD` is also the working directory.
    let is_folder = value.starts_with('/')
        && !value.contains(['+', '=', '!', '#'])
        && value.matches('/').count() >= 2;
    let is_too_short = secrecy == Secrecy::Likely && value.len() < 3;
    !(is_replaced || is_blank || is_folder || is_too_short)
}
