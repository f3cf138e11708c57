//! The filters that Sentry offers as switches in a project's settings.

mod known;

pub(crate) use known::names_a_crawler;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::net::IpAddr;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

use super::generic::GenericFiltersSchema;
use super::origin::Origin;
use super::subjects::header;
use super::{GenericFilters, Globs, Trial};
use crate::json::NodeRef;
use crate::protocol::parse_address;
use crate::protocol::user_agent::Browser;

/// Drops items.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct FilterSettings {
    #[schemars(with = "GenericFiltersSchema")]
    pub generic: GenericFilters,
    #[schemars(with = "Trial<Csp>")]
    csp: Csp,
    #[schemars(with = "Trial<ClientIps>")]
    client_ips: ClientIps,
    #[schemars(with = "Trial<Releases>")]
    releases: Releases,
    #[schemars(with = "Trial<ErrorMessages>")]
    error_messages: ErrorMessages,
    #[schemars(with = "Trial<Switch>")]
    localhost: Switch,
    #[schemars(with = "Trial<Switch>")]
    browser_extensions: Switch,
    #[schemars(with = "Trial<LegacyBrowsers>")]
    legacy_browsers: LegacyBrowsers,
    #[schemars(with = "Trial<Switch>")]
    web_crawlers: Switch,
    #[schemars(with = "Trial<IgnoreTransactions>")]
    ignore_transactions: IgnoreTransactions,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Csp {
    #[schemars(with = "Vec<String>")]
    disallowed_sources: Vec<Origin>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ClientIps {
    #[schemars(with = "Vec<String>")]
    blacklisted_ips: Vec<Network>,
}

#[derive(Debug, Deserialize)]
#[serde(from = "String")]
struct Network(Result<IpNet, String>);

impl From<String> for Network {
    fn from(text: String) -> Self {
        Self(parse_network(&text).ok_or(text))
    }
}

/// Reads a network, or an address as the network of only itself.
pub(crate) fn parse_network(text: &str) -> Option<IpNet> {
    text.trim()
        .parse()
        .ok()
        .or_else(|| parse_address(text).map(IpNet::from))
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
struct Releases {
    #[schemars(with = "Vec<String>")]
    releases: Globs,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
struct ErrorMessages {
    #[schemars(with = "Vec<String>")]
    patterns: Globs,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Switch {
    is_enabled: bool,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct LegacyBrowsers {
    is_enabled: bool,
    #[serde(default)]
    options: Vec<String>,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct IgnoreTransactions {
    #[schemars(with = "Vec<String>")]
    patterns: Globs,
    #[serde(default)]
    is_enabled: bool,
}

/// What the built-in filters read of an item.
#[derive(Debug, Default, Clone)]
pub(crate) struct FilterInput<'a> {
    pub sender_address: Option<IpAddr>,
    pub release: Option<Cow<'a, str>>,
    pub user_agent: Option<Cow<'a, str>>,
    /// Name and version, where the item states them.
    pub browser: Option<(Cow<'a, str>, Cow<'a, str>)>,
    pub user_address: Option<Cow<'a, str>>,
    pub transaction_name: Option<Cow<'a, str>>,
    /// The SDK says that it runs on a developer's own machine.
    pub is_localhost: bool,
    /// A normalised event or replay event.
    pub event: Option<NodeRef<'a>>,
}

impl<'a> FilterInput<'a> {
    pub fn of_event(event: NodeRef<'a>, sender_address: Option<IpAddr>) -> Self {
        Self {
            sender_address,
            release: event.str("release"),
            user_agent: header(event, "user-agent"),
            user_address: event.get("user").and_then(|user| user.str("ip_address")),
            event: Some(event),
            ..Self::default()
        }
    }

    /// Returns whether filters cannot tell the two apart.
    fn is_like(&self, other: &Self) -> bool {
        // Naming every field makes the compiler ask for a new one's place here.
        let Self {
            sender_address,
            release,
            user_agent,
            browser,
            user_address,
            transaction_name,
            is_localhost,
            event,
        } = self;
        event.is_none()
            && other.event.is_none()
            && *sender_address == other.sender_address
            && *release == other.release
            && *user_agent == other.user_agent
            && *browser == other.browser
            && *user_address == other.user_address
            && *transaction_name == other.transaction_name
            && *is_localhost == other.is_localhost
    }
}

/// Applies built-in filters to a run of items, of which most are like the one before.
pub(crate) struct FilterRun<'a> {
    settings: &'a FilterSettings,
    last: Option<(FilterInput<'a>, Option<&'static str>)>,
}

impl<'a> FilterRun<'a> {
    pub fn new(settings: &'a FilterSettings) -> Self {
        Self {
            settings,
            last: None,
        }
    }

    /// Works like [`FilterSettings::first_match`].
    pub fn first_match(&mut self, item: &FilterInput<'a>) -> Option<&'static str> {
        if let Some((last, reason)) = &self.last
            && last.is_like(item)
        {
            return *reason;
        }
        let reason = self.settings.first_match(item);
        self.last = Some((item.clone(), reason));
        reason
    }
}

/// The built-in filters, in the order in which they are tried.
#[derive(Debug, Clone, Copy)]
enum Filter {
    Csp,
    ClientIps,
    Releases,
    ErrorMessages,
    Localhost,
    BrowserExtensions,
    LegacyBrowsers,
    WebCrawlers,
    IgnoreTransactions,
}

impl Filter {
    /// Returns the reason that Sentry gives for what the filter drops.
    fn reason(self) -> &'static str {
        match self {
            Self::Csp => "invalid-csp",
            Self::ClientIps => "ip-address",
            Self::Releases => "release-version",
            Self::ErrorMessages => "error-message",
            Self::Localhost => "localhost",
            Self::BrowserExtensions => "browser-extensions",
            Self::LegacyBrowsers => "legacy-browsers",
            Self::WebCrawlers => "web-crawlers",
            Self::IgnoreTransactions => "filtered-transaction",
        }
    }
}

impl FilterSettings {
    fn enabled(&self) -> impl Iterator<Item = Filter> {
        // Naming every field makes the compiler ask for a new filter's place in this list.
        let Self {
            generic: _,
            csp,
            client_ips,
            releases,
            error_messages,
            localhost,
            browser_extensions,
            legacy_browsers,
            web_crawlers,
            ignore_transactions,
        } = self;
        let switches = [
            (Filter::Csp, !csp.disallowed_sources.is_empty()),
            (Filter::ClientIps, !client_ips.blacklisted_ips.is_empty()),
            (Filter::Releases, !releases.releases.is_empty()),
            (Filter::ErrorMessages, !error_messages.patterns.is_empty()),
            (Filter::Localhost, localhost.is_enabled),
            (Filter::BrowserExtensions, browser_extensions.is_enabled),
            (Filter::LegacyBrowsers, legacy_browsers.is_enabled),
            (Filter::WebCrawlers, web_crawlers.is_enabled),
            (Filter::IgnoreTransactions, ignore_transactions.is_enabled),
        ];
        switches
            .into_iter()
            .filter_map(|(filter, is_on)| is_on.then_some(filter))
    }

    fn drops(&self, filter: Filter, item: &FilterInput<'_>) -> bool {
        let is_listed =
            |globs: &Globs, text: Option<&str>| text.is_some_and(|text| globs.is_match(text));
        match filter {
            Filter::Csp => item.event.is_some_and(|event| self.blocks_csp(event)),
            Filter::ClientIps => item
                .sender_address
                .is_some_and(|address| self.blocks_address(address)),
            Filter::Releases => is_listed(&self.releases.releases, item.release.as_deref()),
            Filter::ErrorMessages => item.event.is_some_and(|event| self.blocks_message(event)),
            Filter::Localhost => is_local(item),
            Filter::BrowserExtensions => item.event.is_some_and(is_from_extension),
            Filter::LegacyBrowsers => self.blocks_browser(item),
            Filter::WebCrawlers => is_crawler(item),
            Filter::IgnoreTransactions => is_listed(
                &self.ignore_transactions.patterns,
                item.transaction_name.as_deref(),
            ),
        }
    }

    /// Returns the reason of the first built-in filter that drops the item.
    pub fn first_match(&self, item: &FilterInput<'_>) -> Option<&'static str> {
        self.enabled()
            .find(|&filter| self.drops(filter, item))
            .map(Filter::reason)
    }

    /// Returns the reasons of the filters that are switched on.
    pub fn active(&self) -> impl Iterator<Item = &'static str> {
        self.enabled().map(Filter::reason)
    }

    /// Describes the entries that were skipped on reading.
    pub fn faults(&self) -> Vec<String> {
        let globs = [
            &self.releases.releases,
            &self.error_messages.patterns,
            &self.ignore_transactions.patterns,
        ];
        let networks = self
            .client_ips
            .blacklisted_ips
            .iter()
            .filter_map(|network| network.0.as_ref().err());
        let browsers = self
            .legacy_browsers
            .options
            .iter()
            .filter(|option| !known::is_browser_option(option));
        (globs
            .into_iter()
            .flat_map(Globs::rejected)
            .map(ToString::to_string))
        .chain(networks.map(|text| format!("{text:?} is no address or network")))
        .chain(browsers.map(|option| format!("{option:?} is no legacy browser option")))
        .chain(self.generic.faults())
        .collect()
    }

    fn blocks_csp(&self, event: NodeRef<'_>) -> bool {
        let Some(report) = event.get("csp") else {
            return false;
        };
        let mut sources = ["blocked_uri", "source_file", "document_uri"]
            .into_iter()
            .filter_map(|key| report.str(key));
        sources.any(|source| Origin::new(&source).is_matched_by(&self.csp.disallowed_sources))
    }

    fn blocks_address(&self, address: IpAddr) -> bool {
        self.client_ips
            .blacklisted_ips
            .iter()
            .flat_map(|network| &network.0)
            .any(|network| network.contains(&address))
    }

    fn blocks_message(&self, event: NodeRef<'_>) -> bool {
        let patterns = &self.error_messages.patterns;
        let message = event
            .get("logentry")
            .and_then(|entry| entry.str("formatted").or_else(|| entry.str("message")));
        let title = |exception: NodeRef<'_>| {
            let parts = ["type", "value"]
                .into_iter()
                .filter_map(|key| exception.str(key));
            parts
                .filter(|part| !part.is_empty())
                .collect::<Vec<_>>()
                .join(": ")
        };
        !patterns.is_empty()
            && (message.is_some_and(|message| patterns.is_match(&message))
                || exceptions(event)
                    .map(title)
                    .any(|title| !title.is_empty() && patterns.is_match(&title)))
    }

    fn blocks_browser(&self, item: &FilterInput<'_>) -> bool {
        let stated = item
            .browser
            .as_ref()
            .and_then(|(name, version)| Some((&**name, version.split('.').next()?.parse().ok()?)));
        let detected = || {
            Browser::detect(item.user_agent.as_deref()?)
                .and_then(|found| Some((found.family, found.major()?)))
        };
        stated.or_else(detected).is_some_and(|(family, major)| {
            known::is_legacy(family, major, &self.legacy_browsers.options)
        })
    }
}

fn exceptions(event: NodeRef<'_>) -> impl Iterator<Item = NodeRef<'_>> {
    event
        .at(&["exception", "values"])
        .into_iter()
        .flat_map(NodeRef::elements)
}

fn is_crawler(item: &FilterInput<'_>) -> bool {
    item.user_agent
        .as_ref()
        .or(item.browser.as_ref().map(|(name, _)| name))
        .is_some_and(|name| names_a_crawler(name))
}

fn is_local(item: &FilterInput<'_>) -> bool {
    const HOSTS: [&str; 2] = ["localhost", "127.0.0.1"];
    let has_local_url = |event: NodeRef<'_>| {
        let url = url::Url::parse(&event.get("request")?.str("url")?).ok()?;
        let is_within = |name| {
            url.host_str()?
                .strip_suffix(name)
                .filter(|head| head.is_empty() || head.ends_with('.'))
        };
        Some(url.scheme() == "file" || HOSTS.into_iter().any(|name| is_within(name).is_some()))
    };
    let has_local_host = |event| {
        let mut hosts = ["host", "x-forwarded-host"]
            .into_iter()
            .filter_map(|name| header(event, name));
        hosts.any(|host| HOSTS.contains(&host.split(':').next().unwrap_or_default()))
    };
    item.is_localhost
        || matches!(item.user_address.as_deref(), Some("127.0.0.1" | "::1"))
        || item
            .event
            .is_some_and(|event| has_local_url(event) == Some(true) || has_local_host(event))
}

fn is_from_extension(event: NodeRef<'_>) -> bool {
    let Some(exception) = exceptions(event).next() else {
        return false;
    };
    let frames = exception
        .at(&["stacktrace", "frames"])
        .into_iter()
        .flat_map(NodeRef::elements_backwards);
    let mut paths = frames.map(|frame| {
        frame
            .str("abs_path")
            .filter(|path| !path.is_empty())
            .or_else(|| frame.str("filename"))
    });
    let culprit =
        paths.find(|path| !matches!(path.as_deref(), Some("<anonymous>" | "[native code]")));
    exception
        .str("value")
        .is_some_and(|value| known::is_extension_message(&value))
        || culprit
            .flatten()
            .is_some_and(|path| known::is_extension_source(&path))
}
