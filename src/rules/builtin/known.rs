//! The crawlers, browser extensions and old browsers that Sentry's filters are defined to drop.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use crate::memo::Memo;
use crate::rules::Globs;

/// Compiles globs, one a line or apart by `|`, to match anywhere in a text.
fn anywhere(list: &str) -> Globs {
    list.split(['|', '\n'])
        .map(str::trim_start)
        .filter(|part| !part.is_empty())
        .map(|part| format!("*{part}*"))
        .collect()
}

fn with_plain_spaces(text: &str) -> Cow<'_, str> {
    let is_odd_space = |c: char| c != ' ' && c.is_whitespace();
    let is_plain = text.bytes().fold(true, |is_plain, byte| {
        is_plain & matches!(byte, b' '..=b'~')
    });
    if is_plain || !text.contains(is_odd_space) {
        text.into()
    } else {
        text.replace(is_odd_space, " ").into()
    }
}

pub(crate) fn names_a_crawler(agent: &str) -> bool {
    static BLOCKED: LazyLock<Globs> = LazyLock::new(|| {
        anywhere(
            "AdsBot-Google|Applebot|AWS Security Scanner|Baiduspider|Better Uptime|BingBot|BingPreview
             BrightEdgeOnCrawl|Bytespider|Calypso AppCrawler|CCBot|ClaudeBot|Cloudflare-Healthchecks|DuckDuckBot
             ELB-HealthChecker|facebook|FeedFetcher-Google|Googlebot|GPTBot|GTmetrix|HubSpot Crawler|ia_archiver
             Lightpanda|lyticsbot|Mediapartners-Google|meta-|naver?me/spd|OAI-SearchBot|PerplexityBot|pingdom|Slack|Slurp
             Sogou|Storebot-Google|bot{s,}[/); ]|spider[/); ]",
        )
    });
    static ALLOWED: LazyLock<Globs> =
        LazyLock::new(|| anywhere("ChatGPT-User|SentryUptimeBot|Slackbot 1?[0-9]"));
    thread_local! {
        static SEEN: Memo<bool> = const { Memo::new() };
    }
    let judge = || {
        // The added space lets a name at the very end count as ending a word.
        let agent = with_plain_spaces(agent).to_ascii_lowercase() + " ";
        BLOCKED.is_match(&agent) && !ALLOWED.is_match(&agent)
    };
    SEEN.with(|seen| seen.get(agent, judge))
}

pub(super) fn is_extension_message(message: &str) -> bool {
    static MESSAGES: LazyLock<Globs> = LazyLock::new(|| {
        anywhere(
            "_gCrWeb|atomicFindClose|bmi_SafeAddOnload|can't access dead object|Can't find variable: {gmo,ZiteReader}
             Cannot redefine property: {ethereum,googletag,solana}|canvas?contentDocument|ComboSearch is not defined
             conduitPage|EBCallBackMessageReceived|Extension context invalidated|fb_xd_fragment
             http://loading.retry.widdit.com/|http://tt.epicplay.com|jigsaw is not defined|MyApp_RemoveAllHighlights
             null is not an object (evaluating 'elt?parentNode')|originalCreateNotification
             Permission denied to access property |plugin.setSuspendState is not a function|top.GLOBALS
             undefined is not an object (evaluating 'a.?')|webkit-masked-url:",
        )
    });
    MESSAGES.is_match(&with_plain_spaces(message))
}

pub(super) fn is_extension_source(path: &str) -> bool {
    static SCHEMES: LazyLock<Globs> = LazyLock::new(|| {
        ["chrome://*", "{chrome,moz,safari,safari-web}-extension://*"]
            .into_iter()
            .collect()
    });
    static HOSTS: LazyLock<Globs> = LazyLock::new(|| {
        anywhere(
            "127.0.0.1:4001/isrunning|connect.facebook.net|eatdifferent.com.woopra-ns.com|graph.facebook.com
             kaspersky-labs.com|metrics.itunes.apple.com.edgesuite.net/|static.woopra.com/js/woopra.js
             webappstoolbarba.texthelp.com/|webkit-masked-url",
        )
    });
    SCHEMES.is_match(path) || HOSTS.is_match(path)
}

/// Each option, with the family and the major versions that it drops.
const LEGACY: [(&str, &str, RangeInclusive<u32>); 22] = [
    ("default", "IE", 0..=9),
    ("default", "Safari", 0..=5),
    ("default", "Opera", 0..=14),
    ("default", "Opera Mini", 0..=7),
    ("default", "Android", 0..=3),
    ("android", "Android", 0..=3),
    ("android_pre_4", "Android", 0..=3),
    ("chrome", "Chrome", 0..=110),
    ("edge", "Edge", 0..=110),
    ("edge_pre_79", "Edge", 0..=78),
    ("firefox", "Firefox", 0..=110),
    ("ie", "IE", 0..=11),
    ("ie_pre_9", "IE", 0..=8),
    ("ie9", "IE", 9..=9),
    ("ie10", "IE", 10..=10),
    ("ie11", "IE", 11..=11),
    ("opera", "Opera", 0..=99),
    ("opera_pre_15", "Opera", 0..=14),
    ("opera_mini", "Opera Mini", 0..=34),
    ("opera_mini_pre_8", "Opera Mini", 0..=7),
    ("safari", "Safari", 0..=15),
    ("safari_pre_6", "Safari", 0..=5),
];

pub(super) fn is_browser_option(option: &str) -> bool {
    LEGACY.iter().any(|(known, ..)| *known == option)
}

pub(super) fn is_legacy(family: &str, major: u32, options: &[String]) -> bool {
    let family = if family == "IE Mobile" { "IE" } else { family };
    let is_chosen = |option: &str| options.iter().any(|chosen| chosen == option);
    let applies = |option| {
        if is_chosen("default") {
            option == "default"
        } else {
            is_chosen(option)
        }
    };
    LEGACY.iter().any(|(option, name, majors)| {
        *name == family && majors.contains(&major) && applies(*option)
    })
}
