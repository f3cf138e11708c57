use super::*;
use crate::protocol::encoding::Encoding;

fn load_text(
    text: impl AsRef<[u8]>,
    variables: &[(&str, &str)],
    flags: &Overrides,
) -> Result<Setup, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("config.yml"), text).unwrap();
    std::fs::write(folder.path().join("token"), "007\n").unwrap();
    let environment = variables
        .iter()
        .map(|&(name, value)| (name.to_owned(), value.to_owned()))
        .collect();
    let tidy = |text: String| text.replace(&format!("{}/", folder.path().display()), "");
    let setup =
        load(Some(folder.path()), flags, &environment).map_err(|error| tidy(error.to_string()))?;
    Ok(Setup {
        warnings: setup.warnings.iter().cloned().map(tidy).collect(),
        ..setup
    })
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let text = "relay:\n  port: ${PORT}\n  mode: proxy\n  host: ::1\nadmin:\n  token: ${file:token}\nhttp:\n";
    let variables = [
        ("PORT", "7"),
        ("RELAY_PORT", "tcp://10.0.0.1:3000"),
        ("RELAY_MODE", "static"),
        ("RELAY_HOST", "::2"),
        ("BATON_SPOOL_ENVELOPES_MAX_DISK_SIZE", "1.5 KB"),
        ("BATON_TUNNEL_PATHS", "[]"),
        ("BATON_HTTP__ENCODING", "gzip"),
    ];
    let config = load_text(
        text,
        &variables,
        &Overrides {
            host: Some("::3".into()),
            ..Overrides::default()
        },
    )
    .unwrap()
    .config;
    assert_eq!(
        (
            config.relay.port,
            config.relay.mode,
            config.relay.host.to_string()
        ),
        (7, Mode::Static, "::3".into())
    );
    assert_eq!(
        (config.spool.envelopes.max_disk_size, config.http.encoding),
        (Size(1536), Encoding::Gzip)
    );
    assert_eq!(config.admin.token.unwrap().0, "007");
}

#[test]
fn a_fault_names_file_line_and_key() {
    for (text, want) in [
        (
            "relay:\n\n  port: many",
            "config.yml:3: relay.port: invalid type: string \"many\", expected u16",
        ),
        (
            "limits:\n  max_event_size: 10M",
            "config.yml:2: limits.max_event_size: \"10M\" is no size like 1024, 10MB or 1.5GiB",
        ),
        (
            "relay:\n  host: ${NOWHERE}",
            "config.yml:2: relay.host: the variable NOWHERE is not set",
        ),
        (
            "destinations:\n- {name: a, file: a}\n- {name: a, file: b}",
            "config.yml:3: destinations.1.name: this name is taken",
        ),
        (
            "admin: {listen: '0.0.0.0:1'}",
            "config.yml:1: admin.listen: an address other than loopback needs `admin.token`",
        ),
    ] {
        assert_eq!(
            load_text(text, &[], &Overrides::default()).unwrap_err(),
            want
        );
    }
    assert!(
        load_text("relay:\n  a: [\n", &[], &Overrides::default())
            .unwrap_err()
            .starts_with("config.yml:")
    );
    assert!(
        load_text("", &[("RELAY_PORT", "x")], &Overrides::default())
            .unwrap_err()
            .starts_with("RELAY_PORT: ")
    );
}

#[test]
fn unknown_keys_warn_and_those_of_relay_are_named() {
    let setup = load_text(
        "http:\n  timeuot: 1\n  dns_cache: false\nsentry: {enabled: true}",
        &[],
        &Overrides::default(),
    )
    .unwrap();
    assert_eq!(
        setup.warnings,
        ["config.yml:2: http.timeuot: unknown key, ignored; did you mean `timeout`?"]
    );
    assert_eq!(setup.unused_keys, ["http.dns_cache", "sentry"]);
}

#[test]
fn files_are_read_however_they_were_saved() {
    let text = "queue:\r\n  sync: off\r\noutcomes:\r\n  emit_outcomes: true\r\nhttp:\r\n  forward: no\r\nlogging: {level: WARN}";
    let wide = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(unit)
            .collect::<Vec<_>>()
    };
    for bytes in [
        format!("\u{feff}{text}").into_bytes(),
        wide(u16::to_le_bytes),
        wide(u16::to_be_bytes),
    ] {
        let config = load_text(bytes, &[], &Overrides::default()).unwrap().config;
        let seen = (
            config.queue.sync,
            config.outcomes.emit_outcomes,
            config.http.forward,
            config.logging.level,
        );
        assert_eq!(
            seen,
            (SyncPolicy::Off, EmitOutcomes::True, false, LogLevel::Warn)
        );
    }
}
