//! Decides whether a call's budgets admit it, and plans its holds.
//!
//! A call is admitted if every budget covers its input, after other calls' holds. It then holds the
//! most that it can cost. So a large maximum never rejects a call that could be short, and of
//! concurrent calls only the last one admitted can overdraw.

use super::account::{Account, Balance, Hold};
use super::amount::Amount;
use super::budget::{BudgetLevel, EffectiveBudget};
use super::price::CostEstimate;
use crate::domain::time::Timestamp;

/// An account with room for fewer holds than this is nearly full: concurrent calls could exhaust it
/// between a read and a write.
const NEARLY_FULL_HOLDS: i128 = 250;
/// A `TOTAL` budget never resets, so this is only a hint to back off.
const TOTAL_RETRY_AFTER_SECONDS: i64 = 60 * 60;
const HELD_RETRY_AFTER_SECONDS: i64 = 2;

#[derive(Debug)]
pub struct BudgetExceeded {
    pub budget: EffectiveBudget,
    pub retry_after_seconds: i64,
    /// True if only open calls' holds are in the way.
    pub retryable: bool,
}

/// One level's budgets, and the last known state of its account.
pub struct AccountState<'a> {
    pub level: &'a BudgetLevel,
    pub balances: Vec<Balance>,
    cumulative_held: Amount,
}

impl BudgetExceeded {
    /// The budget that keeps the call out for longest, or `None` if they all admit it. The nearest
    /// wins a tie.
    pub fn find<'a>(
        balances: impl IntoIterator<Item = &'a Balance>,
        required: Amount,
        now: Timestamp,
    ) -> Option<Self> {
        let short = |balance: &&Balance| required > Amount::ZERO && balance.available() < required;
        let only_held = |balance: &Balance| balance.remaining >= required;
        let balance = balances.into_iter().filter(short).min_by_key(|balance| {
            (only_held(balance), std::cmp::Reverse(balance.effective.budget.unit))
        })?;
        let retryable = only_held(balance);
        let retry_after_seconds = match balance.reset_at {
            _ if retryable => HELD_RETRY_AFTER_SECONDS,
            Some(reset_at) => (reset_at.millis() - now.millis() + 999) / 1000,
            None => TOTAL_RETRY_AFTER_SECONDS,
        };
        Some(Self { budget: balance.effective.clone(), retry_after_seconds, retryable })
    }
}

impl<'a> AccountState<'a> {
    pub fn new(level: &'a BudgetLevel, account: &Account, now: Timestamp) -> Self {
        let balances = account.balances(level, now);
        Self { level, balances, cumulative_held: account.cumulative_held }
    }

    /// How much other calls can still hold before this one no longer fits.
    fn headroom(&self, required: Amount) -> Amount {
        self.balances.iter().map(Balance::available).min().unwrap_or_default() - required
    }

    /// The highest cumulative total that the account may have when the hold is written.
    pub fn ceiling(&self, required: Amount) -> Amount {
        self.cumulative_held + self.headroom(required)
    }

    pub fn is_nearly_full(&self, required: Amount, hold: Hold) -> bool {
        self.headroom(required).nanos() / NEARLY_FULL_HOLDS < hold.amount.nanos()
    }
}

/// The hold to place on each of an admitted call's accounts, if any. It is capped at what is left of
/// the tightest budget, so that a child with little money cannot lock its parent's pool.
pub fn plan_hold(states: &[AccountState], cost: CostEstimate, now: Timestamp) -> Option<Hold> {
    let balances = states.iter().flat_map(|state| &state.balances);
    let amount = balances.map(|balance| balance.remaining).min()?.min(cost.maximum);
    (amount > Amount::ZERO).then(|| Hold::new(amount, now))
}
