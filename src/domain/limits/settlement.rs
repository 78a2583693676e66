//! Plans how a usage report adjusts the counters.

use serde::{Deserialize, Serialize};

use super::level::Level;
use super::limit::LimitType;
use super::refund::PendingRefund;
use super::reservation::{Reservation, ReservedLevel};
use super::window::Window;
use crate::domain::id::Id;
use crate::domain::owner::CounterOwner;

#[derive(Debug, PartialEq, Eq)]
pub enum Settlement {
    /// These extra tokens are charged to the token limits in force now.
    Charge(u64),
    /// Unused tokens, possibly none, are refunded to the counters that the reservation charged.
    Refund(Vec<PendingRefund>),
}

/// A settlement's change to one counter. It is self-contained, because one that fails is stored for
/// a retry to apply.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Adjustment {
    Charge(PendingCharge),
    Refund(PendingRefund),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PendingCharge {
    pub level: Level,
    pub tokens: u64,
    /// Set once an attempt has failed in a way that leaves its outcome unknown.
    pub unconfirmed: Option<UnconfirmedWrite>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UnconfirmedWrite {
    pub write_id: Id,
    /// The counter's write id before the attempt. While the counter still has it, the attempt has
    /// not been applied, and is safe to repeat.
    pub previous_write_id: Option<String>,
}

impl Adjustment {
    pub fn owner(&self) -> &CounterOwner {
        match self {
            Self::Charge(charge) => &charge.level.owner,
            Self::Refund(refund) => &refund.owner,
        }
    }
}

impl Settlement {
    /// `levels` are the token limits in force now, which only a charge uses.
    pub fn into_adjustments(self, levels: Vec<Level>) -> Vec<Adjustment> {
        match self {
            Self::Charge(tokens) => levels
                .into_iter()
                .map(|level| Adjustment::Charge(PendingCharge { level, tokens, unconfirmed: None }))
                .collect(),
            Self::Refund(refunds) => refunds
                .into_iter()
                .filter(|refund| refund.amounts.iter().any(|&(_, amount)| amount > 0))
                .map(Adjustment::Refund)
                .collect(),
        }
    }

    /// With a reservation, `tokens` is the call's total and only the difference is applied.
    pub fn plan(reservation: Option<&Reservation>, tokens: u64) -> Self {
        let reserved = reservation.map_or(0, |reservation| reservation.tokens);
        let Some(unused) = reserved.checked_sub(tokens) else {
            return Self::Charge(tokens - reserved);
        };
        let reserved_levels =
            reservation.into_iter().flat_map(|reservation| &reservation.reserved_levels);
        let pending = reserved_levels.map(|ReservedLevel(owner, charged_at, units)| {
            let window = |&unit| (Window::at(LimitType::Token, unit, *charged_at), unused);
            let amounts = units.iter().map(window).collect();
            PendingRefund { owner: owner.clone(), charged_at: *charged_at, amounts }
        });
        Self::Refund(pending.collect())
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::*;
    use super::*;
    use crate::domain::id::GroupId;
    use crate::domain::limits::level::Mode;
    use crate::domain::limits::limit::Unit;

    #[test]
    fn settles_the_difference_and_refunds_the_windows_that_were_charged() {
        let owner = level(&[]).owner;
        let reservation = Reservation {
            id: Id::random(),
            issued_at: at(-1),
            tokens: 100,
            billing: None,
            group: GroupId::random_root(),
            mode: Mode::Independent,
            reserved_levels: vec![ReservedLevel(owner.clone(), at(0), vec![Unit::Minute])],
        };
        let amounts = vec![(Window::at(LimitType::Token, Unit::Minute, at(0)), 70)];
        let pending = vec![PendingRefund { owner, charged_at: at(0), amounts }];
        assert_eq!(Settlement::plan(Some(&reservation), 30), Settlement::Refund(pending));
        assert_eq!(Settlement::plan(Some(&reservation), 130), Settlement::Charge(30));
        assert_eq!(Settlement::plan(None, 130), Settlement::Charge(130));
        assert_eq!(Settlement::plan(None, 0), Settlement::Refund(Vec::new()));
    }
}
