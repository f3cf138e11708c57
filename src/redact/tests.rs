use serde_json::{Value, json};

use super::*;

fn redactor(config: Value) -> Redactor {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.key"), "a".repeat(32) + "\n").unwrap();
    std::fs::write(folder.path().join("b.key"), "b".repeat(32)).unwrap();
    serde_json::from_value::<RedactConfig>(config)
        .unwrap()
        .compile(folder.path())
        .unwrap()
}

fn redact_with(redactor: &Redactor, value: &Value) -> Value {
    let redacted = redactor
        .search("event", &mut Findings::default())
        .json(&value.to_string())
        .unwrap();
    redacted.map_or(value.clone(), |text| serde_json::from_str(&text).unwrap())
}

fn redact(value: &Value) -> Value {
    redact_with(&Redactor::for_all(), value)
}

#[test]
fn an_attribute_that_recurs_is_replaced_and_counted_each_time() {
    let redactor = redactor(json!({"find": "all"}));
    let entry = |to: &str| {
        let attributes = json!({"to": {"value": to}, "n": {"value": 1}});
        json!({"attributes": attributes, "links": [{"attributes": attributes}]})
    };
    let sent = json!(
        [
            "jo@example.com",
            "jo@example.com",
            "nobody",
            "jo@example.com"
        ]
        .map(entry)
    );
    let want = json!(["[email]", "[email]", "nobody", "[email]"].map(entry));

    let mut findings = Findings::default();
    let redacted = redactor
        .search("span", &mut findings)
        .json(&sent.to_string());
    assert_eq!(redacted.unwrap(), Some(want.to_string()));
    let counts: Vec<_> = findings
        .iter()
        .map(|(found, count)| (&*found.path, count))
        .collect();
    assert_eq!(
        counts,
        [("attributes.to.value", 3), ("links.attributes.to.value", 3)]
    );
}

#[test]
fn each_form_is_replaced_and_the_text_around_it_stays() {
    let aws = format!("key {}{}.", "AK", "IAQ7RW2LMX5TZC3BND");
    let pem = format!(
        "a -----BEGIN RSA {0}-----\nMIIEpAIBAAKCAQEA7x\n-----END RSA {0}----- b",
        "PRIVATE KEY"
    );
    for (text, want) in [
        ("mail Jane.O'Roe+x@mail.example.co.uk.", "mail [email]."),
        ("'zoë@exämple.de'", "'[email]'"),
        ("?to=jane%40example.com&x=1", "?to=[email]&x=1"),
        ("q=to%253Ajane%2540example.com", "q=to%253A[email]"),
        (r"line\njane\u0040example.com", r"line\n[email]"),
        ("jane&#64;example.com", "[email]"),
        ("连接jane@example.com失败", "连接[email]失败"),
        (
            "from 203.0.113.7:443, 010.001.002.003",
            "from [ip]:443, [ip]",
        ),
        (
            "/users/203.0.113.7/ root@10.0.0.5",
            "/users/[ip]/ root@[ip]",
        ),
        (
            "[2001:db8::8a2e:370]:443 source:fe80::1ff:fe23:4567",
            "[[ip]]:443 source:[ip]",
        ),
        (
            "4111 1111 1111 1111 12 and 3782-822463-10005",
            "[card] 12 and [card]",
        ),
        (
            "card-5555555555554444,6759649826438453",
            "card-[card],[card]",
        ),
        (
            "pay de89 3704 0044 0532 0130 00 to GB82WEST12345698765432",
            "pay [iban] to [iban]",
        ),
        ("078-05-1120, SSN: 078051120", "[ssn], SSN: [ssn]"),
        (
            "call +1 (415) 555-2671 or +41 (0)44 668 18 00.",
            "call [phone] or [phone].",
        ),
        (&aws, "key [secret]."),
        (&pem, "a [secret] b"),
        (
            "redis://:p%40ss@cache.example.com/0",
            "redis://[secret]@cache.example.com/0",
        ),
        (
            "/cb?access_token=a%26b7&page=2",
            "/cb?access_token=[secret]&page=2",
        ),
        (
            "Authorization: Basic dXNlcjpwYXNz",
            "Authorization: Basic [secret]",
        ),
        ("sent Bearer abc123def456.", "sent Bearer [secret]."),
        (
            "{'password': 'hunter 2', 'a': 1}",
            "{'password': '[secret]', 'a': 1}",
        ),
        (
            "Cookie: theme=dark; connect.sid=abc",
            "Cookie: theme=dark; connect.sid=[secret]",
        ),
        (r#"{"card": 4111111111111111}"#, r#"{"card": "[card]"}"#),
        ("[203.0.113.7]", "[[ip]]"),
    ] {
        assert_eq!(redact(&json!([text])), json!([want]));
    }
}

#[test]
fn look_alikes_stay() {
    let texts = json!({"texts": [
        "node_modules/@sentry/core@11.2.0/index.js", "logo@2x.png", "app@1.0.0-beta.final", "git@github.com:a/b.git",
        "std::vec::Vec<u8>", "Face::add", "12:30:45.123 +0100", "00:1b:44:11:3a:b7:00:11", "127.0.0.1", "::1",
        "Chrome/140.0.7.12 Safari/537.36", "Version=4.0.3.1", "1.3.6.1.4.1", "1797978685298015", "4111111111111112",
        "550e8400-e29b-41d4-a716-566655440004", "0.4111111111111111", "1.0.0+20240101", "+12.345678901", "123456789",
        "used 5 tokens", "invalid token: expired", "author=7&page=2", "WHERE password = ? AND token = $1",
        "https://31a5a894b4524f74a9a8d0e27e21ba91@o1.ingest.example.com/42", "task-runner-with-a-very-long-descriptive-name",
    ]});
    let by_key = json!({
        "release": "shop@11.2.3.4", "modules": {"jsonwebtoken": "9.0.2", "a": "11.2.3.4"}, "span_id": "4111111111111111",
        "memory_size": 4111111111111111_u64, "input_tokens": 1234, "password": "[Filtered]", "PWD": "/srv/app/current",
        "pre_context": ["token = request.token", "password = form.password"],
        "_meta": {"password": {"": {"rem": [["@password:filter", "s", 0, 100]]}}},
    });
    assert_eq!(redact(&texts), texts);
    assert_eq!(redact(&by_key), by_key);
}

#[test]
fn a_name_marks_its_value_in_every_shape() {
    for (sent, want) in [
        (json!({"apiKey": "abc"}), json!({"apiKey": "[secret]"})),
        (json!({"password": 1234}), json!({"password": "[secret]"})),
        (
            json!([["X-Auth-Token", "abc"]]),
            json!([["X-Auth-Token", "[secret]"]]),
        ),
        (
            json!({"cookies": [["session", "abc"], ["theme", "dark"]]}),
            json!({"cookies": [["session", "[secret]"], ["theme", "dark"]]}),
        ),
        (
            json!({"token": {"type": "string", "value": "abc"}}),
            json!({"token": {"type": "string", "value": "[secret]"}}),
        ),
        (
            json!({"name": "password", "value": "abc"}),
            json!({"name": "password", "value": "[secret]"}),
        ),
        (
            json!({"_meta": {"token": {"": {"val": ["abc"]}}}}),
            json!({"_meta": {"token": {"": {"val": ["[secret]"]}}}}),
        ),
    ] {
        assert_eq!(redact(&sent), want);
    }
}

#[test]
fn the_output_is_valid_where_the_input_was() {
    let sent = json!({"user": {"ip_address": "203.0.113.7"}, "a@example.com": 1, "b@example.com": 2, "n": {"type": "integer", "value": 4111111111111111_u64}});
    let want = json!({"user": {"ip_address": null}, "[email]": 1, "[email]#2": 2, "n": {"type": "integer", "value": null}});
    assert_eq!(redact(&sent), want);
    assert_eq!(
        redact(&json!({"[email]": 1, "a@example.com": 2}))
            .as_object()
            .unwrap()
            .len(),
        2
    );
}

#[test]
fn pseudonyms_follow_the_value_and_the_key_and_fit_their_field() {
    let with_key = |name| redactor(json!({"replaceWith": "pseudonym", "keyFile": name}));
    let sent = json!({"user": {"ip_address": "203.0.113.7", "email": "Jane@example.com"}, "same": "jane@EXAMPLE.com", "cards": ["4111111111111111", "4111 1111 1111 1111"]});
    let first = redact_with(&with_key("a.key"), &sent);
    assert!(
        first["user"]["ip_address"]
            .as_str()
            .unwrap()
            .parse::<std::net::Ipv6Addr>()
            .is_ok()
    );
    assert_eq!(first["user"]["email"], first["same"]);
    assert_eq!(first["cards"][0], first["cards"][1]);
    assert_ne!(
        redact_with(&with_key("b.key"), &sent)["same"],
        first["same"]
    );
    assert_eq!(
        redact_with(&with_key("b.key"), &first),
        first,
        "a second hop leaves pseudonyms alone"
    );
}

#[test]
fn exceptions_and_the_choice_of_detectors_spare_the_rest() {
    let redactor = redactor(
        json!({"find": ["email"], "except": ["user.email", "attributes.user.name", "extra.*.keep"]}),
    );
    let mail = "jane@example.com";
    let spared = json!({"user": {"email": mail}, "items": [{"attributes": {"user.name": {"value": mail}}}], "extra": {"a": {"keep": [mail]}}, "ip": "203.0.113.7"});
    assert_eq!(redact_with(&redactor, &spared), spared);
    assert_eq!(
        redact_with(&redactor, &json!({"user": {"name": mail}})),
        json!({"user": {"name": "[email]"}})
    );
}

#[test]
fn files_keep_their_encoding_and_binary_ones_are_unreadable() {
    let wide = |text: &str| {
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    for (file, want) in [
        (
            wide("\u{feff}to jane@example.com"),
            Ok(Some(wide("\u{feff}to [email]"))),
        ),
        (wide("to jane@example.com"), Ok(Some(wide("to [email]")))),
        (
            b"caf\xe9 jane@example.com".to_vec(),
            Ok(Some(b"caf\xe9 [email]".to_vec())),
        ),
        (
            b"{\"cut\": \"jane@example.com".to_vec(),
            Ok(Some(b"{\"cut\": \"[email]".to_vec())),
        ),
        (b"nothing here".to_vec(), Ok(None)),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r".to_vec(), Err(NotText)),
    ] {
        assert_eq!(
            Redactor::for_all()
                .search("attachment", &mut Findings::default())
                .file(&file),
            want
        );
    }
}

#[test]
fn findings_name_no_value_and_take_bounded_memory() {
    let members = (0..5000).map(|number| (format!("k{number}"), json!("jane@example.com")));
    let sent =
        json!({"kim@example.com": {"to": "jane@example.com"}, "many": members.collect::<Value>()});
    let mut findings = Findings::default();
    Redactor::for_all()
        .search("event", &mut findings)
        .json(&sent.to_string())
        .unwrap();
    assert_eq!(findings.iter().map(|(_, count)| count).sum::<u64>(), 5002);
    assert!(findings.iter().count() <= 1001);
    assert!(
        findings
            .iter()
            .any(|(finding, _)| finding.path == "[email].to")
    );
}

proptest::proptest! {
    #[test]
    fn any_text_gives_valid_json(text in r#"([0-9 .:+@%\\&#;=/"'\[\]{}é-]|password|token|eyJ|DE89|4111|%40|://|[a-f]){0,60}"#) {
        let redacted = redact(&json!({&text: [&text]}));
        proptest::prop_assert_eq!(redacted.as_object().unwrap().len(), 1);
    }
}
