//! Patterns for web origins, as `allowedDomains` and the CSP filter write them.

use serde::Deserialize;

/// `[scheme://]host[:port]`. A part that is missing or `*` matches anything.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(from = "String")]
pub(crate) struct Origin {
    scheme: Option<String>,
    host: Option<String>,
    port: Option<String>,
}

impl Origin {
    /// Cuts the text up without URL parsing, since browsers report things like `about` or `eval`.
    pub fn new(text: &str) -> Self {
        let (scheme, rest) = text.split_once("://").unwrap_or(("*", text));
        let authority = rest.split('/').next().unwrap_or_default();
        let (host, port) = authority
            .rsplit_once(':')
            .filter(|(_, port)| !port.contains(']'))
            .unwrap_or((authority, "*"));
        let part = |text: &str| (text != "*").then(|| text.to_lowercase());
        Self {
            scheme: part(scheme),
            host: part(host),
            port: part(port),
        }
    }

    pub fn is_matched_by(&self, patterns: &[Self]) -> bool {
        let agrees = |wanted: &Option<String>, found| wanted.is_none() || wanted == found;
        patterns.iter().any(|pattern| {
            let is_subdomain = || {
                let domain = pattern.host.as_ref()?.strip_prefix("*.")?;
                let host = self.host.as_ref()?;
                host.strip_suffix(domain)
                    .filter(|head| head.is_empty() || head.ends_with('.'))
            };
            agrees(&pattern.scheme, &self.scheme)
                && agrees(&pattern.port, &self.port)
                && (agrees(&pattern.host, &self.host) || is_subdomain().is_some())
        })
    }
}

impl From<String> for Origin {
    fn from(text: String) -> Self {
        Self::new(&text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn omitted_parts_match_anything() {
        for (pattern, origin, want) in [
            ("*", "https://a.com/", true),
            ("*.a.com", "https://A.com:8/x", true),
            ("*.a.com", "https://b.a.com", true),
            ("*.a.com", "https://ba.com", false),
            ("a.com:443", "https://a.com/", false),
            ("http://a.com", "https://a.com", false),
            ("chrome://*", "chrome://settings", true),
            ("about", "about:blank", true),
            ("[::1]", "http://[::1]:80", true),
        ] {
            assert_eq!(
                Origin::new(origin).is_matched_by(&[Origin::new(pattern)]),
                want,
                "{pattern} {origin}"
            );
        }
    }
}
