//! Detectors, and the clues that keep most text away from them.
//!
//! A clue is a short run of byte classes that every match of a detector contains. One bit-parallel
//! scan of a string finds all clues at once.

use std::ops::{BitOr, Range};
use std::sync::{Arc, LazyLock, OnceLock};

use regex::{Regex, RegexBuilder, bytes};
use smallvec::{SmallVec, smallvec};

/// The parts of a text that are to be redacted, ascending and apart.
pub(super) type Ranges = SmallVec<[Range<usize>; 2]>;

/// What a rule looks for.
#[derive(Debug, Clone)]
pub(super) enum Finder {
    Anything,
    Known(Detector),
    /// Version 4 addresses, then version 6.
    Ip,
    /// Bearer tokens, then the whole value if it or its key holds a word like "secret".
    Password,
    Pattern(Arc<Expression>),
    /// The whole value, if the expression is found in it or in its key.
    Pair(Arc<Expression>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Detector {
    Bearer,
    CreditCard,
    Email,
    Iban,
    Imei,
    Ipv4,
    Ipv6,
    Mac,
    PasswordWord,
    PemKey,
    UrlAuth,
    UrlPassword,
    UserPath,
    UsSsn,
    Uuid,
}

/// One search that a [`Finder`] makes in a value.
pub(super) struct Search<'a> {
    pub expression: &'a Expression,
    /// A match anywhere takes the whole value.
    pub takes_all: bool,
    /// A text that every match contains, besides its clue.
    pub required: Option<&'static str>,
}

impl Finder {
    /// The finder of a rule `type` that needs no further keys.
    pub fn named(name: &str) -> Option<Self> {
        Some(Self::Known(match name {
            "anything" => return Some(Self::Anything),
            "ip" => return Some(Self::Ip),
            "password" => return Some(Self::Password),
            "bearer" => Detector::Bearer,
            "creditcard" => Detector::CreditCard,
            "email" => Detector::Email,
            "iban" => Detector::Iban,
            "imei" => Detector::Imei,
            "mac" => Detector::Mac,
            "pemkey" => Detector::PemKey,
            "url_auth" => Detector::UrlAuth,
            "userpath" => Detector::UserPath,
            "us_ssn" => Detector::UsSsn,
            "uuid" => Detector::Uuid,
            _ => return None,
        }))
    }

    fn detectors(&self) -> &[Detector] {
        match self {
            Self::Known(detector) => std::slice::from_ref(detector),
            Self::Ip => &[Detector::Ipv4, Detector::Ipv6],
            Self::Password => &[Detector::Bearer, Detector::PasswordWord],
            Self::Anything | Self::Pattern(_) | Self::Pair(_) => &[],
        }
    }

    pub fn clues(&self) -> Prefilter {
        self.detectors()
            .iter()
            .fold(Prefilter::NONE, |clues, detector| clues | detector.clues())
    }

    pub fn is_unconditional(&self) -> bool {
        self.detectors().is_empty()
    }

    /// Whether the rule takes any value that stands under `key`.
    pub fn takes_key(&self, key: &str, clues: Prefilter) -> bool {
        /// In a value this word counts only before `:` or `=`, but in a key it always does.
        static TOKEN: LazyLock<Expression> = LazyLock::new(|| Expression::built_in("(?i)token", 0));

        let is_taken = |search: Search<'_>| {
            search.takes_all
                && (search.expression.is_match(key)
                    || (matches!(self, Self::Password) && TOKEN.is_match(key)))
        };
        self.searches(clues).any(is_taken)
    }

    /// The searches, in order, that can find something in a text with these clues.
    pub fn searches(&self, clues: Prefilter) -> impl Iterator<Item = Search<'_>> {
        let custom = match self {
            Self::Anything => Some(Search {
                expression: &LINE,
                takes_all: false,
                required: None,
            }),
            Self::Pattern(expression) => Some(Search {
                expression,
                takes_all: false,
                required: None,
            }),
            Self::Pair(expression) => Some(Search {
                expression,
                takes_all: true,
                required: None,
            }),
            _ => None,
        };
        let likely = self
            .detectors()
            .iter()
            .filter(move |detector| detector.clues().meets(clues));
        likely.map(|detector| detector.search()).chain(custom)
    }
}

static LINE: LazyLock<Expression> = LazyLock::new(|| Expression::built_in(".*", 0));

const IBAN_COUNTRIES: &str = "A[DELOTZ]|B[AEFGHIJRY]|C[FGHIMRVYZ]|D[EJKOZ]|E[EGS]|F[IOR]|G[ABEILQRTW]|H[NRU]|I[ELQRST]|JO|\
    K[MWZ]|L[BCITUVY]|M[ACDEGKLRTUZ]|N[EILO]|P[KLST]|QA|R[OSU]|S[ACEIKMNTV]|T[DGLNR]|UA|V[AG]|XK";

impl Detector {
    fn search(self) -> Search<'static> {
        let required = matches!(self, Self::UrlAuth | Self::UrlPassword).then_some("//");
        Search {
            expression: self.expression(),
            takes_all: self == Self::PasswordWord,
            required,
        }
    }

    fn expression(self) -> &'static Expression {
        static COMPILED: [OnceLock<Expression>; 15] = [const { OnceLock::new() }; 15];
        COMPILED[self as usize].get_or_init(|| {
            let (source, group) = self.source();
            Expression::built_in(&source, group)
        })
    }

    /// The regex, and its group that is redacted.
    fn source(self) -> (String, u8) {
        let bounded = |inner: &str| (format!(r"\b(?:{inner})\b"), 0);
        let hex = "[[:xdigit:]]{1,4}";
        let octet = "(?:[01]?[0-9]{1,2}|2[0-4][0-9]|25[0-5])";
        let login = "[[:word:]%.-]+";
        let authority = r"\b(?:[a-z0-9+-]+:)?//";
        match self {
            Self::Bearer => (r"\b(?i:bearer)\s+\S+".into(), 0),
            Self::CreditCard => bounded(r"(?:3[47][0-9]|4[0-9]{3}|5[1-5][0-9]{2}|6011|65[0-9]{2})(?:[\s-]?[0-9]){12}"),
            Self::Email => {
                // Beside `%40`, a sign such as `=` would be encoded too. So it is no part of the
                // address, and the name before it stays for other rules to see.
                let mailbox = r"[[:word:].!#$%&'*+/=?^`{|}~-]+@|[[:word:].%+-]+%40";
                bounded(&format!(r"(?:{mailbox})(?:[[:alnum:]-]+\.)+[[:alpha:]]{{2,}}"))
            }
            Self::Iban => bounded(&format!("(?:{IBAN_COUNTRIES})[0-9]{{2}}[[:alnum:]]{{11,29}}")),
            Self::Imei => bounded("[0-9]{2}(?:-?[0-9]{6}){2}-?[0-9]{1,2}"),
            Self::Ipv4 => bounded(&format!(r"{octet}(?:\.{octet}){{3}}")),
            Self::Ipv6 => {
                let forms = format!("(?:{hex}:){{7}}{hex}|(?:{hex}:){{1,7}}:|{hex}:(?::{hex}){{1,6}}|:(?::{hex}){{1,7}}|::");
                (format!(r"(?:^|[\s[:punct:]])({forms})(?:$|[\s[:punct:]])"), 1)
            }
            Self::Mac => bounded("[[:xdigit:]]{2}(?:[:-][[:xdigit:]]{2}){5}"),
            Self::PasswordWord => {
                (r"(?i)auth|credentials|mysql_pwd|passw(?:or)?d|secret|token\S*[:=]|(?:api|private)[_-]?key|^(?:otp|two[_-]factor)$".into(), 0)
            }
            Self::PemKey => {
                let marker = |word| format!("-{{5}}{word}[A-Z ]+(?:PRIVATE|PUBLIC) KEY-{{5}}");
                (format!(r"{}[ \t]*\r?\n?((?s).+?)\r?\n?{}", marker("BEGIN"), marker("END")), 1)
            }
            Self::UrlAuth => (format!("{authority}({login}(?::{login})?)@"), 1),
            Self::UrlPassword => (format!("{authority}{login}:({login})@"), 1),
            Self::UserPath => (r"(?i:\b(?:users|home|documentsandsettings)|[^/\\][/\\]profiles)[/\\]([^/\\\r\n]+)".into(), 1),
            Self::UsSsn => bounded("[0-9]{3}-[0-9]{2}-[0-9]{4}"),
            Self::Uuid => bounded("[[:alnum:]]{8}(?:-?[[:alnum:]]{4}){3}-?[[:alnum:]]{12}"),
        }
    }

    #[inline]
    fn clues(self) -> Prefilter {
        SCANNER.by_detector[self as usize]
    }
}

/// Two lanes of up to 64 bytes of clues. A letter stands for itself in either case; for the other
/// signs see [`is_in_class`].
const CLUES: [&[(&[u8], &[Detector])]; 2] = {
    use Detector::*;
    [
        &[
            (b"passw", &[PasswordWord]),
            (b"secret", &[PasswordWord]),
            (b"creden", &[PasswordWord]),
            (b"token", &[PasswordWord]),
            (b"auth", &[PasswordWord]),
            (b"_pwd", &[PasswordWord]),
            (b"key", &[PasswordWord]),
            (b"otp", &[PasswordWord]),
            (b"factor", &[PasswordWord]),
            (b"bearer", &[Bearer]),
            (b"s/", &[UserPath]),
            (b"me/", &[UserPath]),
            (b"@", &[Email, UrlAuth, UrlPassword]),
            (b"&40", &[Email]),
            (b"::", &[Ipv6]),
            (b"----", &[PemKey]),
            (b"?", &[PasswordWord, UserPath]),
        ],
        &[
            (b"3##~~~~~~~~~~~~", &[CreditCard]),
            (b"^^##********", &[Iban]),
            (b"#-##-####", &[UsSsn]),
            (b"#.#", &[Ipv4]),
            (b"%:%", &[Ipv6, Mac]),
            (b"%-%%-", &[Mac]),
            (b"######", &[Imei]),
            (b"**********", &[Uuid]),
        ],
    ]
};

const fn is_in_class(class: u8, byte: u8) -> bool {
    match class {
        b'#' => byte.is_ascii_digit(),
        b'3' => matches!(byte, b'3'..=b'6'),
        b'~' => matches!(byte, b'0'..=b'9' | b'-' | b' ' | b'\t'..=b'\r' | 0x80..),
        b'^' => byte.is_ascii_uppercase(),
        b'*' => byte.is_ascii_alphanumeric(),
        b'%' => byte.is_ascii_hexdigit(),
        b'&' => byte == b'%',
        b'/' => matches!(byte, b'/' | b'\\'),
        // The last bytes of `ſ` and the Kelvin sign, which a regex without case takes for letters.
        b'?' => matches!(byte, 0xbf | 0xaa),
        _ => byte.to_ascii_lowercase() == class,
    }
}

struct Scanner {
    /// For each byte, the clue positions that it fits.
    fits: [[u64; 2]; 256],
    starts: [u64; 2],
    by_detector: [Prefilter; 15],
}

static SCANNER: Scanner = {
    let mut scanner = Scanner {
        fits: [[0; 2]; 256],
        starts: [0; 2],
        by_detector: [Prefilter::NONE; 15],
    };
    let mut lane = 0;
    while lane < 2 {
        let mut entry = 0;
        let mut bit = 0;
        while entry < CLUES[lane].len() {
            let (classes, detectors) = CLUES[lane][entry];
            scanner.starts[lane] |= 1 << bit;
            let mut cell = 0;
            while cell < classes.len() * 256 {
                if is_in_class(classes[cell / 256], cell as u8) {
                    scanner.fits[cell % 256][lane] |= 1 << (bit + cell / 256);
                }
                cell += 1;
            }
            bit += classes.len();
            let mut index = 0;
            while index < detectors.len() {
                scanner.by_detector[detectors[index] as usize].0[lane] |= 1 << (bit - 1);
                index += 1;
            }
            entry += 1;
        }
        lane += 1;
    }
    scanner
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Prefilter([u64; 2]);

impl Prefilter {
    pub const NONE: Self = Self([0; 2]);
    pub const ALL: Self = Self([u64::MAX; 2]);

    #[inline]
    pub fn of(text: &[u8]) -> Self {
        let mut partial = [0u64; 2];
        let mut seen = [0u64; 2];
        for &byte in text {
            for lane in 0..2 {
                partial[lane] = (partial[lane] << 1 | SCANNER.starts[lane])
                    & SCANNER.fits[usize::from(byte)][lane];
                seen[lane] |= partial[lane];
            }
        }
        Self(seen)
    }

    #[inline]
    pub fn meets(self, other: Self) -> bool {
        self.0[0] & other.0[0] | self.0[1] & other.0[1] != 0
    }
}

impl BitOr for Prefilter {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self([self.0[0] | other.0[0], self.0[1] | other.0[1]])
    }
}

/// A regex for text, and its twin for binary files, which is compiled when one is first scrubbed.
#[derive(Debug)]
pub(super) struct Expression {
    text: Regex,
    binary: OnceLock<Option<bytes::Regex>>,
    /// The groups that are redacted, ascending.
    groups: Vec<u8>,
}

impl Expression {
    pub fn custom(
        source: &str,
        mut groups: Vec<u8>,
        size_limit: usize,
    ) -> Result<Self, regex::Error> {
        groups.sort_unstable();
        Ok(Self {
            text: RegexBuilder::new(source).size_limit(size_limit).build()?,
            binary: OnceLock::new(),
            groups,
        })
    }

    fn built_in(source: &str, group: u8) -> Self {
        Self::custom(source, vec![group], usize::MAX).expect("built-in detectors compile")
    }

    pub fn is_match(&self, text: &str) -> bool {
        self.text.is_match(text)
    }

    pub fn find(&self, text: &str) -> Ranges {
        if self.groups == [0] {
            return self
                .text
                .find_iter(text)
                .map(|found| found.range())
                .collect();
        }
        // A search for groups allocates even if it finds nothing.
        if !self.is_match(text) {
            return Ranges::new();
        }
        let mut ranges = Ranges::new();
        for found in self.text.captures_iter(text) {
            let groups = self
                .groups
                .iter()
                .filter_map(|&group| found.get(group.into()));
            ranges.extend(groups.map(|group| group.range()));
        }
        apart(ranges)
    }

    /// Finds the first match at or after `from`, with ASCII classes and a `.` that takes any byte.
    pub fn next_in_bytes(&self, data: &[u8], from: usize) -> Option<BinaryMatch> {
        if from > data.len() {
            return None;
        }
        let Some(regex) = self.binary_regex() else {
            // What cannot be searched cannot be cleared, so all of it is taken.
            let everything = from..data.len();
            return Some(BinaryMatch {
                ranges: smallvec![everything],
                resume_at: data.len() + 1,
            });
        };
        let found = regex.captures_at(data, from)?;
        let whole = found.get_match();
        let groups = self
            .groups
            .iter()
            .filter_map(|&group| found.get(group.into()));
        Some(BinaryMatch {
            ranges: apart(groups.map(|group| group.range()).collect()),
            resume_at: whole.end().max(whole.start() + 1),
        })
    }

    fn binary_regex(&self) -> Option<&bytes::Regex> {
        let build = |unicode| {
            bytes::RegexBuilder::new(self.text.as_str())
                .unicode(unicode)
                .dot_matches_new_line(true)
                .build()
        };
        let compiled = self
            .binary
            .get_or_init(|| build(false).or_else(|_| build(true)).ok());
        compiled.as_ref()
    }
}

pub(super) struct BinaryMatch {
    pub ranges: Ranges,
    /// Where the search for the next match begins.
    pub resume_at: usize,
}

/// Joins groups that overlap.
fn apart(mut ranges: Ranges) -> Ranges {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|later, earlier| {
        let overlaps = later.start < earlier.end;
        if overlaps {
            earlier.end = earlier.end.max(later.end);
        }
        overlaps
    });
    ranges
}
