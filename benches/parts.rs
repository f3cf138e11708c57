//! Micro-benchmarks: `cargo bench --features internals`.

use baton::internals;
use baton::pattern::{CaseInsensitive, PathPattern, TypedPatternSet};
use baton::rules::Condition;
use divan::counter::BytesCount;
use divan::{Bencher, black_box};
use serde_json::json;

fn main() {
    divan::main();
}

/// Builds an error of about 10 kB, which is mostly frames with local variables.
fn event() -> Vec<u8> {
    let frame = |line| {
        let card = if line == 7 {
            "4111 1111 1111 1111"
        } else {
            "<Card object at 0x7f3b32d14400>"
        };
        json!({
            "filename": "shop/checkout.py",
            "function": "pay",
            "lineno": line,
            "context_line": "    charge(order, card)",
            "vars": {
                "self": "<Checkout 'storefront'>",
                "order": {"id": 90210, "items": ["teapot", "cup"]},
                "card": card,
            },
        })
    };
    let frames: Vec<_> = (0..40).map(frame).collect();
    let exception = json!({"type": "PaymentError", "stacktrace": {"frames": frames}});
    let event = json!({"exception": {"values": [exception]}, "extra": {"password": "x"}});
    event.to_string().into()
}

#[divan::bench]
fn index(bencher: Bencher<'_, '_>) {
    let event = event();
    bencher
        .counter(BytesCount::of_slice(&event))
        .bench(|| internals::index(black_box(&event)));
}

#[divan::bench]
fn index_scrub_and_write(bencher: Bencher<'_, '_>) {
    let config = json!({"datascrubbingSettings": {"scrubData": true, "scrubDefaults": true}});
    let event = event();
    let scrubber = internals::Scrubber::new(&config).expect("the defaults compile");
    bencher
        .counter(BytesCount::of_slice(&event))
        .bench(|| scrubber.scrub(black_box(&event)));
}

#[divan::bench]
fn globs(bencher: Bencher<'_, '_>) {
    let set: TypedPatternSet<CaseInsensitive> = [
        "*healthcheck*",
        "*/health{/,}",
        "*/live{/,}",
        "*/ping{/,}",
        "*/up{/,}",
    ]
    .into_iter()
    .collect();
    bencher.bench(|| set.is_match(black_box("POST /api/checkout/confirm")));
}

#[divan::bench]
fn path_pattern(bencher: Bencher<'_, '_>) {
    let pattern = PathPattern::new("/**/{overlay|hook}[[:digit:]]*.dll").expect("it compiles");
    bencher.bench(|| pattern.is_match(black_box(r"C:\Games\bin\hook64.dll")));
}

#[divan::bench]
fn condition(bencher: Bencher<'_, '_>) {
    let tests = [
        json!({"op": "eq", "name": "event.level", "value": "error"}),
        json!({"op": "glob", "name": "event.release", "value": ["shop@1.*"]}),
    ];
    let condition: Condition =
        serde_json::from_value(json!({"op": "and", "inner": tests})).expect("it is valid");
    let item = json!({"event": {"level": "error", "release": "shop@2.0"}});
    bencher.bench(|| condition.matches(black_box(&item)));
}

#[divan::bench]
fn queue_of_100_records(bencher: Bencher<'_, '_>) {
    let payloads = vec![vec![7; 3000]; 100];
    bencher.bench(|| internals::queue_round_trip(black_box(&payloads)));
}
