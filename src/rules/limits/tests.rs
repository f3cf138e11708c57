use std::time::UNIX_EPOCH;

use super::*;
use crate::protocol::Item;

#[test]
fn headers_are_read_and_written() {
    for (header, want) in [
        (
            "59.1:span:project:why, x:error, 2:warp, 9::organization",
            "60:transaction;span:project:why, 2:unknown:key, 9::organization",
        ),
        ("1:error:key:a,5:error:key:b,3:error:key:c", "5:error:key:b"),
        (
            "30:metric_bucket:project::custom;spans",
            "30:metric_bucket:project::custom;spans",
        ),
        ("1e99:error", "2678400:error:key"),
        ("0:error", ""),
    ] {
        assert_eq!(
            RateLimits::parse(header, UNIX_EPOCH).header(UNIX_EPOCH),
            want
        );
    }
    let bare = RateLimits::bare(Duration::from_secs(7), UNIX_EPOCH);
    assert_eq!(bare.header(UNIX_EPOCH), "7::key:generic");
}

#[test]
fn retry_after_is_seconds_or_a_date() {
    let want = Some(UNIX_EPOCH + Duration::from_secs(9));
    let read = ["9", "Thu, 01 Jan 1970 00:00:09 GMT", "soon"]
        .map(|text| parse_retry_after(text, UNIX_EPOCH));
    assert_eq!(read, [want, want, None]);
}

#[test]
fn a_limit_takes_what_depends_on_the_limited() {
    let dump = || Item::new("attachment", "MDMP").with_header("attachment_type", "event.minidump");
    let items = |names: &[&str]| {
        names
            .iter()
            .map(|&name| {
                if name == "dump" {
                    dump()
                } else {
                    Item::new(name, "x")
                }
            })
            .collect()
    };
    for (header, sent, want) in [
        (
            "9:error",
            &["event", "attachment", "session"][..],
            &["session"][..],
        ),
        ("9:error", &["attachment"], &["attachment"]),
        ("9:error", &["dump", "attachment"], &[]),
        ("9:attachment", &["dump", "attachment"], &["attachment"]),
        ("9:transaction", &["profile"], &[]),
        ("9:log_byte", &["log", "event"], &["event"]),
        (
            "9:",
            &["client_report", "hologram", "check_in"],
            &["client_report", "hologram"],
        ),
    ] {
        let mut kept: Vec<Item> = items(sent);
        RateLimits::parse(header, UNIX_EPOCH).enforce(&mut kept);
        assert_eq!(
            kept.iter().map(Item::type_name).collect::<Vec<_>>(),
            want,
            "{header} {sent:?}"
        );
    }
}

#[test]
fn only_a_zero_quota_in_scope_limits() {
    let quotas: Vec<Quota> = serde_json::from_str(
        r#"[{"limit": 5}, {"limit": 0, "scope": "project", "scopeId": "7"},
            {"limit": 0, "scope": "project", "scopeId": "42", "categories": ["error"], "reasonCode": "off"}]"#,
    )
    .unwrap();
    let mut limits = RateLimits::default();
    limits.add_quotas(
        &quotas,
        Scoping {
            project_id: Some(42),
            ..Scoping::default()
        },
        UNIX_EPOCH,
    );
    assert_eq!(limits.header(UNIX_EPOCH), "60:error:project:off");
}
