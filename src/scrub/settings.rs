//! Turns `datascrubbingSettings` into the rules that they stand for.

use std::borrow::Cow;
use std::collections::BTreeSet;

use icu_normalizer::{ComposingNormalizer, DecomposingNormalizer};

use super::config::{PiiConfig, Redaction, RuleSpec, Settings};
use super::selector::Selector;

const SPARED: &str = "debug_meta.** $frame.filename $frame.abs_path $logentry.formatted $error.value $request.headers.user-agent";

const ADDRESSES: &str = "$request.env.REMOTE_ADDR $user.ip_address $sdk.client_ip
    $span.sentry_tags.'user.ip' attributes.'client.address' data.'client.address'";

pub(super) const MESSAGE_PARAMETER: &str = "sentry.message.parameter";

/// Attributes that hold running text, in which only a match is replaced and never the whole. Each is
/// here under every name that some SDK gives it.
const PROSE: &str = "
    gen_ai.input.messages gen_ai.prompt gen_ai.request.messages ai.prompt ai.prompt.messages
    ai.input_messages ai.texts
    gen_ai.output.messages gen_ai.response.text gen_ai.response.object ai.response.text
    ai.response.object ai.responses
    gen_ai.system_instructions gen_ai.system.message ai.preamble
    gen_ai.tool.definitions gen_ai.request.available_tools ai.tools ai.prompt.tools
    gen_ai.response.tool_calls ai.response.toolCalls ai.tool_calls gen_ai.tool.name
    gen_ai.tool.call.arguments gen_ai.tool.input ai.toolCall.args
    gen_ai.tool.call.result gen_ai.tool.output gen_ai.tool.message ai.toolCall.result
    anthropic.tool_result.content gen_ai.embeddings.input mcp.prompt.result mcp.tool.result.content";

pub(super) const SESSION_COOKIES: &str =
    "__session _csrf _iris_csrf _vercel_jwt _xsrf csrf csrf-token csrf_token fastcsrf
    fasthttpsessionid irissessionid mysession phpsessid sentrysid session sessionid su sudo symfony user_session xsrf
    xsrf-token xsrf_token";

fn any_of(paths: impl IntoIterator<Item = impl Into<String>>) -> String {
    paths
        .into_iter()
        .map(Into::into)
        .collect::<Vec<_>>()
        .join(" || ")
}

fn entries(list: &[String]) -> impl Iterator<Item = &str> {
    list.iter()
        .map(|entry| entry.trim())
        .filter(|entry| !entry.is_empty())
}

/// An accented letter is one character or two, as the editor or the application had it.
fn spellings(word: &str) -> BTreeSet<Cow<'_, str>> {
    [
        word.into(),
        ComposingNormalizer::new_nfc().normalize(word),
        DecomposingNormalizer::new_nfd().normalize(word),
    ]
    .into()
}

/// Returns the selector of all running text.
fn prose() -> String {
    let mut paths = vec![
        "$logentry.formatted".to_owned(),
        "$log.body".to_owned(),
        format!("attributes.'{MESSAGE_PARAMETER}'"),
    ];
    for name in PROSE.split_whitespace() {
        // The second of each pair is for a list of texts.
        for container in ["data", "attributes"] {
            paths.extend([
                format!("{container}.'{name}'"),
                format!("{container}.'{name}'.*"),
            ]);
        }
    }
    any_of(paths)
}

impl Settings {
    pub fn expand(&self) -> PiiConfig {
        let mut config = PiiConfig::default();
        let mut apply = |selector: String, rules: &[&str]| {
            config
                .applications
                .entry(selector)
                .or_default()
                .extend(rules.iter().map(|&rule| rule.to_owned()));
        };
        let excluded =
            entries(&self.exclude_fields).map(|entry| match Selector::parse_plain(entry) {
                Ok(_) => format!("({entry})"),
                Err(_) => format!("'{}'", entry.replace('\'', "''")),
            });
        let spared = any_of(SPARED.split_whitespace().map(String::from).chain(excluded));
        let everywhere = format!("($string || $number || $array || $object) && !({spared})");

        if self.scrub_data && self.scrub_defaults {
            apply(everywhere.clone(), &["@common:filter"]);
            apply(
                prose(),
                &[
                    "@bearer:replace",
                    "@creditcard:replace",
                    "@email:replace",
                    "@iban:replace",
                    "@usssn:replace",
                ],
            );
            let named = SESSION_COOKIES.split_whitespace();
            let named = named.flat_map(|name| {
                [
                    format!("*.cookies.{name}"),
                    format!("*.'http.request.header.cookie.{name}'"),
                ]
            });
            apply(any_of(named), &["@anything:filter"]);
        }
        if self.scrub_ip_addresses {
            apply(everywhere.clone(), &["@ip:replace"]);
            apply(
                format!(
                    "{} || $error.value || $span.description || $span.name",
                    prose()
                ),
                &["@ip:replace"],
            );
            apply(any_of(ADDRESSES.split_whitespace()), &["@anything:remove"]);
        }
        let sensitive: Vec<_> = entries(&self.sensitive_fields)
            .flat_map(spellings)
            .map(|word| regex::escape(&word))
            .collect();
        if self.scrub_data && !sensitive.is_empty() {
            apply(everywhere, &["strip-fields"]);
            let rule = RuleSpec {
                rule_type: "redact_pair".into(),
                key_pattern: Some(format!("(?i){}", sensitive.join("|"))),
                redaction: Redaction {
                    method: Some("replace".into()),
                    text: None,
                },
                ..RuleSpec::default()
            };
            config.rules.insert("strip-fields".into(), rule);
        }
        config
    }
}
