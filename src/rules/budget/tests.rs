use std::collections::BTreeMap;

use super::*;

const DAY: u64 = 86_400;

fn monthly(category: BudgetCategory, limit: u64) -> Budget {
    Budget {
        id: "plan".into(),
        category,
        limit,
        period: Period::Month { reset_day: 14 },
    }
}

fn seconds(date: &str) -> u64 {
    crate::protocol::time::whole_seconds(
        crate::protocol::time::parse(&format!("{date}T00:00:00Z")).unwrap(),
    )
}

fn offer(name_id: u64, amount: u64, draw: f64) -> Offer<'static> {
    Offer {
        name_id,
        label: "",
        amount,
        draw,
        is_wanted: false,
    }
}

#[test]
fn a_month_runs_from_one_reset_day_to_the_next() {
    for (reset_day, at, start, end) in [
        (14, "2027-01-13", "2026-12-14", "2027-01-14"),
        (14, "2027-01-14", "2027-01-14", "2027-02-14"),
        (31, "2027-02-27", "2027-01-31", "2027-02-28"),
        (31, "2027-03-01", "2027-02-28", "2027-03-31"),
    ] {
        assert_eq!(
            Period::Month { reset_day }.around(seconds(at)),
            seconds(start)..seconds(end),
            "{at}"
        );
    }
}

/// What was sent of one kind of item, and what the backend would estimate from what it got.
#[derive(Default)]
struct Estimate {
    sent: f64,
    weighted: f64,
    variance: f64,
}

struct Month {
    spent: u64,
    kept_by_day: BTreeMap<u64, u64>,
    by_name: BTreeMap<u64, Estimate>,
    wanted: Estimate,
}

/// Offers a month of traffic with daily waves, a tenfold surge on day 10, and a storm on day 20 in
/// which every trace has an error. Name 0 is the commonest, and each further one half as common.
fn simulate(budget: &Budget, amount: u64, seed: u64) -> Month {
    let period = budget.period.around(seconds("2027-01-20"));
    let mut account = Account::new(budget, Balance::default());
    let mut random = fastrand::Rng::with_seed(seed);
    let mut month = Month {
        spent: 0,
        kept_by_day: BTreeMap::new(),
        by_name: BTreeMap::new(),
        wanted: Estimate::default(),
    };
    let mut now = period.start as f64;
    while now < period.end as f64 {
        let day = (now as u64 - period.start) / DAY;
        let is_storm = day == 20;
        let is_wanted =
            budget.category == BudgetCategory::Span && (is_storm || random.f64() < 0.01);
        let name = if is_storm && budget.category == BudgetCategory::Error {
            99
        } else {
            random.u64(..).trailing_zeros().min(8).into()
        };
        let allowance = account.offer(
            budget,
            Offer {
                is_wanted,
                ..offer(name, amount, random.f64())
            },
            u64::MAX,
            now,
        );

        let estimates = [
            Some(month.by_name.entry(name).or_default()),
            is_wanted.then_some(&mut month.wanted),
        ];
        for estimate in estimates.into_iter().flatten() {
            estimate.sent += 1.0;
            if let Some(Allowance { rate, .. }) = allowance {
                estimate.weighted += 1.0 / rate;
                estimate.variance += (1.0 - rate) / (rate * rate);
            }
        }
        *month.kept_by_day.entry(day).or_default() += u64::from(allowance.is_some());

        let wave = 1.0 + 0.8 * (now / DAY as f64 * std::f64::consts::TAU).sin();
        let surge = if day == 10 || is_storm { 10.0 } else { 1.0 };
        now += 10.0 / (wave * surge);
    }
    month.spent = account.balance().spent;
    month
}

#[test]
fn a_budget_lasts_a_stormy_month_and_keeps_counts_true() {
    for (category, limit, amount) in [
        (BudgetCategory::Span, 500_000, 10),
        (BudgetCategory::Error, 5000, 1),
        (BudgetCategory::LogByte, 4_000_000, 200),
        (BudgetCategory::Replay, 500, 1),
    ] {
        let month = simulate(&monthly(category, limit), amount, 1);
        println!("{category:?}: spent {} of {limit}", month.spent);
        assert!(
            (limit * 95 / 100..=limit).contains(&month.spent),
            "{category:?} spent {}",
            month.spent
        );
        assert!(
            month.kept_by_day.values().all(|&kept| kept > 0),
            "{category:?}: {:?}",
            month.kept_by_day
        );
        if category == BudgetCategory::Span {
            for (name, estimate) in month.by_name.iter().chain([(&u64::MAX, &month.wanted)]) {
                let error = (estimate.weighted - estimate.sent).abs();
                assert!(
                    error <= 3.0 * estimate.variance.sqrt(),
                    "name {name} is off by {error}"
                );
            }
        }
    }
}

#[test]
fn traffic_within_the_budget_is_not_thinned() {
    let month = simulate(&monthly(BudgetCategory::Error, 2_000_000), 1, 1);
    assert!(
        month
            .by_name
            .values()
            .all(|estimate| estimate.variance == 0.0 && estimate.weighted == estimate.sent)
    );
}

#[test]
fn a_million_names_cost_a_bounded_part_of_the_budget() {
    let budget = monthly(BudgetCategory::Error, 10_000);
    let mut account = Account::new(&budget, Balance::default());
    let mut random = fastrand::Rng::with_seed(1);
    for name in 0..1_000_000 {
        account.offer(
            &budget,
            offer(name, 1, random.f64()),
            u64::MAX,
            seconds("2027-01-14") as f64,
        );
    }
    assert!(
        account.balance().spent < 4000,
        "{}",
        account.balance().spent
    );
}

#[test]
fn a_clock_that_steps_back_refunds_nothing() {
    let budget = monthly(BudgetCategory::Error, 1000);
    let mut account = Account::new(&budget, Balance::default());
    for (date, spent) in [
        ("2027-01-15", 1),
        ("2027-01-13", 2),
        ("2027-01-16", 3),
        ("2027-02-14", 1),
    ] {
        account = Account::new(&budget, account.balance());
        account.offer(&budget, offer(0, 1, 0.0), u64::MAX, seconds(date) as f64);
        assert_eq!(account.balance().spent, spent, "{date}");
    }
}
