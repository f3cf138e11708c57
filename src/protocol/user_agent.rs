//! Names the browser behind a `User-Agent`, by the family names of ua-parser.
//!
//! It knows the families that filters name and their close kin. Many browsers and apps add their
//! own product to a Chrome or Safari string; for those it says nothing rather than guess, which
//! leaves the verdict to the next hop.

use std::sync::Arc;

use crate::memo::Memo;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Browser {
    pub family: &'static str,
    /// Up to three dot-separated numbers.
    pub version: Arc<str>,
}

/// Products that say nothing about which browser it is.
const COMMON_PRODUCTS: [&str; 12] = [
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
];

/// Products that settle the family, on a desktop and on a phone.
const TELLING_PRODUCTS: [(&str, &str, &str); 16] = [
    ("Opera Mini/", "Opera Mini", "Opera Mini"),
    ("OPR/", "Opera", "Opera Mobile"),
    ("Edg/", "Edge", "Edge Mobile"),
    ("Edge/", "Edge", "Edge Mobile"),
    ("EdgA/", "Edge Mobile", "Edge Mobile"),
    ("EdgiOS/", "Edge Mobile", "Edge Mobile"),
    ("IEMobile/", "IE Mobile", "IE Mobile"),
    ("IEMobile ", "IE Mobile", "IE Mobile"),
    ("SamsungBrowser/", "Samsung Internet", "Samsung Internet"),
    ("CriOS/", "Chrome Mobile iOS", "Chrome Mobile iOS"),
    ("FxiOS/", "Firefox iOS", "Firefox iOS"),
    ("HeadlessChrome/", "HeadlessChrome", "HeadlessChrome"),
    ("Electron/", "Electron", "Electron"),
    ("python-requests/", "Python Requests", "Python Requests"),
    ("curl/", "curl", "curl"),
    ("okhttp/", "okhttp", "okhttp"),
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
        let after = |marker, family| {
            version_after(agent, marker).map(|version| Self {
                family,
                version: version.into(),
            })
        };
        let mut telling = TELLING_PRODUCTS.iter();
        let told = telling.find_map(|&(marker, desktop, phone)| {
            after(marker, if is_mobile { phone } else { desktop })
        });
        if let Some(mut told) = told {
            if told.family == "Python Requests" {
                told.version = first_numbers(&told.version, 2).into();
            }
            return Some(told);
        }
        if agent.contains("Opera") {
            let family = if is_mobile { "Opera Mobile" } else { "Opera" };
            return ["Version/", "Opera/", "Opera "]
                .into_iter()
                .find_map(|marker| after(marker, family));
        }
        if !agent.starts_with("Mozilla/") || agent.contains("http") || has_other_product(agent) {
            return None;
        }
        // Compatibility view lowers the `MSIE` number, but not the engine's.
        let engine = version_after(agent, "Trident/")
            .and_then(|engine| engine.split('.').next()?.parse::<usize>().ok());
        if let Some(&version) = engine
            .and_then(|engine| ["8.0", "9.0", "10.0", "11.0", "11.0"].get(engine.checked_sub(4)?))
        {
            return Some(Self {
                family: "IE",
                version: version.into(),
            });
        }
        let chrome = match is_mobile {
            _ if agent.contains("; wv)") || agent.contains("Version/") => "Chrome Mobile WebView",
            true => "Chrome Mobile",
            false => "Chrome",
        };
        after("MSIE ", "IE")
            .or_else(|| {
                after(
                    "Firefox/",
                    if is_mobile {
                        "Firefox Mobile"
                    } else {
                        "Firefox"
                    },
                )
            })
            .or_else(|| after("Chrome/", chrome))
            .or_else(|| after("Android ", "Android"))
            .or_else(|| {
                let is_apple_phone = ["iPhone", "iPad", "iPod"]
                    .iter()
                    .any(|device| agent.contains(device));
                let is_desktop = agent.contains("Macintosh") || agent.contains("Windows");
                let family = if is_apple_phone {
                    "Mobile Safari"
                } else {
                    is_desktop.then_some("Safari")?
                };
                after("Version/", family).filter(|_| agent.contains("Safari/"))
            })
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
    products.any(|name| !name.is_empty() && !COMMON_PRODUCTS.contains(&name))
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
