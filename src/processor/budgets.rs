//! Keeps the accounts of all budgets: in memory, in a file, and in step with other nodes.
//!
//! With Redis, a node spends only what it has leased from the common count, a small part at a time.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use foldhash::HashMap;
use parking_lot::Mutex;
use serde_json::Value;

use super::redis::{LeaseRequest, SharedCounts};
use super::slot_file::{SlotFile, SlotFileError};
use crate::policy::local::Named;
use crate::protocol::time;
use crate::rules::budget::{Account, Allowance, Balance, Budget, Offer};
use crate::rules::counters::Counter;

/// One lease is this part of a budget. A node that crashes wastes at most so much.
const LEASES_PER_BUDGET: u64 = 500;
/// The slot of a budget that has not been used for so many seconds goes to another.
const FORGOTTEN_AFTER: f64 = 62.0 * 86_400.0;

type NamedBudget = Arc<Named<Budget>>;

pub(crate) struct Budgets {
    books: Mutex<Books>,
    pub(super) file: Option<SlotFile<5>>,
    shared: Option<Arc<SharedCounts>>,
}

#[derive(Default)]
struct Books {
    open: HashMap<u64, Book>,
    /// The id and the balance in each slot of the file, when it was read or given out.
    slots: Vec<(u64, Balance)>,
}

struct Book {
    account: Account,
    slot: usize,
    lease: Lease,
}

#[derive(Debug, Default)]
struct Lease {
    period_start: u64,
    /// Below zero, this is what was spent while Redis was away.
    left: i64,
    /// Redis had no more to give when it was last asked.
    is_last: bool,
}

/// What some items have taken from one budget.
pub(super) struct Spending {
    id: u64,
    amount: u64,
}

/// What the budgets of a category make of an offer.
pub(super) struct Ruling {
    /// The error is the name of the budget that drops the items.
    pub allowance: Result<Allowance, Arc<str>>,
    /// The dry runs that would have dropped them.
    pub hits: Vec<Arc<str>>,
    pub spent: Vec<Spending>,
}

fn now() -> f64 {
    time::seconds(SystemTime::now())
}

/// A budget keeps its account when its limit changes, and gets a new one when its meaning does.
fn id_of(named: &Named<Budget>) -> u64 {
    Counter::id_of([
        &*named.name,
        named.rule.category.name(),
        &named.rule.period.to_string(),
    ])
}

impl Books {
    fn book(&mut self, id: u64, budget: &Budget, now: f64) -> &mut Book {
        if !self.open.contains_key(&id) && self.slots.iter().all(|(known, _)| *known != id) {
            let is_forgotten = |(id, balance): &&mut (u64, Balance)| {
                balance.as_of < now - FORGOTTEN_AFTER && !self.open.contains_key(id)
            };
            let fresh = (
                id,
                Balance {
                    as_of: now,
                    ..Balance::default()
                },
            );
            match self.slots.iter_mut().find(is_forgotten) {
                Some(slot) => *slot = fresh,
                None => self.slots.push(fresh),
            }
        }
        let book = self.open.entry(id).or_insert_with(|| {
            let slot = self
                .slots
                .iter()
                .position(|(known, _)| *known == id)
                .unwrap_or_default();
            Book {
                account: Account::new(budget, self.slots[slot].1),
                slot,
                lease: Lease::default(),
            }
        });
        book.account.advance(budget, now);
        let period_start = book.account.period().start;
        if book.lease.period_start != period_start {
            book.lease = Lease {
                period_start,
                ..Lease::default()
            };
        }
        book
    }
}

impl Budgets {
    /// Without a folder, the accounts last as long as the process, or as long as Redis has them.
    pub fn open(
        folder: Option<&Path>,
        shared: Option<Arc<SharedCounts>>,
    ) -> Result<Self, SlotFileError> {
        let mut books = Books::default();
        let restore = |index: usize, [id, as_of, spent, spent_on_wanted, pressure]: [u64; 5]| {
            books.slots.resize(index, Default::default());
            books.slots.push((
                id,
                Balance {
                    as_of: f64::from_bits(as_of),
                    spent,
                    spent_on_wanted,
                    pressure: f64::from_bits(pressure),
                },
            ));
        };
        let file = folder
            .map(|folder| SlotFile::open(&folder.join("budgets"), restore))
            .transpose()?;
        Ok(Self {
            books: Mutex::new(books),
            file,
            shared,
        })
    }

    fn save(&self, id: u64, book: &Book) {
        if let Some(file) = &self.file {
            let balance = book.account.balance();
            file.write(
                book.slot,
                [
                    id,
                    balance.as_of.to_bits(),
                    balance.spent,
                    balance.spent_on_wanted,
                    balance.pressure.to_bits(),
                ],
            );
        }
    }

    /// Offers items to each budget in turn. They pass if all let them.
    pub(super) async fn rule_on(&self, budgets: &[&NamedBudget], mut offer: Offer<'_>) -> Ruling {
        let mut total = Allowance {
            rate: 1.0,
            held_back: 0,
        };
        let mut hits = Vec::new();
        let mut spent = Vec::new();
        for named in budgets {
            let id = id_of(named);
            let Some(allowance) = self.offer(id, &named.rule, offer).await else {
                if named.is_dry_run {
                    hits.push(named.name.clone());
                    continue;
                }
                self.refund(&spent);
                return Ruling {
                    allowance: Err(named.name.clone()),
                    hits,
                    spent: Vec::new(),
                };
            };
            spent.push(Spending {
                id,
                amount: offer.amount,
            });
            if !named.is_dry_run {
                // The number is below the rate, and is stretched to the whole range for the next budget.
                offer.draw /= allowance.rate;
                total.rate *= allowance.rate;
                total.held_back = total.held_back.saturating_add(allowance.held_back);
            }
        }
        Ruling {
            allowance: Ok(total),
            hits,
            spent,
        }
    }

    async fn offer(&self, id: u64, budget: &Budget, offer: Offer<'_>) -> Option<Allowance> {
        let is_shared = Box::pin(self.cover(id, budget, offer.amount)).await;
        let now = now();
        let mut books = self.books.lock();
        let book = books.book(id, budget, now);
        let available = if is_shared {
            book.lease.left.try_into().unwrap_or(0)
        } else {
            u64::MAX
        };
        let allowance = book.account.offer(budget, offer, available, now)?;
        book.lease.left = book.lease.left.saturating_sub_unsigned(offer.amount);
        self.save(id, book);
        Some(allowance)
    }

    /// Leases more if `amount` needs it. Returns false if this node has to decide alone.
    async fn cover(&self, id: u64, budget: &Budget, amount: u64) -> bool {
        let Some(shared) = &self.shared else {
            return false;
        };
        let is_covered = || {
            let mut books = self.books.lock();
            let lease = &books.book(id, budget, now()).lease;
            lease.is_last || lease.left >= amount.cast_signed()
        };
        if !is_covered() {
            // Requests that find the lease used up all wait for one answer.
            let _turn = shared.lease_turn.lock().await;
            if !is_covered() {
                return self
                    .renew(
                        shared,
                        id,
                        budget,
                        amount + budget.limit / LEASES_PER_BUDGET,
                    )
                    .await;
            }
        }
        true
    }

    /// Asks for `wanted` more, and learns what all nodes have spent. Returns whether Redis answered.
    async fn renew(&self, shared: &SharedCounts, id: u64, budget: &Budget, wanted: u64) -> bool {
        let request = {
            let mut books = self.books.lock();
            let book = books.book(id, budget, now());
            LeaseRequest {
                id,
                period: book.account.period(),
                limit: budget.limit,
                wanted,
                debt: book.lease.left.min(0).unsigned_abs(),
                known_total: book.account.balance().spent,
                demand: book.account.demand(),
            }
        };
        let Some(answer) = shared.lease(&request).await else {
            return false;
        };
        let mut books = self.books.lock();
        let book = books.book(id, budget, now());
        if book.lease.period_start == request.period.start {
            book.lease.left = book
                .lease
                .left
                .saturating_add_unsigned(request.debt + answer.granted);
            book.lease.is_last = answer.total >= budget.limit;
            book.account
                .set_spent(answer.total.saturating_add_signed(-book.lease.left));
            book.account.share = answer.share;
            self.save(id, book);
        }
        true
    }

    /// Tells the other nodes of this one's demand, and learns of theirs.
    pub(super) async fn compare_notes(&self, budgets: &[NamedBudget]) {
        if let Some(shared) = &self.shared {
            for named in budgets {
                let _turn = shared.lease_turn.lock().await;
                self.renew(shared, id_of(named), &named.rule, 0).await;
            }
        }
    }

    pub(super) fn refund(&self, spent: &[Spending]) {
        for &Spending { id, amount } in spent {
            if let Some(book) = self.books.lock().open.get_mut(&id) {
                book.account.refund(amount);
                book.lease.left = book.lease.left.saturating_add_unsigned(amount);
                self.save(id, book);
            }
        }
    }

    /// Describes what a budget has spent in this period, and the rates of its commonest names.
    pub fn describe(&self, named: &Named<Budget>) -> Value {
        let mut books = self.books.lock();
        let mut description = books
            .book(id_of(named), &named.rule, now())
            .account
            .describe(&named.rule);
        description["name"] = (*named.name).into();
        description["is_dry_run"] = named.is_dry_run.into();
        description
    }
}
