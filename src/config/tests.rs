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
    let text = "relay:\n  port: ${PORT}\n  mode: proxy\n  host: ::1\n\
                admin:\n  token: ${file:token}\n\
                http:\n";
    let variables = [
        ("PORT", "7"),
        ("RELAY_PORT", "tcp://10.0.0.1:3000"),
        ("RELAY_MODE", "static"),
        ("RELAY_HOST", "::2"),
        ("BATON_SPOOL_ENVELOPES_MAX_DISK_SIZE", "1.5 KB"),
        ("BATON_TUNNEL_PATHS", "[]"),
        ("BATON_HTTP__ENCODING", "gzip"),
    ];
    let flags = Overrides {
        host: Some("::3".into()),
        ..Overrides::default()
    };
    let config = load_text(text, &variables, &flags).unwrap().config;
    assert_eq!(config.relay.port, 7);
    assert_eq!(config.relay.mode, Mode::Static);
    assert_eq!(config.relay.host.to_string(), "::3");
    assert_eq!(config.spool.envelopes.max_disk_size, Size(1536));
    assert_eq!(config.http.encoding, Encoding::Gzip);
    assert_eq!(config.admin.token.unwrap().0, "007");
}

#[test]
fn an_error_names_file_line_and_key() {
    for (text, want) in [
        (
            "relay:\n\n  port: many",
            "config.yml:3: relay.port: invalid type: string \"many\", expected u16",
        ),
        (
            "limits:\n  max_event_size: 10Q",
            "config.yml:2: limits.max_event_size: \"10Q\" is no size like 1024, 10MB or 1.5GiB",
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
    let error = load_text("relay:\n  a: [\n", &[], &Overrides::default()).unwrap_err();
    assert!(error.starts_with("config.yml:"));
    let error = load_text("", &[("RELAY_PORT", "x")], &Overrides::default()).unwrap_err();
    assert!(error.starts_with("RELAY_PORT: "));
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
    let text = "queue:\r\n  sync: off\r\n\
                outcomes:\r\n  emit_outcomes: true\r\n\
                http:\r\n  forward: no\r\n\
                logging: {level: WARN}";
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
        assert_eq!(config.queue.sync, SyncPolicy::Off);
        assert_eq!(config.outcomes.emit_outcomes, EmitOutcomes::True);
        assert!(!config.http.forward);
        assert_eq!(config.logging.level, LogLevel::Warn);
    }
}
