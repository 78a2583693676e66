//! What the clients have done, and the sums that each account must therefore show.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;

use super::amounts::{Nanos, Price, Tokens};
use super::calendar::window;
use super::hierarchy::{BudgetInForce, Hierarchy};
use crate::soak::clock::TimeSpan;
use crate::soak::oracle::Tick;

/// A call that was admitted or reported. Its request id is its index.
#[derive(Clone)]
pub struct Call {
    pub key: usize,
    pub group: usize,
    /// The price at admission. There are several only if the verify raced with a change.
    pub prices: Vec<Option<Price>>,
    pub budgets: Vec<BudgetInForce>,
    /// The amount of its hold, which those prices bound.
    pub hold: RangeInclusive<Nanos>,
    pub admitted: TimeSpan,
    pub reservation: Option<String>,
    pub usage: Usage,
    pub progress: Progress,
    pub has_event: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Usage {
    Split(Tokens),
    TotalOnly(u64),
    ServedWithoutTokens,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Progress {
    Open,
    /// It may or may not have been settled.
    Attempted,
    Acknowledged,
}

#[derive(Clone)]
pub struct Credit {
    pub account: usize,
    pub unit: &'static str,
    pub amount: Nanos,
    /// Set once it is acknowledged.
    pub created_at: Option<String>,
    /// Whether it has been sent since the last audit.
    pub is_recent: bool,
}

/// Amounts by account and window.
#[derive(Default)]
pub struct Sums(HashMap<(usize, String), Nanos>);

#[derive(Default)]
pub struct Oracle {
    clock: Tick,
    pub hierarchy: Hierarchy,
    pub calls: Vec<Call>,
    /// The index of tonight's first call. Earlier calls are never reported again.
    pub first_call_tonight: usize,
    /// The calls that await their report.
    pub open_calls: Vec<usize>,
    /// The calls that are reported in the next round, about when their holds expire.
    pub slow_calls: Vec<usize>,
    /// A credit's id is its index.
    pub credits: Vec<Credit>,
    /// The costs of the events that have been audited.
    pub spent: Sums,
    /// The credits that have been acknowledged.
    pub credited: Sums,
    pub outcomes: BTreeMap<String, usize>,
}

impl Usage {
    /// The tokens that it pays for. `None` if it has no event.
    pub fn billed(self) -> Option<Tokens> {
        match self {
            Self::Split(tokens) => Some(tokens),
            Self::TotalOnly(uncached) => Some(Tokens { uncached, ..Tokens::default() }),
            Self::ServedWithoutTokens => Some(Tokens::default()),
            Self::Failed => None,
        }
    }
}

impl Sums {
    pub fn add(&mut self, account: usize, unit: &str, timestamp: &str, amount: Nanos) {
        *self.0.entry((account, window(unit, timestamp))).or_default() += amount;
    }

    pub fn get(&self, account: usize, unit: &str, timestamp: &str) -> Nanos {
        self.0.get(&(account, window(unit, timestamp))).copied().unwrap_or(0)
    }
}

impl Oracle {
    pub fn new(hierarchy: Hierarchy) -> Self {
        Self { hierarchy, ..Self::default() }
    }

    pub fn tick(&mut self) -> Tick {
        self.clock += 1;
        self.clock
    }

    pub fn record_outcome(&mut self, outcome: impl Into<String>) {
        *self.outcomes.entry(outcome.into()).or_default() += 1;
    }

    pub fn add_call(&mut self, call: Call) -> usize {
        self.calls.push(call);
        self.calls.len() - 1
    }

    /// Abandons the calls that are still open, whose reservations would soon expire.
    pub fn end_night(&mut self) {
        self.first_call_tonight = self.calls.len();
        self.open_calls.clear();
    }
}
