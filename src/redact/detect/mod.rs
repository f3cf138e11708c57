//! Finds personal data and secrets in one text.
//!
//! One pass over the text takes a [`Census`] of its bytes, which rules most detectors out. Each of
//! the others then reads the text once, and looks only a bounded way around each candidate.

mod addresses;
mod iban;
mod numbers;
mod secrets;

use std::ops::Range;

use super::config::{Detector, DetectorSet};
use super::escapes::Unescaped;
use crate::memo::Memo;

/// A text is searched below this many layers of escapes.
const MAX_ESCAPE_LAYERS: usize = 4;
/// Nothing that is searched for is shorter.
const MIN_TEXT_BYTES: usize = 6;
/// No vendor's key is shorter.
const LONG_WORD: usize = 16;

/// What the key above a text says about it.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Hints {
    /// It is an id, a time or a size, so a bare number is no card.
    pub is_technical: bool,
    pub is_version: bool,
    /// It is source code, where only a literal can be a secret.
    pub is_code: bool,
    pub is_cookie: bool,
    pub names_ssn: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Match {
    pub range: Range<usize>,
    pub detector: Detector,
    /// The value in one spelling, so that all of its spellings get the same pseudonym.
    pub value: String,
}

impl Match {
    pub fn whole(text: &str, detector: Detector) -> Self {
        Self {
            range: 0..text.len(),
            detector,
            value: text.to_owned(),
        }
    }
}

/// The signs that a text holds, and the runs in it.
#[derive(Default)]
struct Census {
    signs: u16,
    digits: usize,
    /// It has a run of letters, digits, `-` and `_` that is long enough for a key.
    has_long_word: bool,
}

const AT: u16 = 1;
const DOT: u16 = 1 << 1;
const COLON: u16 = 1 << 2;
const EQUALS: u16 = 1 << 3;
const PLUS: u16 = 1 << 4;
const ESCAPE: u16 = 1 << 5;
const SPACE: u16 = 1 << 6;
const DIGIT: u16 = 1 << 7;
const WORD: u16 = 1 << 8;
const NOT_HEX: u16 = 1 << 9;

static SIGNS: [u16; 256] = {
    let mut signs = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        signs[byte] = match byte as u8 {
            b'0'..=b'9' => DIGIT | WORD,
            b'a'..=b'f' | b'A'..=b'F' => WORD,
            b'g'..=b'z' | b'G'..=b'Z' | b'-' | b'_' => WORD | NOT_HEX,
            b'@' => AT | NOT_HEX,
            b'.' => DOT | NOT_HEX,
            b':' => COLON | NOT_HEX,
            b'=' => EQUALS | NOT_HEX,
            b'+' => PLUS | NOT_HEX,
            b'%' | b'\\' | b'#' => ESCAPE | NOT_HEX,
            b' ' => SPACE | NOT_HEX,
            _ => NOT_HEX,
        };
        byte += 1;
    }
    signs
};

impl Census {
    fn of(text: &str) -> Self {
        let mut census = Self::default();
        let mut run = 0;
        let mut longest_run = 0;
        for &byte in text.as_bytes() {
            let signs = SIGNS[usize::from(byte)];
            census.signs |= signs;
            census.digits += usize::from(signs & DIGIT != 0);
            run = if signs & WORD != 0 { run + 1 } else { 0 };
            longest_run = longest_run.max(run);
        }
        census.has_long_word = longest_run >= LONG_WORD;
        census
    }

    fn has(&self, signs: u16) -> bool {
        self.signs & signs != 0
    }
}

/// A text, and the matches found in it so far.
struct Scan<'t> {
    text: &'t str,
    bytes: &'t [u8],
    hints: Hints,
    matches: Vec<Match>,
}

impl Scan<'_> {
    /// Returns the byte at `offset`, or a space outside the text.
    fn at(&self, offset: usize) -> u8 {
        self.bytes.get(offset).copied().unwrap_or(b' ')
    }

    /// Returns the byte that lies `distance` before `offset`, or a space outside the text.
    fn before(&self, offset: usize, distance: usize) -> u8 {
        offset
            .checked_sub(distance)
            .map_or(b' ', |offset| self.at(offset))
    }

    /// Returns the offset after the run of bytes from `start` on that `belongs` accepts.
    fn run_end(&self, start: usize, belongs: impl Fn(u8) -> bool) -> usize {
        let rest = self.bytes.get(start..).unwrap_or_default();
        start + rest.iter().take_while(|&&byte| belongs(byte)).count()
    }

    /// Returns where a run that ends at `end` starts, looking back `most` bytes at most.
    fn run_start(&self, end: usize, most: usize, belongs: impl Fn(u8) -> bool) -> usize {
        end - self.bytes[..end]
            .iter()
            .rev()
            .take(most)
            .take_while(|&&byte| belongs(byte))
            .count()
    }

    /// Returns whether one of `words`, in lower case, stands shortly before `offset`.
    fn follows_word(&self, offset: usize, within: usize, words: &[&str]) -> bool {
        let window = self.bytes[offset.saturating_sub(within)..offset].to_ascii_lowercase();
        words
            .iter()
            .any(|word| memchr::memmem::find(&window, word.as_bytes()).is_some())
    }

    fn add(&mut self, detector: Detector, range: Range<usize>, value: String) {
        self.matches.push(Match {
            range,
            detector,
            value,
        });
    }

    fn run(&mut self, census: &Census, wanted: DetectorSet) {
        // A word of hex digits, as most ids are, can only be an IBAN or a number.
        let is_hex_id = !census.has(NOT_HEX) && census.digits < self.bytes.len();
        if wanted.has(Detector::Iban) && census.digits >= 8 && self.bytes.len() >= 15 {
            self.find_ibans();
        }
        if is_hex_id {
            return;
        }
        if wanted.has(Detector::Secret) {
            self.find_secrets(census);
        }
        if wanted.has(Detector::Email) && census.has(AT) {
            self.find_emails();
        }
        if wanted.has(Detector::Ip)
            && census.has(DOT)
            && census.digits >= 4
            && !self.hints.is_version
        {
            self.find_ipv4();
        }
        if wanted.has(Detector::Ip) && census.has(COLON) && census.digits >= 1 {
            self.find_ipv6();
        }
        if wanted.has(Detector::Phone) && census.has(PLUS) && census.digits >= 8 {
            self.find_phones();
        }
        if census.digits >= 9 {
            self.find_cards_and_ssns(wanted);
        }
    }
}

/// Returns the matches in `text`, ascending and apart.
#[inline(always)]
pub(super) fn find(text: &str, wanted: DetectorSet, hints: Hints) -> Vec<Match> {
    thread_local! {
        /// For each recent text, the search that found nothing in it.
        static CLEAN: Memo<Option<(DetectorSet, Hints)>, 4096> = const { Memo::new() };
    }
    let is_plain_word =
        || text.len() < LONG_WORD && text.bytes().all(|byte| byte.is_ascii_alphabetic());
    if text.len() < MIN_TEXT_BYTES || is_plain_word() {
        return Vec::new();
    }
    // Spans, logs and stack frames repeat most of their texts.
    let mut fresh = None;
    let search_once = || {
        let matches = fresh.insert(search(text, wanted, hints));
        matches.is_empty().then_some((wanted, hints))
    };
    if CLEAN.with(|clean| clean.get(text, search_once)) == Some((wanted, hints)) {
        return Vec::new();
    }
    fresh.unwrap_or_else(|| search(text, wanted, hints))
}

#[inline(never)]
fn search(text: &str, wanted: DetectorSet, hints: Hints) -> Vec<Match> {
    let mut matches = find_in_layers(text, wanted, hints, MAX_ESCAPE_LAYERS);
    if matches.len() > 1 {
        join_overlapping(&mut matches);
    }
    matches
}

fn find_in_layers(text: &str, wanted: DetectorSet, hints: Hints, layers: usize) -> Vec<Match> {
    let census = Census::of(text);
    let mut scan = Scan {
        text,
        bytes: text.as_bytes(),
        hints,
        matches: Vec::new(),
    };
    let unescaped = if census.has(ESCAPE) && layers > 0 {
        Unescaped::of(text)
    } else {
        None
    };
    let Some(unescaped) = unescaped else {
        scan.run(&census, wanted);
        return scan.matches;
    };

    // An escape can hide the sign that would otherwise end a secret, so those are looked for twice.
    scan.run(&census, wanted.only(Detector::Secret));
    for found in find_in_layers(&unescaped.text, wanted, hints, layers - 1) {
        scan.matches.push(Match {
            range: unescaped.original_range(&found.range),
            ..found
        });
    }
    scan.matches
}

/// Of matches that overlap, the first and longest names the whole.
fn join_overlapping(matches: &mut Vec<Match>) {
    matches.sort_by_key(|found| {
        (
            found.range.start,
            std::cmp::Reverse(found.range.end),
            found.detector,
        )
    });
    matches.dedup_by(|later, earlier| {
        let overlaps = later.range.start < earlier.range.end;
        if overlaps {
            earlier.range.end = earlier.range.end.max(later.range.end);
        }
        overlaps
    });
}
