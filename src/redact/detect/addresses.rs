//! E-mail addresses, and IP addresses of both versions.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use super::Scan;
use crate::redact::Detector;
use crate::redact::replace::{PSEUDONYM_DOMAIN, PSEUDONYM_NETWORK};

const MAX_LOCAL_BYTES: usize = 128;
const MAX_DOMAIN_BYTES: usize = 255;
/// No country and no registry has these endings, but names such as `logo@2x.png` do.
const FILE_EXTENSIONS: &str = "png jpg jpeg gif svg webp avif ico js mjs cjs ts tsx jsx css json html map tgz gz jar dll service local";

/// Scripts that are written without spaces are left out, or an address would take in its sentence.
fn is_letter_or_digit(character: char) -> bool {
    character.is_alphanumeric() && character < '\u{e00}'
}

/// Returns the longest start of `text` that is a domain with a real ending.
fn domain_of(text: &str) -> Option<&str> {
    let end = text
        .find(|c| !is_letter_or_digit(c) && c != '-' && c != '.')
        .unwrap_or(text.len());
    let mut domain = text[..end].split("..").next()?.trim_end_matches(['.', '-']);
    loop {
        let (rest, ending) = domain.rsplit_once('.')?;
        let letters = ending
            .find(|c: char| !c.is_alphabetic())
            .unwrap_or(ending.len());
        if ending.starts_with("xn--") {
            return Some(domain);
        }
        if letters >= 2 {
            return Some(&domain[..rest.len() + 1 + letters]);
        }
        domain = rest;
    }
}

fn is_mail_domain(domain: &str) -> bool {
    let is_number = |label: &str| {
        label
            .trim_start_matches('v')
            .starts_with(|c: char| c.is_ascii_digit())
    };
    let mut labels = domain.split('.');
    let is_version = labels.next().is_some_and(is_number) && labels.next().is_some_and(is_number);
    let ending = domain.rsplit('.').next().unwrap_or_default();
    // Mail within a company does go to `.local`, so only a service's name is taken for a file.
    let is_file = ending != "local"
        && FILE_EXTENSIONS
            .split_ascii_whitespace()
            .any(|known| known.eq_ignore_ascii_case(ending));
    !is_version && !is_file && !domain.starts_with('.') && domain != PSEUDONYM_DOMAIN
}

/// Returns whether an address can say anything about a person.
fn is_personal(address: IpAddr) -> bool {
    match address.to_canonical() {
        // Networks, masks and versions end in two zeros, but hosts hardly ever do.
        IpAddr::V4(address) => {
            !address.is_loopback() && !matches!(address.octets(), [0 | 255, ..] | [_, _, 0, 0])
        }
        IpAddr::V6(address) => {
            !address.is_loopback()
                && !address.is_unspecified()
                && address.to_bits() >> 96 != PSEUDONYM_NETWORK
        }
    }
}

impl Scan<'_> {
    pub(super) fn find_emails(&mut self) {
        let text = self.text;
        for at in memchr::memchr_iter(b'@', self.bytes) {
            let before = &text[text.ceil_char_boundary(at.saturating_sub(MAX_LOCAL_BYTES))..at];
            let outside = before.trim_end_matches(|c| is_letter_or_digit(c) || "._+-'".contains(c));
            let mut local = before[outside.len()..].trim_start_matches(['.', '\'', '-']);
            // Python writes a prefix before the quote of some strings.
            local = local
                .strip_prefix("u'")
                .or(local.strip_prefix("b'"))
                .unwrap_or(local);
            // `git@` is how everyone logs in to a Git server.
            if local.is_empty() || local == "git" {
                continue;
            }
            let after = &text[at + 1..text.floor_char_boundary(at + 1 + MAX_DOMAIN_BYTES)];
            if let Some(domain) = domain_of(after).filter(|domain| is_mail_domain(domain))
                && !self.is_login_of_url(at)
            {
                let range = at - local.len()..at + 1 + domain.len();
                self.add(Detector::Email, range.clone(), text[range].to_lowercase());
            }
        }
    }

    pub(super) fn find_ipv4(&mut self) {
        let mut searched = 0;
        for dot in memchr::memchr_iter(b'.', self.bytes) {
            if dot < searched
                || !self.before(dot, 1).is_ascii_digit()
                || !self.at(dot + 1).is_ascii_digit()
            {
                continue;
            }
            let start = self.run_start(dot, 4, |byte| byte.is_ascii_digit());
            searched = self.run_end(dot, |byte| byte.is_ascii_digit() || byte == b'.');
            let digits = self.text[start..searched].trim_end_matches('.');
            let range = start..start + digits.len();
            if let Some(address) = parse_ipv4(digits)
                && is_personal(address.into())
                && !self.is_part_of_version(&range, address)
            {
                self.add(Detector::Ip, range, address.to_string());
            }
        }
    }

    fn is_part_of_version(&self, range: &Range<usize>, address: Ipv4Addr) -> bool {
        let before = self.before(range.start, 1);
        if before.is_ascii_alphabetic() || self.at(range.end).is_ascii_alphabetic() {
            return true;
        }
        let name_start = self.run_start(range.start.saturating_sub(1), 32, |byte| {
            byte.is_ascii_alphanumeric()
        });
        let is_small = matches!(address.octets(), [0..10, 0..32, 0..32, _]);
        match before {
            // A user agent names each product so: `Chrome/140.0.7.12`.
            b'/' if self.at(name_start).is_ascii_uppercase() => {
                self.before(name_start, 1) != b'/' || is_small
            }
            b'@' | b'-' | b'_' => is_small,
            _ => self.follows_word(range.start, 11, &["version", "release", "build"]),
        }
    }

    pub(super) fn find_ipv6(&mut self) {
        let belongs = |byte: u8| byte.is_ascii_hexdigit() || byte == b':' || byte == b'.';
        let mut searched = 0;
        for colon in memchr::memchr_iter(b':', self.bytes) {
            if colon < searched {
                continue;
            }
            let mut start = self.run_start(colon, 4, |byte| byte.is_ascii_hexdigit());
            searched = self.run_end(colon, belongs);
            // What stands before the first colon may be a label, as in `source:2001:db8::1`.
            let is_labelled = self.before(start, 1).is_ascii_alphanumeric()
                || (start == colon && self.at(colon + 1) != b':');
            if is_labelled {
                start = colon + 1;
            }
            if let Some((length, address)) = parse_ipv6(&self.text[start..searched])
                && !self.at(start + length).is_ascii_alphanumeric()
                && is_personal(address.into())
            {
                self.add(
                    Detector::Ip,
                    start..start + length,
                    address.to_canonical().to_string(),
                );
            }
        }
    }
}

/// Unlike the standard library, this takes numbers with leading zeros, and a port after a fifth dot.
fn parse_ipv4(text: &str) -> Option<Ipv4Addr> {
    let mut parts = text.split('.');
    let mut octets = [0; 4];
    for octet in &mut octets {
        *octet = parts.next().filter(|part| part.len() <= 3)?.parse().ok()?;
    }
    let has_only_port = parts
        .next()
        .is_none_or(|port| (4..=5).contains(&port.len()))
        && parts.next().is_none();
    has_only_port.then(|| octets.into())
}

/// Reads the address that `text` starts with, and returns its length too.
fn parse_ipv6(text: &str) -> Option<(usize, Ipv6Addr)> {
    const MAX_BYTES: usize = 52;

    let text = text.trim_end_matches('.');
    if !(5..=MAX_BYTES).contains(&text.len())
        || text.bytes().filter(|&byte| byte == b':').count() < 2
    {
        return None;
    }
    // A colon or a port may follow it.
    let (without_last, _) = text.rsplit_once(':')?;
    let (text, address) = [text, without_last]
        .into_iter()
        .find_map(|text| Some((text, text.parse::<Ipv6Addr>().ok()?)))?;

    // Paths in code, such as `Face::add`, and hardware addresses can be read as addresses too.
    let groups = || text.split(':').filter(|group| !group.is_empty());
    let is_in_use = matches!(address.segments()[0], 0x2001..=0x3fff | 0xfc00..=0xfebf)
        || address.to_ipv4_mapped().is_some();
    let is_long = groups().count() >= 5 && groups().any(|group| group.len() >= 3);
    let has_digit = text.contains(|c: char| c.is_ascii_digit());
    (has_digit && (is_long || (is_in_use && groups().count() >= 2)))
        .then_some((text.len(), address))
}
