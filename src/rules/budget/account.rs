//! What one budget has spent, and its decision on each offer.

use std::collections::VecDeque;
use std::ops::Range;

use serde_json::{Value, json};

use super::Budget;
use super::pacer::{Pacer, Room};

/// Traces that `keepTraces` wants may take this much of a budget.
const WANTED_SHARE: f64 = 0.5;
/// The spending of a period is plotted from this many points.
const HISTORY_POINTS: u64 = 200;
const SHOWN_NAMES: usize = 20;

/// Some items that pass or are dropped together.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Offer<'a> {
    pub name_id: u64,
    pub label: &'a str,
    pub amount: u64,
    /// They pass if this number, from 0 to 1, is below the rate.
    pub draw: f64,
    /// They belong to a trace that `keepTraces` wants.
    pub is_wanted: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Allowance {
    /// The probability with which the items were kept.
    pub rate: f64,
    /// How many of their name were dropped since the last that passed.
    pub held_back: u32,
}

/// The part of an account that outlasts a restart.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Balance {
    /// The latest time that the account has seen, in seconds. A clock that steps back is ignored.
    pub as_of: f64,
    pub spent: u64,
    pub spent_on_wanted: u64,
    pub pressure: f64,
}

#[derive(Debug)]
pub(crate) struct Account {
    balance: Balance,
    period: Range<u64>,
    ordinary: Pacer,
    wanted: Pacer,
    /// This node's part of the traffic, where several share the budget.
    pub share: f64,
    history: VecDeque<(u64, u64)>,
}

impl Account {
    pub fn new(budget: &Budget, balance: Balance) -> Self {
        let mut ordinary = Pacer::default();
        ordinary.pressure = balance.pressure;
        Self {
            balance,
            period: budget.period.around(balance.as_of as u64),
            ordinary,
            wanted: Pacer::default(),
            share: 1.0,
            history: VecDeque::new(),
        }
    }

    pub fn balance(&self) -> Balance {
        Balance {
            pressure: self.ordinary.pressure,
            ..self.balance
        }
    }

    pub fn period(&self) -> Range<u64> {
        self.period.clone()
    }

    /// Moves on to `now`, and begins a new period if the last has ended.
    pub fn advance(&mut self, budget: &Budget, now: f64) {
        self.balance.as_of = self.balance.as_of.max(now);
        let second = self.balance.as_of as u64;
        if second >= self.period.end {
            self.period = budget.period.around(second);
            self.balance.spent = 0;
            self.balance.spent_on_wanted = 0;
            self.ordinary.pressure = self.ordinary.pressure.min(0.0);
            self.wanted.pressure = self.wanted.pressure.min(0.0);
            self.history.clear();
        }
        let step = (self.period.end - self.period.start).div_ceil(HISTORY_POINTS);
        if self
            .history
            .back()
            .is_none_or(|&(at, _)| second >= at + step)
        {
            self.history.push_back((second, self.balance.spent));
        }
    }

    fn room(&self, amount: f64) -> Room {
        Room {
            amount: amount * self.share,
            seconds_left: (self.period.end as f64 - self.balance.as_of).max(0.001),
            period_seconds: (self.period.end - self.period.start) as f64,
        }
    }

    /// Decides on an offer, and spends its amount if it passes. No more than `available` can pass.
    pub fn offer(
        &mut self,
        budget: &Budget,
        offer: Offer<'_>,
        available: u64,
        now: f64,
    ) -> Option<Allowance> {
        self.advance(budget, now);
        let now = self.balance.as_of;
        let amount = offer.amount.max(1) as f64;
        let left = budget.limit.saturating_sub(self.balance.spent);
        let room = self.room(left as f64);
        let left_for_wanted =
            budget.limit as f64 * WANTED_SHARE - self.balance.spent_on_wanted as f64;
        let room_for_wanted = self.room(left_for_wanted.clamp(0.0, left as f64));

        let name = if offer.is_wanted {
            self.wanted
                .offer(offer.name_id, offer.label, amount, room_for_wanted, now)
        } else {
            self.ordinary
                .offer(offer.name_id, offer.label, amount, room, now)
        };
        if offer.draw >= name.rate || offer.amount > left.min(available) {
            name.held_back = name.held_back.saturating_add(1);
            return None;
        }
        let allowance = Allowance {
            rate: name.rate,
            held_back: std::mem::take(&mut name.held_back),
        };

        // Wanted traces come first, so ordinary ones make way for what they spend.
        self.ordinary.spend(amount, room, now);
        self.balance.spent += offer.amount;
        if offer.is_wanted {
            self.wanted.spend(amount, room_for_wanted, now);
            self.balance.spent_on_wanted += offer.amount;
        }
        Some(allowance)
    }

    /// Takes back what was spent on items that were not accepted after all.
    pub fn refund(&mut self, amount: u64) {
        self.balance.spent = self.balance.spent.saturating_sub(amount);
    }

    /// Takes over what all nodes together have spent.
    pub fn set_spent(&mut self, spent: u64) {
        self.balance.spent = spent;
    }

    /// Returns how much is offered a second.
    pub fn demand(&self) -> f64 {
        let names = |pacer: &Pacer| {
            pacer
                .by_volume(self.room(0.0), self.balance.as_of)
                .iter()
                .map(|(_, demand)| demand)
                .sum::<f64>()
        };
        names(&self.ordinary) + names(&self.wanted)
    }

    /// Returns what will have been spent at the end of the period, if traffic stays as it is.
    pub fn projected(&self, budget: &Budget) -> u64 {
        let more = self.demand() * self.room(0.0).seconds_left / self.share;
        budget
            .limit
            .min(self.balance.spent.saturating_add(more as u64))
    }

    /// Describes the spending of this period, and the rates of the commonest names.
    pub fn describe(&self, budget: &Budget) -> Value {
        let names = self.ordinary.by_volume(self.room(0.0), self.balance.as_of);
        let lowest_rate = names.iter().map(|(name, _)| name.rate).fold(1.0, f64::min);
        let names = names.into_iter().take(SHOWN_NAMES).map(|(name, per_second)| json!({"name": name.label, "rate": name.rate, "per_second": per_second}));
        json!({
            "category": budget.category,
            "limit": budget.limit,
            "spent": self.balance.spent,
            "spent_on_kept_traces": self.balance.spent_on_wanted,
            "projected": self.projected(budget),
            "lowest_rate": lowest_rate,
            "start": self.period.start,
            "end": self.period.end,
            "history": self.history,
            "names": names.collect::<Value>(),
        })
    }
}
