//! An account: what one group or key has spent, been credited, and has on hold.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::amount::Amount;
use super::budget::{BudgetLevel, BudgetWindow, EffectiveBudget};
use crate::domain::time::Timestamp;

const MIN_HOLD_SECONDS: i64 = 14 * 60;
/// Expiry times are rounded up to a multiple of this, and holds with the same one are summed. An
/// account's size is therefore independent of the number of open calls.
const EXPIRY_STEP_SECONDS: i64 = 2 * 60;

/// Money that is set aside for an open call, until the call is settled or the hold expires.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hold {
    pub amount: Amount,
    pub expires_at: Timestamp,
}

#[derive(Clone, Debug, Default)]
pub struct Account {
    pub spent: BTreeMap<BudgetWindow, Amount>,
    pub credits: BTreeMap<BudgetWindow, Amount>,
    /// The holds that were placed, by expiry time.
    pub held: BTreeMap<Timestamp, Amount>,
    /// The part of `held` that settlements have released.
    pub released: BTreeMap<Timestamp, Amount>,
    /// The sum of every hold ever placed. It only grows, so a write can be conditional on how much
    /// has been held since a read.
    pub cumulative_held: Amount,
}

/// A budget, and its state in the current window.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Balance {
    #[serde(flatten)]
    pub effective: EffectiveBudget,
    pub credits: Amount,
    pub spent: Amount,
    /// Set aside for open calls.
    pub held: Amount,
    /// `amount` + `credits` - `spent`. It can be negative.
    pub remaining: Amount,
    /// Null for `TOTAL`.
    #[schema(required)]
    pub reset_at: Option<Timestamp>,
}

impl Balance {
    /// The whole of which `remaining` is a part. Credits that are negative on balance, such as
    /// imported spend, count as used and do not make it smaller.
    #[cfg(feature = "cli")]
    pub fn allowance(&self) -> Amount {
        self.effective.budget.amount + self.credits.max(Amount::ZERO)
    }
}

impl Hold {
    pub fn new(amount: Amount, now: Timestamp) -> Self {
        let steps = (now.seconds() + MIN_HOLD_SECONDS) / EXPIRY_STEP_SECONDS + 1;
        Self { amount, expires_at: Timestamp::from_millis(steps * EXPIRY_STEP_SECONDS * 1000) }
    }
}

impl Account {
    pub fn open_holds(&self, now: Timestamp) -> Amount {
        let unexpired = self.held.iter().filter(|(expires_at, _)| now < **expires_at);
        unexpired.fold(Amount::ZERO, |sum, (expires_at, &held)| {
            // An account's items are not read atomically, so a release can be seen before its hold.
            let released = self.released.get(expires_at).copied().unwrap_or_default();
            sum + (held - released).max(Amount::ZERO)
        })
    }

    pub fn balances(&self, level: &BudgetLevel, now: Timestamp) -> Vec<Balance> {
        let held = self.open_holds(now);
        let balance = |effective: &EffectiveBudget| {
            let window = effective.budget.unit.window_at(now);
            let [credits, spent] = [&self.credits, &self.spent]
                .map(|sums| sums.get(&window).copied().unwrap_or_default());
            let remaining = effective.budget.amount + credits - spent;
            let effective = effective.clone();
            Balance { effective, credits, spent, held, remaining, reset_at: window.end() }
        };
        level.budgets.iter().map(balance).collect()
    }
}

impl Balance {
    /// What a new call can use.
    pub fn available(&self) -> Amount {
        self.remaining - self.held
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hold_lasts_14_to_16_minutes() {
        for seconds in 0..500 {
            let now = Timestamp::from_millis(seconds * 1000 + 999);
            let lifetime = Hold::new(Amount::NANO, now).expires_at.millis() - now.millis();
            assert!((14 * 60_000..=16 * 60_000).contains(&lifetime), "{lifetime}");
        }
    }

    #[test]
    fn a_release_that_is_seen_before_its_hold_frees_no_other_hold() {
        let [now, first, second] = [0, 1000, 2000].map(Timestamp::from_millis);
        let account = Account {
            held: [(first, Amount::from_nanos(5)), (second, Amount::from_nanos(1))].into(),
            released: [(second, Amount::from_nanos(4))].into(),
            ..Account::default()
        };
        assert_eq!(account.open_holds(now), Amount::from_nanos(5));
        assert_eq!(account.open_holds(first), Amount::ZERO);
    }
}
