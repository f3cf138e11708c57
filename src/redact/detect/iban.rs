//! International bank account numbers.

use super::Scan;
use crate::redact::Detector;

/// Each length, with the countries whose numbers have it, from the IBAN registry.
const LENGTHS: [(usize, &str); 19] = [
    (15, "NO"),
    (16, "BE"),
    (18, "DK FI FK FO GL NL SD"),
    (19, "MK SI"),
    (20, "AT BA EE KZ LT LU MN XK"),
    (21, "CH HR LI LV"),
    (22, "BG BH CR DE GB GE GG IE IM JE ME RS VA"),
    (23, "AE GI IL IQ OM SO TL"),
    (24, "AD CZ DZ ES MD PK RO SA SE SK TN VG"),
    (25, "AO CV LY MZ PT ST"),
    (26, "IR IS TR"),
    (27, "BI CM DJ FR GR IT MC MG MR SM"),
    (28, "AL AZ BF BJ BY CI CY DO GT HN HU LB MA ML NI PL SN SV"),
    (29, "BR EG PS QA UA"),
    (30, "JO KW MU YE"),
    (31, "MT SC"),
    (32, "LC"),
    (33, "RU"),
    (26, "DZ"),
];

/// The check of ISO 7064: with its first four characters moved to the end, the number leaves 1
/// when divided by 97.
fn has_valid_check_digits(iban: &str) -> bool {
    let (head, tail) = iban.split_at(4);
    let values = tail
        .chars()
        .chain(head.chars())
        .filter_map(|character| character.to_digit(36));
    let append = |rest: u32, value: u32| (rest * if value < 10 { 10 } else { 100 } + value) % 97;
    values.fold(0, append) == 1
}

impl Scan<'_> {
    pub(super) fn find_ibans(&mut self) {
        for (start, window) in self.bytes.windows(4).enumerate() {
            let &[first, second, check, other_check] = window else {
                continue;
            };
            let has_form = check.is_ascii_digit()
                && second.is_ascii_alphabetic()
                && other_check.is_ascii_digit()
                && first.is_ascii_alphabetic();
            if !has_form || self.before(start, 1).is_ascii_alphanumeric() {
                continue;
            }
            let country = [first, second].map(|letter| letter.to_ascii_uppercase());
            for (length, countries) in LENGTHS {
                if countries
                    .as_bytes()
                    .chunks(3)
                    .any(|known| known.starts_with(&country))
                    && let Some((end, iban)) = self.iban_at(start, length)
                {
                    self.add(Detector::Iban, start..end, iban);
                }
            }
        }
    }

    /// Reads an IBAN of `length` characters. Returns its end, and its form without spaces.
    fn iban_at(&self, start: usize, length: usize) -> Option<(usize, String)> {
        let mut iban = String::with_capacity(length);
        let mut end = start;
        while iban.len() < length {
            if matches!(self.at(end), b' ' | b'-' | b'+') {
                end += 1;
            } else if self.bytes[end..].starts_with("\u{a0}".as_bytes()) {
                end += 2;
            }
            let character = Some(self.at(end)).filter(u8::is_ascii_alphanumeric)?;
            iban.push(character.to_ascii_uppercase().into());
            end += 1;
        }
        (!self.at(end).is_ascii_alphanumeric() && has_valid_check_digits(&iban))
            .then_some((end, iban))
    }
}
