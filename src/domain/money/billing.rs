//! The terms on which a call is billed, and what its settlement adds to each account.

use serde::{Deserialize, Serialize};

use super::account::Hold;
use super::amount::Amount;
use super::budget::{BudgetLevel, BudgetUnit, BudgetWindow};
use super::price::UnitPrices;
use crate::domain::owner::CounterOwner;
use crate::domain::time::Timestamp;

/// A reservation carries these from admission to settlement, so that a change of price, budget or
/// group in between does not affect the call.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BillingTerms {
    pub prices: UnitPrices,
    /// The accounts to charge, each with the units of its budgets.
    accounts: Vec<(CounterOwner, Vec<BudgetUnit>)>,
    /// Placed on every one of those accounts.
    hold: Option<Hold>,
}

/// One settlement's change to one account.
pub struct Posting {
    pub owner: CounterOwner,
    pub spent: Vec<(BudgetWindow, Amount)>,
    pub released: Option<Hold>,
}

impl BillingTerms {
    pub fn new(prices: UnitPrices, levels: &[BudgetLevel], hold: Option<Hold>) -> Self {
        let accounts = levels.iter().map(|level| (level.owner.clone(), level.units().collect()));
        Self { prices, accounts: accounts.collect(), hold }
    }

    /// Charges `cost` in the windows of `now`, and releases the hold unless it has expired.
    pub fn postings(&self, cost: Amount, now: Timestamp) -> Vec<Posting> {
        let released = self.hold.filter(|hold| now < hold.expires_at);
        if cost == Amount::ZERO && released.is_none() {
            return Vec::new();
        }
        let posting = |(owner, units): &(CounterOwner, Vec<BudgetUnit>)| Posting {
            owner: owner.clone(),
            spent: units.iter().map(|unit| (unit.window_at(now), cost)).collect(),
            released,
        };
        self.accounts.iter().map(posting).collect()
    }
}
