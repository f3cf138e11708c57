use serde_json::json;

use super::*;
use crate::json::Document;

#[test]
fn each_filter_gives_its_reason() {
    let on = json!({"isEnabled": true});
    let settings: FilterSettings = serde_json::from_value(json!({
        "csp": {"disallowedSources": ["*.ads.example"]}, "clientIps": {"blacklistedIps": ["junk", "10.0.0.0/8"]},
        "releases": {"releases": ["*-snapshot"]}, "errorMessages": {"patterns": ["IOError: *", "late"]},
        "localhost": on, "browserExtensions": on, "webCrawlers": on,
        "legacyBrowsers": {"isEnabled": true, "options": ["firefox", "ie9"]},
        "ignoreTransactions": {"isEnabled": true, "patterns": ["*/up"]},
    }))
    .unwrap();
    let agent = |text: &str| json!({"request": {"headers": [["USER-AGENT", text]]}});
    let thrown = |exception| json!({"exception": {"values": [exception]}});
    let frames = |paths: &[&str]| {
        thrown(
            json!({"stacktrace": {"frames": paths.iter().map(|path| json!({"filename": path})).collect::<Vec<_>>()}}),
        )
    };
    for (event, want) in [
        (
            json!({"csp": {"blocked_uri": "https://x.ads.example/a"}}),
            Some("invalid-csp"),
        ),
        (
            json!({"release": "1-SNAPSHOT", "logentry": {"formatted": "late"}}),
            Some("release-version"),
        ),
        (
            thrown(json!({"type": "IOError", "value": "x"})),
            Some("error-message"),
        ),
        (thrown(json!({"type": "E", "value": "late"})), None),
        (json!({"user": {"ip_address": "::1"}}), Some("localhost")),
        (
            json!({"request": {"url": "http://app.localhost:80/"}}),
            Some("localhost"),
        ),
        (
            json!({"request": {"url": "http://notlocalhost/", "headers": {"Host": "localhost.com"}}}),
            None,
        ),
        (
            json!({"request": {"headers": {"X-Forwarded-Host": "127.0.0.1:8"}}}),
            Some("localhost"),
        ),
        (
            thrown(json!({"value": "x: can't find\tvariable: GMO"})),
            Some("browser-extensions"),
        ),
        (
            frames(&["app.js", "moz-extension://a/b.js", "<anonymous>"]),
            Some("browser-extensions"),
        ),
        (frames(&["moz-extension://a/b.js", "app.js"]), None),
        (
            agent("Mozilla/5.0 (X11) Gecko/20100101 Firefox/110.0"),
            Some("legacy-browsers"),
        ),
        (
            agent("Mozilla/5.0 (X11) Gecko/20100101 Firefox/111.0"),
            None,
        ),
        (agent("my-bots"), Some("web-crawlers")),
        (agent("Slackbot 1.0 (+https://api.slack.com/robots)"), None),
        (agent("bottle/1"), None),
    ] {
        let text = event.to_string();
        let document = Document::parse(text.as_bytes()).unwrap();
        assert_eq!(
            settings.first_match(&FilterInput::of_event(document.root(), None)),
            want,
            "{text}"
        );
    }
    let from = FilterInput {
        sender_address: parse_address("10.1.1.1:99"),
        ..FilterInput::default()
    };
    let named = FilterInput {
        transaction_name: Some("GET /up".into()),
        ..FilterInput::default()
    };
    assert_eq!(
        [from, named].map(|item| settings.first_match(&item)),
        [Some("ip-address"), Some("filtered-transaction")]
    );
    assert_eq!(settings.faults(), ["\"junk\" is no address or network"]);
}
