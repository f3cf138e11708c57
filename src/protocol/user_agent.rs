//! Names the browser behind a `User-Agent`, by the family names of ua-parser.
//!
//! It knows the browsers and apps that people use; ua-parser's own rules would take tens of megabytes
//! once compiled. Where a string has a word that it does not know, it says nothing rather than guess,
//! so that no filter drops what belongs to another family.

use std::sync::{Arc, LazyLock};

use crate::memo::Memo;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Browser {
    pub family: &'static str,
    /// Up to three dot-separated numbers.
    pub version: Arc<str>,
}

/// Products that say nothing about which browser it is.
const COMMON_PRODUCTS: [&str; 18] = [
    "Mozilla",
    "AppleWebKit",
    "Gecko",
    "like",
    "Safari",
    "Mobile",
    "Version",
    "Chrome",
    "Firefox",
    "Presto",
    "NT",
    "Trident",
    "Opera",
    "OPR",
    "Edg",
    "Edge",
    "EdgA",
    "EdgiOS",
];

/// The words that a desktop browser puts between brackets by itself. Any other names a program that
/// embeds the browser, such as a mail client or a monitor.
const SYSTEM_WORDS: &str = "
    compatible msie windows nt win wow x trident rv touch arm u i amd ia aarch ppc intel macintosh
    mac os linux ubuntu fedora debian cros freebsd openbsd netbsd sunos khtml like gecko net clr c
    e slcc media center pc tablet infopath sv mach o armv l xp ce";

/// Each row has a marker that is followed by a version, the family, and that on a phone if it differs.
static MARKERS: LazyLock<Vec<[&str; 3]>> = LazyLock::new(|| {
    let rows = include_str!("browsers.tsv")
        .lines()
        .filter(|line| !line.starts_with('#'));
    let columns_of = |row: &'static str| {
        let (marker, families) = row.split_once('\t')?;
        let (desktop, phone) = families.split_once('\t').unwrap_or((families, families));
        Some([marker, desktop, phone])
    };
    rows.filter_map(columns_of).collect()
});

/// Products that name a browser which others embed in turn, with its family on a desktop and on a phone.
const EMBEDDED: [(&str, &str, &str); 8] = [
    ("Opera Mini/", "Opera Mini", "Opera Mini"),
    ("OPR/", "Opera", "Opera Mobile"),
    ("Edg/", "Edge", "Edge Mobile"),
    ("Edge/", "Edge", "Edge Mobile"),
    ("EdgA/", "Edge Mobile", "Edge Mobile"),
    ("EdgiOS/", "Edge Mobile", "Edge Mobile"),
    ("IEMobile/", "IE Mobile", "IE Mobile"),
    ("IEMobile ", "IE Mobile", "IE Mobile"),
];

impl Browser {
    pub fn detect(agent: &str) -> Option<Self> {
        thread_local! {
            static SEEN: Memo<Option<Browser>> = const { Memo::new() };
        }
        SEEN.with(|seen| seen.get(agent, || Self::read(agent)))
    }

    fn read(agent: &str) -> Option<Self> {
        if agent.starts_with("sentry") || agent.len() > 1024 {
            return None;
        }
        let is_mobile = agent.contains("Mobi") || agent.contains("Tablet;");
        let by_marker = |(marker, desktop, phone)| {
            Self::after(agent, marker, if is_mobile { phone } else { desktop })
        };
        if let Some(mut named) = MARKERS.iter().find_map(|&row| by_marker(row.into())) {
            if named.family == "Python Requests" {
                named.version = first_numbers(&named.version, 2).into();
            }
            return Some(named);
        }
        if has_other_product(agent) || has_other_comment(agent) {
            return None;
        }
        EMBEDDED
            .into_iter()
            .find_map(by_marker)
            .or_else(|| Self::by_engine(agent, is_mobile))
    }

    fn after(agent: &str, marker: &str, family: &'static str) -> Option<Self> {
        version_after(agent, marker).map(|version| Self {
            family,
            version: version.into(),
        })
    }

    /// Names a browser that has no product of its own beside those which all share.
    fn by_engine(agent: &str, is_mobile: bool) -> Option<Self> {
        let after = |marker, family| Self::after(agent, marker, family);
        let either = |desktop, phone| if is_mobile { phone } else { desktop };
        if agent.contains("Opera") {
            let family = if agent.contains("Opera Tablet") {
                "Opera Tablet"
            } else {
                either("Opera", "Opera Mobile")
            };
            return ["Version/", "Opera/", "Opera "]
                .into_iter()
                .find_map(|marker| after(marker, family));
        }
        if !agent.starts_with("Mozilla/") || is_preview(agent) {
            return None;
        }
        // Compatibility view lowers the `MSIE` number, but not the engine's.
        let by_trident =
            match version_after(agent, "Trident/").and_then(|engine| engine.split('.').next()) {
                Some("4") => Some("8.0"),
                Some("5") => Some("9.0"),
                Some("6") => Some("10.0"),
                Some("7" | "8") => Some("11.0"),
                _ => None,
            };
        let is_web_view = agent.contains("; wv)") || agent.contains("Version/");
        let chrome = if is_web_view {
            "Chrome Mobile WebView"
        } else {
            either("Chrome", "Chrome Mobile")
        };
        let is_apple_phone = ["iPhone", "iPad", "iPod"]
            .iter()
            .any(|device| agent.contains(device));
        let is_desktop = agent.contains("Macintosh") || agent.contains("Windows");
        let safari = match (agent.contains("Safari/"), is_apple_phone) {
            (true, true) => Some("Mobile Safari"),

            (true, false) if is_desktop => Some("Safari"),
            _ => None,
        };
        by_trident
            .map(|version| Self {
                family: "IE",
                version: version.into(),
            })
            .or_else(|| after("MSIE ", "IE"))
            .or_else(|| after("Firefox/", either("Firefox", "Firefox Mobile")))
            .or_else(|| after("Chrome/", chrome))
            .or_else(|| after("Android ", "Android"))
            .or_else(|| after("Version/", safari?))
    }

    pub fn major(&self) -> Option<u32> {
        self.version.split('.').next()?.parse().ok()
    }
}

fn version_after<'a>(agent: &'a str, marker: &str) -> Option<&'a str> {
    // `contains` is vectorised, while a search that finds the place costs ten times as much to set up.
    let (_, rest) = agent.contains(marker).then(|| agent.split_once(marker))??;
    let number = &rest[..rest
        .find(|c: char| !c.is_ascii_digit() && c != '.')
        .unwrap_or(rest.len())];
    Some(first_numbers(number, 3).trim_end_matches('.')).filter(|number| !number.is_empty())
}

fn first_numbers(version: &str, count: usize) -> &str {
    version
        .match_indices('.')
        .nth(count - 1)
        .map_or(version, |(dot, _)| &version[..dot])
}

fn has_other_product(agent: &str) -> bool {
    let mut depth = 0usize;
    let is_between_products = |c: char| {
        depth += usize::from(c == '(');
        let is_comment = depth > 0;
        depth = depth.saturating_sub(usize::from(c == ')'));
        is_comment || c == ' '
    };
    let mut products = agent
        .split(is_between_products)
        .filter_map(|product| product.split('/').next());
    products.any(|name| name.contains(char::is_alphabetic) && !COMMON_PRODUCTS.contains(&name))
}

/// Nightly builds of WebKit and betas of Firefox are families of their own.
fn is_preview(agent: &str) -> bool {
    let version_of = |marker| {
        agent
            .split_once(marker)
            .and_then(|(_, rest)| rest.split(' ').next())
            .unwrap_or_default()
    };
    version_of("AppleWebKit/").ends_with('+') || version_of("Firefox/").contains(['a', 'b'])
}

/// A phone names its model between the brackets, so there only the marks of a program count.
fn has_other_comment(agent: &str) -> bool {
    if [
        "Android",
        "iPhone",
        "iPad",
        "iPod",
        "Windows Phone",
        "Opera M",
    ]
    .iter()
    .any(|phone| agent.contains(phone))
    {
        return [
            "http",
            "www.",
            "@",
            "bot",
            "Bot",
            "spider",
            "; compatible",
            "Tool/",
            "Google ",
        ]
        .iter()
        .any(|mark| agent.contains(mark));
    }
    let comments = agent
        .split('(')
        .skip(1)
        .filter_map(|rest| rest.split(')').next());
    let mut words = comments.flat_map(|comment| comment.split(|c: char| !c.is_alphabetic()));
    // A word of two letters is a language or a country.
    words.any(|word| {
        word.len() > 2
            && !SYSTEM_WORDS
                .split_whitespace()
                .any(|known| known.eq_ignore_ascii_case(word))
    })
}

/// The release of Windows on a desktop. From 10 on, all give the same kernel version.
pub(crate) fn windows_version(agent: &str) -> Option<&'static str> {
    match version_after(agent, "(Windows NT ")
        .filter(|_| !agent.contains("ARM") && !agent.contains("Xbox"))?
    {
        "10.0" => Some(">=10"),
        "6.1" => Some("7"),
        _ => None,
    }
}

/// The operating system's name, as Sentry shows it.
pub(crate) fn operating_system(agent: &str) -> Option<&'static str> {
    let markers = [
        ("Windows Phone", "Windows Phone"),
        ("Windows", "Windows"),
        ("Android", "Android"),
        ("iPhone", "iOS"),
        ("iPad", "iOS"),
        ("Mac OS X", "Mac OS X"),
        ("CrOS", "Chrome OS"),
        ("Ubuntu", "Ubuntu"),
        ("Linux", "Linux"),
    ];
    markers
        .into_iter()
        .find(|(marker, _)| agent.contains(marker))
        .map(|(_, name)| name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_and_versions() {
        let webkit = |system: &str, rest: &str| {
            format!("Mozilla/5.0 ({system}) AppleWebKit/537.36 (KHTML, like Gecko) {rest}")
        };
        for (agent, want) in [
            (
                webkit("Windows NT 10.0", "Chrome/109.0.5414.2 Safari/537.36"),
                Some(("Chrome", "109.0.5414")),
            ),
            (
                webkit("Linux; Android 9", "Chrome/90.0.1.2 Mobile Safari/537.36"),
                Some(("Chrome Mobile", "90.0.1")),
            ),
            (
                webkit(
                    "Windows NT 10.0",
                    "Chrome/99.0.1.2 Safari/537.36 Edg/99.0.3",
                ),
                Some(("Edge", "99.0.3")),
            ),
            (
                webkit(
                    "Windows NT 10.0",
                    "Chrome/99.0.1.2 YaBrowser/22.1 Safari/537.36",
                ),
                Some(("Yandex Browser", "22.1")),
            ),
            (
                webkit(
                    "Windows NT 10.0",
                    "Chrome/99.0.1.2 Unheard/2.1 Safari/537.36",
                ),
                None,
            ),
            (
                webkit(
                    "X11; Linux x86_64; Catchpoint",
                    "Chrome/108.0.0.0 Safari/537.36",
                ),
                None,
            ),
            (
                webkit("Macintosh", "Version/15.6 Safari/605.1.15"),
                Some(("Safari", "15.6")),
            ),
            (
                webkit("iPhone", "Version/15.6 Mobile/15E148 Safari/604.1"),
                Some(("Mobile Safari", "15.6")),
            ),
            (
                webkit("Linux; U; Android 2.3.5", "Version/4.0 Mobile Safari/533.1"),
                Some(("Android", "2.3.5")),
            ),
            (
                "Mozilla/5.0 (X11; rv:102.0) Gecko/20100101 Firefox/102.0".into(),
                Some(("Firefox", "102.0")),
            ),
            (
                "Mozilla/5.0 (Windows NT 6.1; Trident/7.0; rv:11.0) like Gecko".into(),
                Some(("IE", "11.0")),
            ),
            (
                "Mozilla/4.0 (compatible; MSIE 6.0; Windows NT 5.1)".into(),
                Some(("IE", "6.0")),
            ),
            (
                "Opera/9.80 (Windows NT 6.1) Presto/2.12.388 Version/12.16".into(),
                Some(("Opera", "12.16")),
            ),
            (
                "python-requests/2.32.5".into(),
                Some(("Python Requests", "2.32")),
            ),
            ("sentry.python/2.78.0".into(), None),
        ] {
            let found = Browser::detect(&agent);
            assert_eq!(
                found.as_ref().map(|found| (found.family, &*found.version)),
                want,
                "{agent}"
            );
        }
    }
}
