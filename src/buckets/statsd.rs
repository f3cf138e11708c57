//! Sentry's dialect of statsd lines.

use std::collections::BTreeMap;

use super::bucket::clean_tag;
use super::value::saturating_sum;
use super::{Bucket, BucketValue, Gauge, MetricName, MetricType, ParseError, hash_set_member};

impl Bucket {
    /// Reads one line such as `response_time@millisecond:36:49|d|#route:index|T1615889440`.
    /// Without a `T` part, the bucket's time is `now`.
    pub fn parse_statsd(line: &str, now: u64) -> Result<Self, ParseError> {
        parse_line(line, now)
    }
}

fn parse_line(line: &str, now: u64) -> Result<Bucket, ParseError> {
    let mut parts = line.split('|');
    let (name, values) = parts
        .next()
        .and_then(|head| head.split_once(':'))
        .ok_or(ParseError::Value)?;
    let metric_type = parts.next().ok_or(ParseError::Type)?.parse()?;
    let value = parse_values(metric_type, values).ok_or(ParseError::Value)?;
    let mut bucket = Bucket::new(MetricName::new(metric_type, name)?, value, now);
    for part in parts {
        if let Some(tags) = part.strip_prefix('#') {
            bucket.tags = parse_tags(tags);
        } else if let Some(seconds) = part.strip_prefix('T') {
            bucket.timestamp = seconds.parse().map_err(|_| ParseError::Timestamp)?;
        }
    }
    Ok(bucket)
}

fn parse_number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

fn parse_values(metric_type: MetricType, text: &str) -> Option<BucketValue> {
    let values = text.split(':');
    match metric_type {
        MetricType::Counter => {
            let mut sum = 0.0;
            for value in values {
                sum = saturating_sum(sum, parse_number(value)?);
            }
            Some(BucketValue::Counter(sum))
        }
        MetricType::Distribution => {
            let numbers = values.map(parse_number).collect::<Option<_>>()?;
            Some(BucketValue::Distribution(numbers))
        }
        MetricType::Set => {
            let member = |text: &str| text.parse().unwrap_or_else(|_| hash_set_member(text));
            Some(BucketValue::Set(values.map(member).collect()))
        }
        MetricType::Gauge => parse_gauge(text).map(BucketValue::Gauge),
    }
}

/// Reads a single reading, or a summary in the form `last:min:max:sum:count`.
fn parse_gauge(text: &str) -> Option<Gauge> {
    let values: Vec<_> = text.split(':').take(5).collect();
    match values[..] {
        [only] => Some(Gauge::single(parse_number(only)?)),
        [last, min, max, sum, count] => Some(Gauge {
            last: parse_number(last)?,
            min: parse_number(min)?,
            max: parse_number(max)?,
            sum: parse_number(sum)?,
            count: count.parse().ok()?,
        }),
        _ => None,
    }
}

fn parse_tags(text: &str) -> BTreeMap<String, String> {
    let pairs = text
        .split(',')
        .map(|tag| tag.split_once(':').unwrap_or((tag, "")));
    pairs
        .filter_map(|(key, value)| clean_tag(key, &unescape(value)?))
        .collect()
}

fn unescape(mut text: &str) -> Option<String> {
    let mut plain = String::with_capacity(text.len());
    while let Some((before, escape)) = text.split_once('\\') {
        plain.push_str(before);
        let code = |digits: &str, radix| char::from_u32(u32::from_str_radix(digits, radix).ok()?);
        let (character, length) = match *escape.as_bytes() {
            [literal @ (b'\\' | b'\'' | b'"' | b'/'), ..] => (char::from(literal), 1),
            // Which control character it is does not matter: all are removed next.
            [b't' | b'n' | b'r' | b'b' | b'f', ..] => ('\0', 1),
            [b'u', b'{', ..] => {
                let end = escape.find('}')?;
                (code(&escape[2..end], 16)?, end + 1)
            }
            [b'u', ..] => (code(escape.get(1..5)?, 16)?, 5),
            [b'x', ..] => (code(escape.get(1..3)?, 16)?, 3),
            _ => {
                let length = escape
                    .bytes()
                    .take(3)
                    .take_while(|digit| matches!(digit, b'0'..=b'7'))
                    .count();
                (code(&escape[..length], 8)?, length)
            }
        };
        plain.push(character);
        text = &escape[length..];
    }
    Some(plain + text)
}
