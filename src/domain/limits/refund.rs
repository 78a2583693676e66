//! Refunds what a call was charged and did not use.
//!
//! A call reserves its maximum and usually uses far less. While it is in flight, its unused tokens
//! occupy the bucket and delay the draining of other calls' tokens. So they are all refunded,
//! even across a fixed window's edge. After one window's length the whole reservation has drained,
//! and nothing is refunded.

use serde::{Deserialize, Serialize};

use super::charge::Charge;
use super::counter::Counter;
use super::window::{Window, window_millis};
use crate::domain::owner::CounterOwner;
use crate::domain::time::Timestamp;

/// The refund that is due from one counter.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PendingRefund {
    pub owner: CounterOwner,
    pub charged_at: Timestamp,
    pub amounts: Vec<(Window, u64)>,
}

/// The amounts to subtract from one window and from its bucket.
pub struct WindowRefund {
    pub window: Window,
    pub from_window: u64,
    pub from_bucket: i128,
}

impl PendingRefund {
    /// Reverses a charge, for a call that another level then rejected.
    pub fn rollback(owner: CounterOwner, charge: &Charge) -> Self {
        let amounts = charge.parts.iter().map(|part| (part.window, part.amount)).collect();
        Self { owner, charged_at: charge.time, amounts }
    }

    /// The part that can still be refunded. An expired window gets nothing, and no count goes below
    /// zero.
    pub fn refunds(&self, counter: &Counter, now: Timestamp) -> Vec<WindowRefund> {
        let time = counter.time(now);
        let age = time.millis() - self.charged_at.millis();
        let refunds = self.amounts.iter().map(|&(window, amount)| {
            let in_window = if time < window.end() { counter.count(window) } else { 0 };
            let bucket = counter.buckets.get(&window.dimension());
            let bucket = bucket.filter(|_| age < window_millis(window.unit));
            WindowRefund {
                window,
                from_window: amount.min(in_window.try_into().unwrap_or(u64::MAX)),
                from_bucket: bucket.map_or(0, |bucket| bucket.total.min(amount.into())),
            }
        });
        refunds.filter(|refund| refund.from_window > 0 || refund.from_bucket > 0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::*;
    use super::*;
    use crate::domain::limits::fixtures::{HOUR, SECOND};
    use crate::domain::limits::limit::{Limit, Unit};

    /// The refunds from the window and the bucket, for a call that was charged 600 and is due
    /// `amount`.
    fn refunded(limit: Limit, amount: u64, millis: i64) -> Vec<(u64, i128)> {
        let amounts = vec![(Window::at(limit.kind, limit.unit, at(0)), amount)];
        let pending = PendingRefund { owner: level(&[]).owner, charged_at: at(0), amounts };
        let refunds = pending.refunds(&Counter::after(limit, 600, 0), at(millis));
        refunds.iter().map(|refund| (refund.from_window, refund.from_bucket)).collect()
    }

    #[test]
    fn a_window_is_refunded_until_it_expires_and_never_below_zero() {
        let limit = tokens(Unit::Day, 1000);
        assert_eq!(refunded(limit, 500, 12 * HOUR - 1), [(500, 0)]);
        assert_eq!(refunded(limit, 500, 12 * HOUR), []);
        assert_eq!(refunded(limit, 700, 0), [(600, 0)]);
        assert_eq!(refunded(limit, 0, 0), []);
    }

    #[test]
    fn a_bucket_is_refunded_in_full_for_one_window_length() {
        let limit = tokens(Unit::Minute, 600);
        assert_eq!(refunded(limit, 500, 55 * SECOND), [(500, 500)]);
        assert_eq!(refunded(limit, 700, 0), [(600, 600)]);

        let amounts = vec![(Window::at(limit.kind, limit.unit, at(-SECOND)), 500)];
        let pending = PendingRefund { owner: level(&[]).owner, charged_at: at(-SECOND), amounts };
        let counter = Counter::after(limit, 600, -SECOND);
        let past_the_edge = &pending.refunds(&counter, at(59 * SECOND - 1))[0];
        assert_eq!((past_the_edge.from_window, past_the_edge.from_bucket), (0, 500));
        assert!(pending.refunds(&counter, at(59 * SECOND)).is_empty());
    }

    #[test]
    fn rolling_back_a_charge_restores_the_capacity() {
        let limits = [tokens(Unit::Minute, 600), requests(Unit::Day, 5)];
        let (level, mut counter) = (level(&limits), Counter::default());
        let charge = Charge::unchecked(&counter, &level.limits, 400, at(0));
        counter.write(&charge);
        counter
            .write_refunds(&PendingRefund::rollback(level.owner, &charge).refunds(&counter, at(0)));
        assert_eq!(limits.map(|limit| counter.remaining(limit, 0)), [600, 5]);
    }
}
