//! How a client names its project: auth headers, query parameters and DSNs.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use url::Url;

use super::ProjectKey;

pub(crate) const LATEST_VERSION: u16 = 7;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Auth {
    pub key: ProjectKey,
    pub version: u16,
    pub client: Option<String>,
    pub no_cache: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum AuthError {
    #[error("missing authorization information")]
    Missing,
    #[error("multiple authorization payloads detected")]
    Conflicting,
    #[error("bad x-sentry-auth header")]
    Malformed,
    #[error("bad envelope authentication header")]
    BadEnvelopeDsn,
    #[error("bad sentry DSN public key")]
    BadKey,
    #[error("unsupported protocol version ({0})")]
    UnsupportedVersion(u16),
}

/// The places of a request that can hold a key.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct AuthSources<'a> {
    pub sentry_auth: Option<&'a str>,
    pub authorization: Option<&'a str>,
    pub query: &'a str,
    pub path_key: Option<&'a str>,
}

impl Auth {
    /// Reads a key that may be followed by `.flag` parts.
    pub fn from_key(text: &str) -> Result<Self, AuthError> {
        let mut parts = text.split('.');
        let key = parts
            .next()
            .and_then(|key| key.parse().ok())
            .ok_or(AuthError::BadKey)?;
        Ok(Self {
            key,
            version: LATEST_VERSION,
            client: None,
            no_cache: parts.any(|flag| flag == "no-cache"),
        })
    }

    /// Reads the key from a request. Several sources may name one, as long as it is the same key.
    pub fn from_request(sources: AuthSources<'_>) -> Result<Self, AuthError> {
        let candidates = [
            sources.sentry_auth.and_then(Self::from_header),
            sources
                .authorization
                .and_then(|value| Self::from_header(value).or_else(|| Self::from_basic(value))),
            Self::from_pairs(form_urlencoded::parse(sources.query.as_bytes())),
            sources.path_key.map(Self::from_key),
        ];
        let mut found: Option<Self> = None;
        for candidate in candidates.into_iter().flatten() {
            let candidate = candidate?;
            match &found {
                None => found = Some(candidate),
                Some(first) if first.key != candidate.key => return Err(AuthError::Conflicting),
                Some(_) => {}
            }
        }
        found.ok_or(AuthError::Missing)
    }

    /// Reads a `Sentry …` header. Returns `None` if the header has another scheme.
    fn from_header(value: &str) -> Option<Result<Self, AuthError>> {
        let pairs = strip_scheme(value, "sentry ")?
            .split(',')
            .filter_map(|pair| pair.split_once('='));
        let pairs =
            pairs.map(|(name, value)| (name.trim().into(), value.trim().trim_matches('"').into()));
        Some(Self::from_pairs(pairs).unwrap_or(Err(AuthError::Malformed)))
    }

    /// Reads a key from the user name of basic authentication. Any other user name is ignored,
    /// because a tunnel may pass along the site's own login.
    fn from_basic(value: &str) -> Option<Result<Self, AuthError>> {
        let encoded = strip_scheme(value, "basic ")?.trim();
        let decoded = BASE64_STANDARD.decode(encoded).ok()?;
        let credentials = String::from_utf8(decoded).ok()?;
        let user = credentials.split(':').next()?;
        Self::from_key(user).ok().map(Ok)
    }

    /// Reads the `sentry_*` parameters. Returns `None` if `sentry_key` is not among them.
    fn from_pairs<'a>(
        pairs: impl Iterator<Item = (Cow<'a, str>, Cow<'a, str>)>,
    ) -> Option<Result<Self, AuthError>> {
        let mut key = None;
        let mut version = Some(LATEST_VERSION);
        let mut client = None;
        for (name, value) in pairs {
            match &*name {
                "sentry_key" => key = Some(value),
                "sentry_version" => {
                    version = value.split('.').next().and_then(|major| major.parse().ok())
                }
                "sentry_client" => client = Some(value.into_owned()),
                _ => {}
            }
        }
        Some(Self::from_parts(&key?, version, client))
    }

    /// Checks the parameters. `version` is `None` if it was given but is not a number.
    fn from_parts(
        key: &str,
        version: Option<u16>,
        client: Option<String>,
    ) -> Result<Self, AuthError> {
        let auth = Self::from_key(key)?;
        let version = version.ok_or(AuthError::Malformed)?;
        if version > LATEST_VERSION {
            return Err(AuthError::UnsupportedVersion(version));
        }
        Ok(Self {
            version,
            client,
            ..auth
        })
    }
}

fn strip_scheme<'a>(value: &'a str, scheme: &str) -> Option<&'a str> {
    let (head, rest) = value.split_at_checked(scheme.len())?;
    head.eq_ignore_ascii_case(scheme).then_some(rest)
}

/// The address of a project, written as `scheme://key@host[:port][/prefix]/project`.
#[derive(Debug, Clone, PartialEq, Eq, serde::Deserialize, serde::Serialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Dsn {
    pub key: ProjectKey,
    pub project_id: u64,
    /// The server's URL, up to and including the slash before `api/`.
    pub server: Url,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("not a DSN like https://KEY@host/PROJECT: {0}")]
pub(crate) struct BadDsn(&'static str);

impl FromStr for Dsn {
    type Err = BadDsn;

    fn from_str(text: &str) -> Result<Self, BadDsn> {
        let url = Url::parse(text.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or(BadDsn("it is no http or https URL"))?;
        let key = Auth::from_key(url.username())
            .map_err(|_| BadDsn("its key must have 32 characters"))?
            .key;
        let (prefix, project) = url
            .path()
            .trim_end_matches('/')
            .rsplit_once('/')
            .unwrap_or_default();
        let project_id = project
            .parse()
            .map_err(|_| BadDsn("it must end in a project number"))?;
        let server = format!("{}{prefix}/", url.origin().ascii_serialization()).parse();
        Ok(Self {
            key,
            project_id,
            server: server.map_err(|_| BadDsn("its path is malformed"))?,
        })
    }
}

impl TryFrom<String> for Dsn {
    type Error = BadDsn;

    fn try_from(text: String) -> Result<Self, BadDsn> {
        text.parse()
    }
}

impl From<Dsn> for String {
    fn from(dsn: Dsn) -> Self {
        dsn.to_string()
    }
}

impl fmt::Display for Dsn {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&dsn_text(&self.server, self.key, self.project_id))
    }
}

pub(crate) fn dsn_text(server: &Url, key: ProjectKey, project_id: u64) -> String {
    let address = &server[url::Position::BeforeHost..url::Position::AfterPath];
    let mut digits = itoa::Buffer::new();
    let project_id = digits.format(project_id);
    [
        server.scheme(),
        "://",
        key.as_str(),
        ":@",
        address,
        project_id,
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "31a5a894b4524f74a9a8d0e27e21ba91";

    #[test]
    fn every_form_gives_the_key() {
        let header = format!(
            "sentry sentry_timestamp=2019-12-13 12:02:58.94,sentry_key={KEY}, sentry_version=2.0"
        );
        let basic = format!("Basic {}", BASE64_STANDARD.encode(format!("{KEY}:secret")));
        let query = format!("sentry_key={KEY}");
        let flagged = format!("{KEY}.no-cache");
        let none = AuthSources::default();
        let with_header = AuthSources {
            sentry_auth: Some(&header),
            ..none
        };
        let with_query = |query| AuthSources { query, ..none };
        let with_authorization = |value| AuthSources {
            authorization: Some(value),
            ..none
        };
        let check = |case: &str, sources: AuthSources<'_>| {
            let key = Auth::from_request(sources).map(|auth| auth.key.to_string());
            assert_eq!(key.as_deref(), Ok(KEY), "{case}");
        };

        check("header", with_header);
        check("authorization", with_authorization(&header));
        check("basic", with_authorization(&basic));
        let flagged_path = AuthSources {
            path_key: Some(&flagged),
            ..none
        };
        check("path with a flag", flagged_path);
        let twice = AuthSources {
            query: &query,
            ..with_header
        };
        check("the same key twice", twice);
        let keyless_query = AuthSources {
            query: "sentry_release=1",
            ..with_header
        };
        check("a query without a key", keyless_query);
        let site_login = AuthSources {
            query: &query,
            ..with_authorization("Basic YTpi")
        };
        check("a site's own login", site_login);
        let dashed = "sentry_key=31a5a894-b452-4f74-a9a8-d0e27e21ba91";
        check("dashes", with_query(dashed));
    }

    #[test]
    fn bad_auth_is_named() {
        let none = AuthSources::default();
        let other = "f".repeat(32);
        let query = format!("sentry_key={KEY}");
        let future = format!("sentry_key={KEY}&sentry_version=8");
        for (sources, want) in [
            (
                AuthSources {
                    sentry_auth: Some("Bearer x"),
                    ..none
                },
                AuthError::Missing,
            ),
            (
                AuthSources {
                    sentry_auth: Some("Sentry sentry_version=7"),
                    ..none
                },
                AuthError::Malformed,
            ),
            (
                AuthSources {
                    query: "sentry_key=short",
                    ..none
                },
                AuthError::BadKey,
            ),
            (
                AuthSources {
                    query: &future,
                    ..none
                },
                AuthError::UnsupportedVersion(8),
            ),
            (
                AuthSources {
                    query: &query,
                    path_key: Some(&other),
                    ..none
                },
                AuthError::Conflicting,
            ),
        ] {
            assert_eq!(Auth::from_request(sources), Err(want));
        }
    }

    #[test]
    fn a_dsn_keeps_its_path_prefix() {
        let dsn: Dsn = format!("https://{KEY}:secret@[::1]:9000/sentry/42")
            .parse()
            .unwrap();
        assert_eq!(dsn.server.as_str(), "https://[::1]:9000/sentry/");
        assert_eq!(
            dsn.to_string(),
            format!("https://{KEY}:@[::1]:9000/sentry/42")
        );
    }
}
