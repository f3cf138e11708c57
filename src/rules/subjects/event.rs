//! `event.*`: errors, transactions, security reports, feedback and replay events.

use std::borrow::Cow;

use super::{Derivations, any_in, field, header, id_field, walk};
use crate::json::NodeRef;
use crate::protocol::time;
use crate::protocol::user_agent::{Browser, operating_system};
use crate::rules::{FieldValue, Fields};

const PLATFORMS: [&str; 20] = [
    "as3",
    "c",
    "cfml",
    "cocoa",
    "csharp",
    "elixir",
    "go",
    "groovy",
    "haskell",
    "java",
    "javascript",
    "native",
    "node",
    "objc",
    "other",
    "perl",
    "php",
    "playstation",
    "python",
    "ruby",
];

#[derive(Clone, Copy)]
pub(crate) struct EventFields<'d> {
    /// The normalised payload.
    pub event: NodeRef<'d>,
    pub is_transaction: bool,
    /// The `name/version` that the sender authenticated with.
    pub client: Option<&'d str>,
    pub derivations: Option<&'d Derivations>,
}

impl Fields for EventFields<'_> {
    fn get(&self, path: &str) -> Option<FieldValue<'_>> {
        let (event, path) = (self.event, path.strip_prefix("event.")?);
        let sent = || field(walk(event, path)?);
        let text = match path {
            "level" => Some(self.level().into()),
            "logger" => Some(event.str("logger").unwrap_or_default()),
            "platform" => event
                .str("platform")
                .filter(|name| PLATFORMS.contains(&&**name))
                .or(Some("other".into())),
            "message" => event.get("logentry")?.str("formatted"),
            "server_name" => walk(event, "tags.server_name")
                .or_else(|| event.get(path))?
                .as_str(),
            "transaction.source" => event.get("transaction_info")?.str("source"),
            "user.id" | "user.email" | "user.segment" => {
                walk(event, path)?.as_str().filter(|text| !text.is_empty())
            }
            "sentry_user" => sentry_user(event.get("user")?).map(Cow::Owned),
            "request.method" => Some(walk(event, path)?.as_str()?.to_ascii_uppercase().into()),
            "sdk.name" | "sdk.version" if event.get("sdk").is_none() => {
                let (name, version) = self.client?.split_once(['/', ' '])?;
                Some(if path == "sdk.name" { name } else { version }.into())
            }
            "release.package" | "release.version.short" | "release.build" => {
                release_part(&event.str("release")?, path).map(|part| part.to_owned().into())
            }
            "contexts.os" | "contexts.browser" | "contexts.runtime" => {
                let part = |key| {
                    self.get(&format!("event.{path}.{key}"))?
                        .as_str()
                        .map(String::from)
                };
                Some(
                    part("name")
                        .map(|name| {
                            part("version").map_or(name.clone(), |v| format!("{name} {v}"))
                        })?
                        .into(),
                )
            }
            "contexts.browser.name" | "contexts.browser.version"
                if event.at(&["contexts", "browser"]).is_none() =>
            {
                let agent = header(event, "user-agent")?;
                let browser = Browser::detect(&agent)?;
                Some(
                    if path.ends_with("name") {
                        browser.family
                    } else {
                        &browser.version
                    }
                    .to_owned()
                    .into(),
                )
            }
            "contexts.os.name"
                if event.at(&["contexts", "os"]).is_none()
                    && event.str("platform")? == "javascript" =>
            {
                operating_system(&header(event, "user-agent")?).map(Cow::from)
            }
            "contexts.trace.op" if self.is_transaction => {
                return sent().or(Some(FieldValue::text("default")));
            }
            "contexts.trace.status" if self.is_transaction => {
                return sent().or(Some(FieldValue::text("unknown")));
            }
            "contexts.device.uuid" | "contexts.profile.profile_id" => {
                return id_field(walk(event, path)?);
            }
            "duration" => return self.duration().map(FieldValue::Float),
            _ => match path.split_once('.') {
                Some(("request", rest)) if rest.starts_with("headers.") => {
                    header(event, &rest["headers.".len()..])
                }
                Some(("measurements", rest)) => {
                    return rest
                        .strip_suffix(".value")
                        .and_then(|name| self.measurement(name))
                        .map(FieldValue::Float)
                        .or_else(sent);
                }
                Some(("breakdowns", rest)) => return self.breakdown(rest).map(FieldValue::Float),
                _ => return sent(),
            },
        };
        text.map(FieldValue::Str)
    }

    fn any_element(&self, path: &str, test: &mut dyn FnMut(&dyn Fields) -> bool) -> Option<bool> {
        any_in(walk(self.event, path.strip_prefix("event.")?)?, test)
    }
}

impl EventFields<'_> {
    fn level(&self) -> &'static str {
        let level = self.event.get("level");
        match (
            level.and_then(NodeRef::as_str).as_deref(),
            level.and_then(NodeRef::as_u64),
        ) {
            (Some("debug"), _) | (_, Some(10)) => "debug",
            (Some("info" | "log"), _) | (_, Some(20)) => "info",
            (Some("warning" | "warn"), _) | (_, Some(30)) => "warning",
            (Some("error"), _) | (_, Some(40)) => "error",
            (Some("fatal" | "critical"), _) | (_, Some(50)) => "fatal",
            _ if self.is_transaction => "info",
            _ => "error",
        }
    }

    /// In milliseconds.
    pub(super) fn duration(&self) -> Option<f64> {
        let (start, end) = interval(self.event).filter(|_| self.is_transaction)?;
        (start <= end).then(|| milliseconds(end - start))
    }
}

/// The start and end of a transaction or span, in seconds.
pub(super) fn interval(span: NodeRef<'_>) -> Option<(f64, f64)> {
    Some((
        time::read(span.get("start_timestamp")?)?,
        time::read(span.get("timestamp")?)?,
    ))
}

/// Rounded to the microsecond, below which a difference of timestamps is only noise.
pub(super) fn milliseconds(seconds: f64) -> f64 {
    (seconds * 1e6).round() / 1e3
}

/// The one string by which Sentry tells users apart.
fn sentry_user(user: NodeRef<'_>) -> Option<String> {
    let keys = [
        ("id", "id"),
        ("username", "username"),
        ("email", "email"),
        ("ip_address", "ip"),
    ];
    keys.into_iter().find_map(|(key, label)| {
        user.str(key)
            .filter(|text| !text.is_empty())
            .map(|text| format!("{label}:{text}"))
    })
}

pub(super) fn release_part<'a>(release: &'a str, path: &str) -> Option<&'a str> {
    let (package, version) = match release.get(1..).and_then(|rest| rest.find('@')) {
        Some(at) => (Some(&release[..=at]), &release[at + 2..]),
        None => (None, release),
    };
    let (short, build) = version.split_once('+').unwrap_or((version, version));
    let is_hash = |text: &&str| {
        matches!(text.len(), 12 | 16 | 20 | 32 | 40 | 64)
            && text.bytes().all(|b| b.is_ascii_hexdigit())
    };
    match path {
        "release.package" => package,
        "release.build" => Some(build).filter(is_hash),
        _ => Some(short).filter(|short| {
            package.is_some() && !is_hash(short) && short.starts_with(|c: char| c.is_ascii_digit())
        }),
    }
}
