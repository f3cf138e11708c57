use std::time::{Duration, UNIX_EPOCH};

use super::*;
use crate::protocol::SentryOutcomeId;

const START: Duration = Duration::from_secs(1000);

fn ledger() -> Ledger {
    let names = ["upstream", "mirror"].map(String::from);
    Ledger::new(
        &names,
        Some(UNIX_EPOCH + START),
        Reports::new(Some(60)),
        Some(Recent::default()),
    )
}

fn scope(quantities: &Quantities, received: Duration) -> OutcomeScope<'_> {
    OutcomeScope {
        trace_id: None,
        key: ProjectKey::NONE,
        project_id: Some(42),
        event_id: Some(Uuid::from_u128(7)),
        received_at: UNIX_EPOCH + received,
        quantities,
    }
}

fn queued(ledger: &Ledger) -> Vec<(String, u64)> {
    let sums = ledger.snapshot().queued.into_iter();
    sums.map(|((name, _), sum)| (name.to_string(), sum))
        .collect()
}

#[test]
fn each_destination_has_queued_what_it_has_not_settled() {
    let ledger = ledger();
    let one = Quantities::of(Category::Error, 1);
    let delivered = Fate::Delivered.because("");
    for _ in 0..3 {
        ledger.receive(&one);
    }
    ledger.settle_everywhere(scope(&one, START), &Fate::Filtered.because("old"));
    ledger.settle(
        "upstream",
        scope(&one, START),
        &delivered,
        Attempts::default(),
    );
    // This one was left by an earlier run, so it takes nothing away.
    ledger.settle(
        "mirror",
        scope(&one, START / 2),
        &delivered,
        Attempts::default(),
    );
    assert_eq!(
        queued(&ledger),
        [("mirror".into(), 2), ("upstream".into(), 1)]
    );

    ledger.set_destinations(&["upstream", "late"].map(String::from));
    ledger.receive(&one);
    assert_eq!(
        queued(&ledger),
        [("late".into(), 1), ("upstream".into(), 2)]
    );
}

#[test]
fn reasons_and_rules_take_bounded_room_and_lose_no_count() {
    let ledger = ledger();
    let one = Quantities::of(Category::Error, 1);
    for number in 0..3 * MAX_LABELS {
        let outcome = Fate::Filtered
            .because(number.to_string())
            .by_rule(number.to_string());
        ledger.settle_everywhere(scope(&one, START), &outcome);
        ledger.hit(&number.to_string().into(), 1);
    }
    let snapshot = ledger.snapshot();
    assert!(snapshot.settled.len() <= MAX_LABELS + 2 && snapshot.rule_hits.len() <= MAX_LABELS + 1);
    assert_eq!(
        snapshot.settled.values().sum::<u64>(),
        6 * MAX_LABELS as u64
    );
    assert_eq!(
        snapshot.rule_hits.values().sum::<u64>(),
        3 * MAX_LABELS as u64
    );
}

#[test]
fn the_upstream_hears_of_each_drop_in_its_own_terms() {
    use {Category::*, SentryOutcomeId::*};
    let sampled = Fate::Sampled.because("Sampled:1000");
    for (outcome, want) in [
        (
            Fate::Filtered.because("old"),
            vec![(Filtered, Span), (Filtered, SpanIndexed)],
        ),
        (
            sampled.clone().indexed_only(),
            vec![(Filtered, SpanIndexed)],
        ),
        (sampled, vec![(ClientDiscard, Span)]),
        (
            Fate::Throttled.because("storm"),
            vec![(RateLimited, Span), (RateLimited, SpanIndexed)],
        ),
        (Fate::Refused.because("queue_full"), vec![]),
    ] {
        let ledger = ledger();
        ledger.settle_everywhere(scope(&Quantities::of(Span, 2), START), &outcome);
        let told: Vec<_> = ledger
            .reports
            .take()
            .keys()
            .map(|report| (report.kind, report.category))
            .collect();
        assert_eq!(told, want, "{outcome:?}");
    }
}
