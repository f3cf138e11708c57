use serde_json::{Value, json};

use super::selector::Selector;
use super::*;
use crate::json::Document;
use crate::protocol::encoding::Encoding;

fn scrubber(config: Value) -> Scrubber {
    Scrubber::compile(&serde_json::from_value(config).unwrap()).unwrap()
}

fn applying(selector: &str, rules: &[&str]) -> Scrubber {
    scrubber(json!({"piiConfig": {"applications": {selector: rules}}}))
}

fn scrubbed(scrubber: &Scrubber, schema: &'static Schema, payload: &Value) -> Value {
    let text = payload.to_string();
    let mut payload = Annotated::new(Document::parse(text.as_bytes()).unwrap());
    payload.load_notes(Id::ROOT);
    crate::protocol::schema::conform(&mut payload, Id::ROOT, schema);
    scrubber.scrub(&mut payload, Id::ROOT, schema);
    payload.store_notes(Id::ROOT);
    serde_json::from_str(&payload.document.to_json()).unwrap()
}

#[test]
fn detectors_on_their_boundaries() {
    for (rule, sent, want) in [
        (
            "@ip",
            "1.2.3.4.5 v1.2.3.4 192.0.2.256",
            "[ip].5 v1.2.3.4 192.0.2.256",
        ),
        (
            "@ip",
            "::ffff:192.0.2.1 12:30:45 std::vector",
            "[ip]:[ip] 12:30:45 std::vector",
        ),
        ("@ip", "1:2:3:4:5:6:7:8", "[ip]"),
        (
            "@email",
            "u=a@example.com a@localhost",
            "[email] a@localhost",
        ),
        (
            "@creditcard",
            "4111\u{a0}1111 1111-1111 4222222222222",
            "[creditcard] 4222222222222",
        ),
        ("@creditcard", "378282246310005", "[creditcard]"),
        (
            "@iban",
            "DE89370400440532013000 US89370400440532013000",
            "[iban] US89370400440532013000",
        ),
        ("@imei", "49-015420-323751-8", "[imei]"),
        ("@mac:replace", "00-00-5E-00-53-01", "[mac]"),
        (
            "@uuid:replace",
            "9ec79c33-ec99-42ab-8353-589fcb2e04dc",
            "[uuid]",
        ),
        ("@usssn", "078-05-1120", "***********"),
        (
            "@userpath",
            r"C:\Users\jo\x /myhome/jo /home/jo",
            r"C:\Users\[user]\x /myhome/jo /home/[user]",
        ),
        (
            "@urlauth",
            "https://jo:pw@h redis://:pw@h",
            "https://[auth]@h redis://:pw@h",
        ),
        (
            "@pemkey",
            "-----BEGIN PUBLIC KEY-----\na\nb\n-----END PUBLIC KEY-----",
            "-----BEGIN PUBLIC KEY-----\n[pemkey]\n-----END PUBLIC KEY-----",
        ),
        (
            "@bearer",
            "Bearer a.b xBearer c",
            "Bearer [token] xBearer c",
        ),
        ("@password:filter", "my ſecret", "[Filtered]"),
        ("@password:filter", "hotpot", "hotpot"),
        (
            "@email:hash",
            "jo@example.com",
            "166554AA08555CD28A30F051A5DCAAEA3C9E4A5E",
        ),
    ] {
        let event = scrubbed(
            &applying("$string", &[rule]),
            &tables::EVENT,
            &json!({"extra": {"a": sent}}),
        );
        assert_eq!(event["extra"]["a"], want, "{rule}");
    }
}

#[test]
fn remarks_tell_ranges_in_bytes_and_a_second_hop_changes_nothing() {
    let scrubber = applying("$string", &["@email", "@ip:remove", "@password:hash"]);
    let once = scrubbed(
        &scrubber,
        &tables::EVENT,
        &json!({"extra": {"a": "é jo@example.com 192.0.2.1", "token": "t"}}),
    );
    assert_eq!(
        once["_meta"]["extra"]["a"][""],
        json!({"rem": [["@email", "s", 3, 10], ["@ip:remove", "x", 11, 11]], "len": 26})
    );
    assert_eq!(scrubbed(&scrubber, &tables::EVENT, &once), once);
}

#[test]
fn an_attribute_takes_its_class_from_its_name() {
    let text = |value| json!({"type": "string", "value": value});
    let log = json!({"body": "to jo@example.com", "attributes": {
        "password": text("a"), "url.full": text("?token=b"), "http.request.header.authorization": text("Basic c")}});
    let log = scrubbed(
        &Scrubber::compile(&ScrubConfig::sentry_defaults()).unwrap(),
        &tables::LOG,
        &log,
    );
    assert_eq!(log["body"], "to [email]");
    let want = json!({"password": text("[Filtered]"), "url.full": text("[Filtered]"), "http.request.header.authorization": text("[Filtered]")});
    assert_eq!(log["attributes"], want);
}

#[test]
fn graphql_variables_and_their_echoes_go() {
    let event = json!({"request": {"api_target": "GraphQL", "data": {"variables": {"pin": 1}}},
                       "contexts": {"response": {"data": {"data": {"card": {"pin": 1, "name": "n"}}}}}});
    let event = scrubbed(
        &scrubber(json!({"datascrubbingSettings": {"scrubData": true}})),
        &tables::EVENT,
        &event,
    );
    assert_eq!(
        event["request"]["data"]["variables"],
        json!({"pin": "[Filtered]"})
    );
    assert_eq!(
        event["contexts"]["response"]["data"]["data"]["card"],
        json!({"pin": "[Filtered]", "name": "n"})
    );
}

#[test]
fn a_config_that_cannot_be_read_is_refused_and_a_skipped_rule_is_named() {
    for selector in [
        "",
        "*",
        "a.**.b.**",
        "$strng",
        "!!a",
        "(a",
        "'a",
        "a b",
        &"(".repeat(99),
    ] {
        assert!(Selector::parse(selector).is_err(), "{selector}");
    }
    let rules = json!({"bad": {"type": "pattern", "pattern": "("}, "huge": {"type": "pattern", "pattern": r"\w{999}"},
                       "loop": {"type": "alias", "rule": "loop"}});
    let scrubber = scrubber(
        json!({"piiConfig": {"rules": rules, "applications": {"**": ["bad", "huge", "loop", "@emial"]}}}),
    );
    assert_eq!(scrubber.skipped.len(), 3, "{:?}", scrubber.skipped);
}

fn wide(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn files_keep_their_length_in_both_encodings() {
    let mut file = [b"to jo@example.com ".to_vec(), wide("cc al@example.org!")].concat();
    applying("$attachments.'a.log'", &["@email"]).scrub_file("A.log", &mut file, FileKind::Plain);
    assert_eq!(
        file,
        [b"to [email]******* ".to_vec(), wide("cc [email]*******!")].concat()
    );
}

#[test]
fn a_minidump_loses_heap_but_not_stack_unless_named() {
    let words = |words: &[u32]| {
        words
            .iter()
            .flat_map(|word| word.to_le_bytes())
            .collect::<Vec<_>>()
    };
    let dump = [
        b"MDMP".to_vec(),
        words(&[/* header */ 0xa793, 2, 32, 0, 0, 0, 0]),
        words(&[/* directory */ 3, 52, 56, 5, 36, 108]),
        words(&[/* threads */ 1, 0, 0, 0, 0, 0, 0, 0, 0, 4, 144, 0, 0]),
        words(&[/* memory */ 2, 0, 0, 4, 144, 0, 0, 4, 148]),
        b"stakheap".to_vec(),
    ]
    .concat();
    for (selector, want) in [("$binary", b"stak****"), ("$stack_memory", b"****heap")] {
        let mut file = dump.clone();
        applying(selector, &["@anything:mask"]).scrub_file(
            "crash.dmp",
            &mut file,
            FileKind::Minidump,
        );
        assert_eq!((&file[..144], &file[144..]), (&dump[..144], &want[..]));
    }
    let mut cut = dump[..100].to_vec();
    applying("$binary", &["@anything:mask"]).scrub_file("crash.dmp", &mut cut, FileKind::Minidump);
    assert_eq!(cut, [b'*'; 100]);
}

#[test]
fn a_recording_is_scrubbed_where_the_sdk_wrote_users_text() {
    let entries = |mail| {
        json!([{"type": 2, "data": {"payload": {"data": "jo@example.com"}}},
               {"type": 5, "data": {"tag": "jo@example.com", "payload": {"description": mail, "data": {"a": [mail]}}}}])
    };
    let scrubber = applying("$string", &["@email"]);
    let sent = format!("{{}}\n{}", entries("jo@example.com"));
    let output = scrubber.scrub_recording(&sent.into(), 9999).unwrap();
    assert_eq!(
        Encoding::Deflate
            .decode(output[3..].to_vec().into(), 9999)
            .unwrap(),
        entries("[email]").to_string()
    );
    assert!(scrubber.scrub_recording(&"{}\n[{".into(), 9999).is_err());
}

#[test]
fn of_two_spellings_of_a_selector_the_last_in_byte_order_counts() {
    let scrubber = scrubber(
        json!({"piiConfig": {"applications": {"note": ["@anything:remove"], "'note'": ["@email"]}}}),
    );
    assert_eq!(
        scrubbed(&scrubber, &tables::EVENT, &json!({"extra": {"note": 7}}))["extra"],
        json!({"note": null})
    );
}

#[test]
fn no_reshaping_takes_a_secret_out_of_reach() {
    let applying = |selector: &str, rule: &str| {
        json!({"applications": {selector: [rule]}, "rules": {
        "anchored": {"type": "pattern", "pattern": "^pin.*"}}})
    };
    let defaults = json!({"scrubData": true, "scrubDefaults": true, "excludeFields": ["$user.*"]});
    let link =
        json!({"attributes": {"code.filepath": {"type": "integer", "value": ["pin hunter2"]}}});
    for (case, rules, schema, payload) in [
        (
            "a padded tag",
            applying("tags.*", "anchored"),
            &tables::EVENT,
            json!({"tags": {"a": " pin hunter2"}}),
        ),
        (
            "a mistyped field that is excluded",
            json!({}),
            &tables::EVENT,
            json!({"user": {"data": "Bearer hunter2"}}),
        ),
        (
            "a mistyped attribute of a link",
            applying("!$string", "anchored"),
            &tables::SPAN_V2,
            json!({"links": [link]}),
        ),
        (
            "a context whose type a rule empties",
            applying("contexts.*.type", "anchored"),
            &tables::EVENT,
            json!({"contexts": {"profile": {"type": "pinned", "password": "hunter2"}}}),
        ),
        (
            "an alias behind a mistyped field",
            json!({}),
            &tables::EVENT,
            json!({"debug_meta": {"images": [{"type": "pe", "code_file": 7, "name": "hunter2"}]}}),
        ),
    ] {
        let output = scrubbed(
            &scrubber(json!({"piiConfig": rules, "datascrubbingSettings": defaults})),
            schema,
            &payload,
        );
        assert!(!output.to_string().contains("hunter2"), "{case}: {output}");
    }
}

#[test]
fn span_data_is_reached_as_the_newer_scrubber_reaches_it() {
    for (selector, rule, data) in [
        (
            "$object",
            "@anything:remove",
            json!({"previousRoute": {"name": "hunter2"}}),
        ),
        (
            "!$string",
            "@email",
            json!({"own": {"type": "hunter2@example.com"}}),
        ),
        (
            "$string",
            "@common",
            json!({"own": "api_key=jo%40example.com&b=hunter2"}),
        ),
    ] {
        let event = json!({"spans": [{"data": data}]});
        let output = scrubbed(&applying(selector, &[rule]), &tables::EVENT, &event);
        assert!(
            !output.to_string().contains("hunter2"),
            "{selector}: {output}"
        );
    }
}

#[test]
fn a_session_cookie_is_filtered_on_a_span_and_behind_any_prefixes() {
    let defaults = json!({"datascrubbingSettings": {"scrubData": true, "scrubDefaults": true}});
    let span = json!({"headers": {"Cookie": "a=b; __Host-__Secure-sentrysid=hunter2"}});
    let output = scrubbed(
        &scrubber(defaults),
        &tables::EVENT,
        &json!({"spans": [span]}),
    );
    assert_eq!(
        output["spans"][0]["headers"]["Cookie"],
        "a=b; __Host-__Secure-sentrysid=[Filtered]"
    );
}

#[test]
fn spans_with_the_same_data_are_each_scrubbed_by_their_own_path() {
    let span = json!({"data": {"note": "jo@example.com"}, "description": "-".repeat(1000)});
    let event = json!({"spans": [span, span, span]});
    let output = scrubbed(
        &applying("spans.1.data.note", &["@email"]),
        &tables::EVENT,
        &event,
    );
    let notes = [0, 1, 2].map(|index| &output["spans"][index]["data"]["note"]);
    assert_eq!(notes, ["jo@example.com", "[email]", "jo@example.com"]);
}

#[test]
fn the_settings_see_an_unknown_member_beside_its_attribute() {
    let span = json!({"attributes": {"a": {"type": "string", "value": "x", "note": "Bearer x"}}});
    for (excluded, want) in [
        ("attributes.a.note", "[Filtered]"),
        ("attributes.note", "Bearer x"),
    ] {
        let settings =
            json!({"scrubData": true, "scrubDefaults": true, "excludeFields": [excluded]});
        let output = scrubbed(
            &scrubber(json!({"datascrubbingSettings": settings})),
            &tables::SPAN_V2,
            &span,
        );
        assert_eq!(output["attributes"]["a"]["note"], want, "{excluded}");
    }
}

#[test]
fn a_sensitive_field_is_found_however_its_accents_are_written() {
    let forms = ["pr\u{e9}nom", "pre\u{301}nom"];
    for field in forms {
        let scrubber = scrubber(
            json!({"datascrubbingSettings": {"scrubData": true, "sensitiveFields": [field]}}),
        );
        let event = json!({"extra": {forms[0]: "Jo", forms[1]: "Jo", "prenom": "Jo"}});
        let want = json!({forms[0]: "[Filtered]", forms[1]: "[Filtered]", "prenom": "Jo"});
        assert_eq!(scrubbed(&scrubber, &tables::EVENT, &event)["extra"], want);
    }
}
