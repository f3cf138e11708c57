use serde_json::json;

use super::*;

fn line(text: &str) -> Bucket {
    Bucket::parse_statsd(text, 100).unwrap()
}

#[test]
fn names_are_normalised() {
    for (text, want) in [
        ("ms:a-é b.c@ms@x", Ok("d:custom/a_b.c@millisecond")),
        ("m:spans/usage@Ratio", Ok("c:spans/usage@ratio")),
        ("c:profiles/x", Err(ParseError::Namespace)),
        ("c:9lives", Err(ParseError::Name)),
        ("c:x@per second", Err(ParseError::Unit)),
        ("x:x", Err(ParseError::Type)),
    ] {
        assert_eq!(
            text.parse::<MetricName>().map(|name| name.to_string()),
            want.map(String::from)
        );
    }
}

#[test]
fn lines_give_values_tags_and_times() {
    let bucket = line(r"t@ms:36:49|h|@0.1|#gone:1|#a:x\u{7c}\x2c\174\n,b,c:\q|T5");
    let want = json!({"timestamp": 5, "width": 0, "name": "d:custom/t@millisecond", "type": "d",
                      "value": [36.0, 49.0], "tags": {"a": "x|,|", "b": ""}});
    assert_eq!(json!(bucket), want);
    assert_eq!(serde_json::from_value::<Bucket>(want).unwrap(), bucket);
    assert_eq!(
        line("u:+8:a:-1:é|s").value,
        BucketValue::Set([8, 3_826_002_220, 348_981_803, 513_665_217].into())
    );
    for bad in ["a|c", "a:1", "a:nan|c", "a:|d", "a:1:2|g", "a:1|c|T1.5"] {
        assert!(Bucket::parse_statsd(bad, 0).is_err(), "{bad}");
    }
}

#[test]
fn values_merge_by_type() {
    for (first, second, want) in [
        ("a:4.5:21|c", "a:17|c", "a:42.5|c"),
        ("a:1.7e308|c", "a:1.7e308|c", "a:1.7976931348623157e308|c"),
        ("a:2:1|d", "a:2|d", "a:2:1:2|d"),
        ("a:2:1|s", "a:2:3|s", "a:1:2:3|s"),
        ("a:25:17:42:220:85|g", "a:50|g", "a:50:17:50:270:86|g"),
    ] {
        let mut value = line(first).value;
        value.merge(line(second).value).unwrap();
        assert_eq!(value, line(want).value);
    }
    assert!(line("a:1|c").value.merge(line("a:1|d").value).is_err());
}

#[test]
fn the_aggregator_separates_series_and_keeps_its_limit() {
    let mut aggregator = Aggregator::new(10, 5 * line("a:1|c").cost());
    for (owner, text) in [
        (1, "a:1|c|T10"),
        (1, "a:1|c|T19"),
        (1, "a:1|c|T20"),
        (1, "a:1|c|T10|#k"),
        (2, "a:1|c|T10"),
    ] {
        aggregator.insert(owner, line(text)).unwrap();
    }
    assert!(matches!(
        aggregator.insert(1, line("b:1|c")),
        Err(InsertError::Full(_))
    ));
    let flushed = aggregator.flush();
    let seen: Vec<_> = flushed[0]
        .1
        .iter()
        .map(|bucket| (bucket.timestamp, bucket.metadata.merges))
        .collect();
    assert_eq!(seen, [(10, 2), (20, 1), (10, 1)]);
    assert_eq!(flushed.len(), 2);
    assert_eq!(aggregator.bytes(), 0);
}

#[test]
fn batches_hold_each_value_once() {
    let values: Vec<f64> = (0..100).map(f64::from).collect();
    let big = Bucket::new(
        "d:a".parse().unwrap(),
        BucketValue::Distribution(values.clone()),
        0,
    );
    let batches = Bucket::into_batches(vec![big], 300);
    assert_eq!(batches.len(), 4);
    let mut merged = BucketValue::Distribution(Vec::new());
    for part in batches.into_iter().flatten() {
        merged.merge(part.value).unwrap();
    }
    assert_eq!(merged, BucketValue::Distribution(values));
}
