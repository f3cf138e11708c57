//! The memory that all requests in progress may take together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::config::Limits;

/// The bytes that are reserved.
#[derive(Default)]
pub(super) struct MemoryBudget(AtomicUsize);

/// The part of the budget that one request holds until it is answered.
pub(super) struct Reservation {
    budget: Arc<MemoryBudget>,
    /// `limits.max_inflight_size`.
    total: usize,
    most: usize,
    needed: usize,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum ReserveError {
    #[error("too many large requests are in progress")]
    Busy,
    #[error("the request would take more memory than `limits.max_inflight_size` allows")]
    TooLarge,
}

impl Reservation {
    pub fn new(budget: Arc<MemoryBudget>, limits: &Limits) -> Self {
        Self {
            budget,
            total: limits.max_inflight_size.0,
            most: limits.max_request_memory(),
            needed: 0,
        }
    }

    /// A request that needs more than the whole budget holds all of it, and so runs alone.
    fn held(&self) -> usize {
        self.needed.min(self.total)
    }

    pub fn needed(&self) -> usize {
        self.needed
    }

    /// Returns how much more this request could ever be given.
    pub fn headroom(&self) -> usize {
        self.most - self.needed
    }

    pub fn grow(&mut self, bytes: usize) -> Result<(), ReserveError> {
        self.resize(self.needed.saturating_add(bytes))
    }

    pub fn resize(&mut self, needed: usize) -> Result<(), ReserveError> {
        if needed > self.most {
            return Err(ReserveError::TooLarge);
        }
        let before = self.held();
        let after = needed.min(self.total);
        let change = |used: usize| {
            let used = used - before + after;
            (after <= before || used <= self.total).then_some(used)
        };
        self.budget
            .0
            .fetch_update(Relaxed, Relaxed, change)
            .map_err(|_| ReserveError::Busy)?;
        self.needed = needed;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.0.fetch_sub(self.held(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Size;

    #[test]
    fn a_request_beyond_the_budget_runs_alone_and_one_far_beyond_it_never() {
        let budget = Arc::new(MemoryBudget::default());
        let limits = Limits {
            max_inflight_size: Size(100),
            ..Limits::default()
        };
        let mut small = Reservation::new(budget.clone(), &limits);
        let mut large = Reservation::new(budget.clone(), &limits);

        assert_eq!(small.grow(1), Ok(()));
        assert_eq!(large.grow(150), Err(ReserveError::Busy));
        assert_eq!(small.resize(0), Ok(()));
        assert_eq!(large.grow(200), Ok(()));
        assert_eq!(large.grow(1), Err(ReserveError::TooLarge));
        assert_eq!(small.grow(1), Err(ReserveError::Busy));
        drop(large);
        assert_eq!(small.grow(100), Ok(()));
    }
}
