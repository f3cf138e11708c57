//! Secrets: by their vendor's shape, as a login in a URL, or by the name that they are assigned to.

use std::ops::Range;
use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, AhoCorasickKind, MatchKind};

use super::{AT, COLON, Census, EQUALS, SPACE, Scan};
use crate::redact::Detector;
use crate::redact::names::{self, Secrecy};
use crate::scrub::is_session_cookie;

const SCRUBBING_METHODS: [&str; 6] = ["filter", "replace", "mask", "hash", "remove", "legacy"];
const MAX_NAME_BYTES: usize = 64;
const MAX_LOGIN_BYTES: usize = 512;

#[derive(Clone, Copy)]
enum Shape {
    /// A row of `secrets.tsv`.
    Prefixed {
        signs: &'static str,
        least: usize,
    },
    Jwt,
    Pem,
}

struct Shapes {
    starts: AhoCorasick,
    shapes: Vec<Shape>,
}

static SHAPES: LazyLock<Shapes> = LazyLock::new(|| {
    let mut rows = vec![("eyJ", Shape::Jwt), ("-----BEGIN ", Shape::Pem)];
    for line in include_str!("secrets.tsv")
        .lines()
        .filter(|line| !line.starts_with('#'))
    {
        if let [prefix, signs, least, _] = line.split('\t').collect::<Vec<_>>()[..] {
            let least = least.parse().expect("the table of secrets is well formed");
            rows.push((prefix, Shape::Prefixed { signs, least }));
        }
    }
    let (starts, shapes): (Vec<_>, _) = rows.into_iter().unzip();
    let automaton = AhoCorasick::builder()
        .match_kind(MatchKind::LeftmostLongest)
        .kind(Some(AhoCorasickKind::DFA))
        .build(starts);
    Shapes {
        starts: automaton.expect("the table of secrets is small"),
        shapes,
    }
});

fn is_token_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_.~+/=".contains(&byte)
}

fn ends_in_cookie(name: &str) -> bool {
    let ending = name.as_bytes().last_chunk::<6>();
    ending.is_some_and(|ending| ending.eq_ignore_ascii_case(b"cookie"))
}

/// Tells a random string from words that happen to follow a prefix.
fn looks_random(text: &[u8]) -> bool {
    let capitals = text.iter().filter(|byte| byte.is_ascii_uppercase()).count();
    text.iter().any(u8::is_ascii_digit) || capitals * 4 >= text.len()
}

impl Scan<'_> {
    pub(super) fn find_secrets(&mut self, census: &Census) {
        if census.has_long_word {
            self.find_shapes();
        }
        if census.has(AT) && census.has(COLON) {
            self.find_logins();
        }
        if census.has(SPACE) {
            self.find_bearer_tokens();
        }
        if census.has(COLON | EQUALS) {
            self.find_assignments();
        }
    }

    fn add_secret(&mut self, range: Range<usize>) {
        self.add(Detector::Secret, range.clone(), self.text[range].to_owned());
    }

    fn find_shapes(&mut self) {
        let mut searched = 0;
        while let Some(start) = SHAPES
            .starts
            .find(aho_corasick::Input::new(self.text).range(searched..))
        {
            searched = start.end();
            if self.before(start.start(), 1).is_ascii_alphanumeric() {
                continue;
            }
            let (end, is_secret) = match SHAPES.shapes[start.pattern()] {
                Shape::Prefixed { signs, least } => {
                    let end = self.run_end(start.end(), |byte| {
                        byte.is_ascii_alphanumeric() || signs.contains(char::from(byte))
                    });
                    let body = self.text[start.end()..end].trim_end_matches('.');
                    (
                        start.end() + body.len(),
                        body.len() >= least && looks_random(body.as_bytes()),
                    )
                }
                Shape::Jwt => self.jwt_at(start.start()),
                Shape::Pem => self.pem_at(start.end()),
            };
            if is_secret {
                self.add_secret(start.start()..end);
            }
            searched = searched.max(end);
        }
    }

    /// Returns the end of the word at `start`, and whether it is a JSON Web Token.
    fn jwt_at(&self, start: usize) -> (usize, bool) {
        let end = self.run_end(start, |byte| {
            byte.is_ascii_alphanumeric() || b"-_.=".contains(&byte)
        });
        let word = &self.text[start..end];
        let is_token = word.matches('.').count() >= 2 && word.len() >= 30;
        (start + word.trim_end_matches('.').len(), is_token)
    }

    /// Returns the end of the PEM block whose label starts at `label`, and whether it is a private key.
    fn pem_at(&self, label: usize) -> (usize, bool) {
        let label_end = self.run_end(label, |byte| {
            byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b' '
        });
        if !self.text[label..label_end].contains("PRIVATE KEY") {
            return (label_end, false);
        }
        // A key that has been cut off goes to the end of the text.
        let Some(distance) = self.text[label_end..].find("-----END ") else {
            return (self.text.len(), true);
        };
        let closing_label = label_end + distance + "-----END ".len();
        let dashes = self.run_end(closing_label, |byte| {
            byte.is_ascii_uppercase() || byte == b' '
        });
        (self.run_end(dashes, |byte| byte == b'-'), true)
    }

    /// If the `@` at this offset ends the login of a URL, returns where that login starts.
    fn login_start(&self, at: usize) -> Option<usize> {
        let start = self.run_start(at, MAX_LOGIN_BYTES, |byte| {
            byte.is_ascii_graphic() && !b"/\"<>".contains(&byte)
        });
        self.bytes[..start].ends_with(b"://").then_some(start)
    }

    /// Returns whether what stands before an `@` is a password or a key in a URL, and no mailbox.
    pub(super) fn is_login_of_url(&self, at: usize) -> bool {
        self.login_start(at).is_some_and(|start| {
            at - start >= 20 && !self.text[start..at].contains('.')
                || self.text[start..at].contains(':')
        })
    }

    fn find_logins(&mut self) {
        for at in memchr::memchr_iter(b'@', self.bytes) {
            let Some(start) = self.login_start(at).filter(|_| self.is_login_of_url(at)) else {
                continue;
            };
            let login = &self.text[start..at];
            // The key of a Sentry DSN is public.
            let is_dsn_key =
                login.len() == 32 && login.bytes().all(|byte| byte.is_ascii_hexdigit());
            let password = login
                .split_once(':')
                .map_or(login, |(_, password)| password);
            if !is_dsn_key && names::is_secret_value(password, Secrecy::Certain) {
                self.add_secret(start..at);
            }
        }
    }

    fn find_bearer_tokens(&mut self) {
        const SCHEME: &[u8] = b"bearer";

        for space in memchr::memchr_iter(b' ', self.bytes) {
            if space >= SCHEME.len()
                && self.at(space - 1) | 0x20 == b'r'
                && self.bytes[space - SCHEME.len()..space].eq_ignore_ascii_case(SCHEME)
            {
                let token = self.text[space + 1..self.run_end(space + 1, is_token_byte)]
                    .trim_end_matches('.');
                if token.len() >= 6 && looks_random(token.as_bytes()) {
                    self.add_secret(space + 1..space + 1 + token.len());
                }
            }
        }
    }

    /// Finds `name=value` and `name: value`, with or without quotes.
    fn find_assignments(&mut self) {
        let mut searched = 0;
        for sign in memchr::memchr2_iter(b'=', b':', self.bytes) {
            if sign < searched || self.at(sign + 1) == self.at(sign) {
                continue;
            }
            let name_end = self.run_start(sign, 3, |byte| b" \"']".contains(&byte));
            let name_start = self.run_start(name_end, MAX_NAME_BYTES, |byte| {
                byte.is_ascii_alphanumeric() || b"_-.".contains(&byte)
            });
            // Sentry's notes on what was scrubbed name rules such as `@password:filter`.
            if self.bytes[..name_start].ends_with(b"@")
                && SCRUBBING_METHODS.contains(&&self.text[sign + 1..])
            {
                continue;
            }
            let name = &self.text[name_start..name_end];
            let secrecy = match names::secrecy(name) {
                None if self.hints.is_cookie && is_session_cookie(name) => Secrecy::Certain,
                None if ends_in_cookie(name) => {
                    // The rest of a text that quotes a header is read as its cookies.
                    self.hints.is_cookie = true;
                    continue;
                }
                None => continue,
                Some(secrecy) => secrecy,
            };
            let (value, is_plausible) = self.assigned_value(sign, name, secrecy);
            if is_plausible && names::is_secret_value(&self.text[value.clone()], secrecy) {
                self.add_secret(value.clone());
            }
            searched = value.end;
        }
    }

    /// Returns the value after `sign`, and whether it reads as one and not as prose or code.
    fn assigned_value(&self, sign: usize, name: &str, secrecy: Secrecy) -> (Range<usize>, bool) {
        let after_sign = if self.at(sign + 1) == b'>' {
            sign + 2
        } else {
            sign + 1
        };
        let mut start = self.run_end(after_sign, |byte| byte == b' ' || byte == b'\t');
        if matches!(self.at(start), b'b' | b'u' | b'r')
            && matches!(self.at(start + 1), b'"' | b'\'')
        {
            start += 1;
        }
        if let quote @ (b'"' | b'\'') = self.at(start) {
            // A quote that is followed by a space closes a string that only ends in the name.
            let is_opening = self.at(start + 1).is_ascii_graphic()
                && !b",)}];+".contains(&self.at(start + 1))
                || !self.at(start + 1).is_ascii();
            let end = self.run_end(start + 1, |byte| byte != quote && byte != b'\n');
            return if is_opening {
                (start + 1..end, true)
            } else {
                (start..start, false)
            };
        }

        let word_end = |start| {
            self.run_end(start, |byte| {
                !byte.is_ascii_whitespace() && !b"&;,\"'<>)]}\\".contains(&byte)
            })
        };
        let mut value = start..word_end(start);
        let word = &self.text[value.clone()];
        let has_scheme = name.to_ascii_lowercase().ends_with("authorization")
            && word.bytes().all(|byte| byte.is_ascii_alphabetic())
            && self.at(value.end) == b' '
            && value.end < self.bytes.len();
        if has_scheme {
            value = value.end + 1..word_end(value.end + 1);
        }

        let word = &self.text[value.clone()];
        let is_expression =
            word.contains(['(', '[', '{']) || word.starts_with(['$', ':', '%']) && word.len() < 4;
        let is_tight = self.at(sign) == b'=' && start == after_sign && self.before(sign, 1) != b' ';
        // In `invalid token: expired`, what follows the name is prose.
        let is_prose = !is_tight
            && word
                .trim_end_matches('.')
                .bytes()
                .all(|byte| byte.is_ascii_alphabetic())
            && (secrecy == Secrecy::Likely || self.continues_as_sentence(value.end));
        let is_count = secrecy == Secrecy::Likely && !is_tight && word.len() < 6;
        (
            value,
            !(self.hints.is_code || is_expression || is_prose || is_count),
        )
    }

    fn continues_as_sentence(&self, end: usize) -> bool {
        self.at(end) == b' ' && self.at(end + 1).is_ascii_lowercase()
    }
}
