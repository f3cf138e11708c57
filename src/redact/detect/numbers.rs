//! Payment cards, US social security numbers, and phone numbers in the international form.

use std::ops::{Range, RangeInclusive};

use super::Scan;
use crate::redact::Detector;
use crate::redact::config::DetectorSet;

/// For each card network, ranges of the first four digits, and the lengths that it issues.
const NETWORKS: [(RangeInclusive<u32>, &[usize]); 22] = [
    (1800..=1800, &[15]),                             // JCB, older cards
    (2131..=2131, &[15]),                             // JCB, older cards
    (2200..=2205, &[16, 17, 18, 19]),                 // Mir and Borica
    (2221..=2720, &[16]),                             // Mastercard
    (3000..=3059, &[14, 16, 19]),                     // Diners Club
    (3095..=3095, &[14, 16, 19]),                     // Diners Club
    (3100..=3199, &[19]),                             // China T-Union
    (3400..=3499, &[15]),                             // American Express
    (3500..=3599, &[16, 17, 18, 19]),                 // JCB and RuPay
    (3600..=3699, &[14, 15, 16, 17, 18, 19]),         // Diners Club
    (3700..=3799, &[15]),                             // American Express
    (3800..=3999, &[14, 16, 19]),                     // Diners Club
    (4000..=4999, &[13, 16, 19]),                     // Visa
    (5000..=5099, &[12, 13, 14, 15, 16, 17, 18, 19]), // Maestro, Dankort and Verve
    (5100..=5599, &[16]),                             // Mastercard
    (5600..=5899, &[12, 13, 14, 15, 16, 17, 18, 19]), // Maestro
    (6000..=6999, &[12, 13, 14, 15, 16, 17, 18, 19]), // Discover, UnionPay, RuPay and Maestro
    (604..=604, &[12, 16]),                           // Maestro, with a leading zero
    (8100..=8299, &[16, 19]),                         // UnionPay and RuPay
    (8600..=8600, &[16]),                             // UzCard
    (9792..=9792, &[16]),                             // Troy
    (9860..=9860, &[16]),                             // Humo
];
const MAX_CARD_DIGITS: usize = 19;

fn passes_luhn(digits: &str) -> bool {
    let weigh = |(position, digit): (usize, u8)| match (position % 2, u32::from(digit - b'0')) {
        (0, value) => value,
        (_, value) => (2 * value) % 10 + (2 * value) / 10,
    };
    digits
        .bytes()
        .rev()
        .enumerate()
        .map(weigh)
        .sum::<u32>()
        .is_multiple_of(10)
}

fn is_card(digits: &str) -> bool {
    let Some(start) = digits.get(..4).and_then(|start| start.parse().ok()) else {
        return false;
    };
    NETWORKS
        .iter()
        .any(|(starts, lengths)| starts.contains(&start) && lengths.contains(&digits.len()))
        && passes_luhn(digits)
}

/// No number has a part of zeros only, or the area 666.
fn is_ssn(digits: &str) -> bool {
    digits.len() == 9
        && !matches!(&digits[..3], "000" | "666")
        && &digits[3..5] != "00"
        && &digits[5..] != "0000"
}

fn digits_of(text: &str) -> String {
    text.chars().filter(char::is_ascii_digit).collect()
}

impl Scan<'_> {
    fn digits_end(&self, start: usize) -> usize {
        self.run_end(start, |byte| byte.is_ascii_digit())
    }

    /// If a group of digits follows `end` after one separator, returns it.
    fn next_group(&self, end: usize) -> Option<Range<usize>> {
        let separator = self.text[end..]
            .chars()
            .next()
            .filter(|c| " -+.\u{a0}\u{2013}\u{202f}".contains(*c))?;
        let start = end + separator.len_utf8();
        let group = start
            ..start
                + self.bytes[start..]
                    .iter()
                    .take(MAX_CARD_DIGITS + 1)
                    .take_while(|byte| byte.is_ascii_digit())
                    .count();
        (!group.is_empty()).then_some(group)
    }

    /// Returns whether a number stands by itself, and is no part of a word, a fraction or a UUID.
    fn stands_alone(&self, range: &Range<usize>) -> bool {
        let is_fraction =
            self.before(range.start, 1) == b'.' && self.before(range.start, 2).is_ascii_digit();
        let has_fraction = self.at(range.end) == b'.' && self.at(range.end + 1).is_ascii_digit();
        let is_hex_group =
            |from: usize| (from..from + 4).all(|offset| self.at(offset).is_ascii_hexdigit());
        let ends_uuid = range.start >= 6
            && self.before(range.start, 1) == b'-'
            && self.before(range.start, 6) == b'-'
            && is_hex_group(range.start - 5);
        let touches_word = self.before(range.start, 1).is_ascii_alphanumeric()
            || self.at(range.end).is_ascii_alphanumeric();
        !(is_fraction || has_fraction || ends_uuid || touches_word)
    }

    pub(super) fn find_cards_and_ssns(&mut self, wanted: DetectorSet) {
        let mut searched = 0;
        while let Some(distance) = self.bytes[searched..].iter().position(u8::is_ascii_digit) {
            let first = searched + distance..self.digits_end(searched + distance);
            searched = first.end;
            let found = match first.len() {
                4 | 12..=MAX_CARD_DIGITS if wanted.has(Detector::Card) => {
                    self.card_at(first).map(|range| (Detector::Card, range))
                }
                3 | 9 if wanted.has(Detector::Ssn) => {
                    self.ssn_at(first).map(|range| (Detector::Ssn, range))
                }
                _ => None,
            };
            if let Some((detector, range)) = found {
                searched = range.end;
                self.add(detector, range.clone(), digits_of(&self.text[range]));
            }
        }
    }

    /// Returns the longest card that starts with this group of digits.
    fn card_at(&self, first: Range<usize>) -> Option<Range<usize>> {
        if first.len() > 4 {
            let is_id = self.hints.is_technical && first.len() == self.bytes.len();
            return (!is_id && self.stands_alone(&first) && is_card(&self.text[first.clone()]))
                .then_some(first);
        }

        let mut card = None;
        let mut end = first.end;
        let mut count = first.len();
        while let Some(group) = self
            .next_group(end)
            .filter(|group| count + group.len() <= MAX_CARD_DIGITS)
        {
            count += group.len();
            end = group.end;
            let range = first.start..end;
            if count >= 12
                && self.stands_alone(&range)
                && is_card(&digits_of(&self.text[range.clone()]))
            {
                card = Some(range);
            }
            // Only the last group of a card is shorter than four digits.
            if group.len() < 4 {
                break;
            }
        }
        card
    }

    fn ssn_at(&self, first: Range<usize>) -> Option<Range<usize>> {
        let mut range = first.clone();
        let mut separators = [0; 2];
        if first.len() == 3 {
            let second = self
                .next_group(first.end)
                .filter(|group| group.len() == 2)?;
            range.end = self
                .next_group(second.end)
                .filter(|group| group.len() == 4)?
                .end;
            separators = [self.at(first.end), self.at(second.end)];
        }
        let continues = |sign: u8, beyond: u8| sign == separators[0] && beyond.is_ascii_digit();
        let is_part_of_longer = continues(self.before(range.start, 1), self.before(range.start, 2))
            || continues(self.at(range.end), self.at(range.end + 1));

        // Nine digits in a row, or with dots, are too common to count without a word that says so.
        let is_named = || {
            self.hints.names_ssn
                || self.follows_word(
                    range.start,
                    40,
                    &["ssn", "social security", "social_security"],
                )
        };
        let is_marked = matches!(&separators, b"--" | b"  ") || is_named();
        (is_marked
            && !is_part_of_longer
            && self.stands_alone(&range)
            && is_ssn(&digits_of(&self.text[range.clone()])))
        .then_some(range)
    }

    pub(super) fn find_phones(&mut self) {
        for plus in memchr::memchr_iter(b'+', self.bytes) {
            // After a word or a number it joins them, as in a version's build or a time zone.
            let before = self.before(plus, 1);
            if before.is_ascii_alphanumeric()
                || matches!(before, b'+' | b')' | b']' | b'/')
                    && self.before(plus, 2).is_ascii_alphanumeric()
                    && before != b'/'
            {
                continue;
            }
            if let Some(end) = self.phone_end(plus + 1) {
                let digits = digits_of(&self.text[plus..end].replace("(0)", ""));
                self.add(Detector::Phone, plus..end, digits);
            }
        }
    }

    /// Returns the end of the phone number whose country code starts at `start`.
    fn phone_end(&self, start: usize) -> Option<usize> {
        /// E.164 allows 15 digits. People add a zero in brackets.
        const DIGITS: RangeInclusive<usize> = 8..=16;

        if !matches!(self.at(start), b'1'..=b'9') {
            return None;
        }
        let mut end = start;
        let mut count = 0;
        let mut groups = 0;
        loop {
            let gap = self.bytes[end..]
                .iter()
                .take(3)
                .take_while(|byte| b" -.()/".contains(byte))
                .count();
            let length = self.bytes[end + gap..]
                .iter()
                .take(DIGITS.end() + 1)
                .take_while(|byte| byte.is_ascii_digit())
                .count();
            if length == 0 || count + length > *DIGITS.end() {
                break;
            }
            end += gap + length;
            count += length;
            groups += 1;
        }

        let is_decimal = groups == 2 && self.text[start..end].contains('.');
        let has_extension = self.at(end) == b'x' && self.at(end + 1).is_ascii_digit();
        let ends_well = has_extension || !self.at(end).is_ascii_alphanumeric();
        (DIGITS.contains(&count) && !is_decimal && ends_well).then_some(end)
    }
}
