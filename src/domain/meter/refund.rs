//! Gives back what a call was charged and did not use.

use super::charge::Charge;
use super::counter::Counter;
use super::window::Window;
use crate::domain::id::GroupId;
use crate::domain::timestamp::Timestamp;

/// What one counter owes a call.
#[derive(Debug, PartialEq, Eq)]
pub struct Owed {
    pub group: GroupId,
    pub charged_at: Timestamp,
    pub amounts: Vec<(Window, u64)>,
}

/// What to take back from one window, and from its bucket.
pub struct Refund {
    pub window: Window,
    pub from_window: u64,
    pub from_bucket: i128,
}

impl Owed {
    /// For a call that was charged here, and then refused at another level.
    pub fn whole(group: GroupId, charge: &Charge) -> Self {
        let amounts = charge.parts.iter().map(|part| (part.window, part.amount)).collect();
        Self { group, charged_at: charge.time, amounts }
    }

    /// As much of it as can still go back: a window gets tokens back only while it lasts, and no
    /// count falls below zero.
    pub fn refunds(&self, counter: &Counter, now: Timestamp) -> Vec<Refund> {
        let time = counter.time(now);
        let lasting = self.amounts.iter().filter(|(window, _)| time < window.end());
        let refunds = lasting.map(|&(window, amount)| {
            let from_window = amount.min(counter.count(window).try_into().unwrap_or(u64::MAX));
            let from_bucket = counter.buckets.get(&window.measure()).map_or(0, |bucket| {
                bucket.undrained(window.unit, from_window, self.charged_at, time)
            });
            Refund { window, from_window, from_bucket }
        });
        refunds.filter(|refund| refund.from_window > 0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::*;
    use super::*;
    use crate::domain::group::{Limit, Unit};

    /// From the window and from the bucket, for a call that took 600 and owes `amount`.
    fn refunded(limit: Limit, amount: u64, millis: i64) -> Vec<(u64, i128)> {
        let amounts = vec![(Window::at(limit.kind, limit.unit, at(0)), amount)];
        let owed = Owed { group: GroupId::random_root(), charged_at: at(0), amounts };
        let refunds = owed.refunds(&Counter::after(limit, 600, 0), at(millis));
        refunds.iter().map(|refund| (refund.from_window, refund.from_bucket)).collect()
    }

    #[test]
    fn a_window_gets_tokens_back_while_it_lasts_and_never_more_than_it_holds() {
        let limit = tokens(Unit::Day, 1000);
        assert_eq!(refunded(limit, 500, 12 * HOUR - 1), [(500, 0)]);
        assert_eq!(refunded(limit, 500, 12 * HOUR), []);
        assert_eq!(refunded(limit, 700, 0), [(600, 0)]);
        assert_eq!(refunded(limit, 0, 0), []);
    }

    #[test]
    fn a_bucket_gets_back_what_has_not_drained() {
        let limit = tokens(Unit::Minute, 600);
        assert_eq!(refunded(limit, 500, 20 * SECOND), [(500, 300)]);
        assert_eq!(refunded(limit, 500, 55 * SECOND), [(500, 0)]);
    }

    #[test]
    fn a_late_clock_gives_nothing_back_to_a_window_that_the_counter_has_left() {
        let (limit, mut counter) = (tokens(Unit::Day, 1000), Counter::default());
        let charge = Charge::regardless(&counter, &level(&[limit]).limits, 400, at(0));
        counter.write(&charge);
        counter.clock = at(12 * HOUR);
        assert!(Owed::whole(GroupId::random_root(), &charge).refunds(&counter, at(0)).is_empty());
    }

    #[test]
    fn a_buckets_total_never_falls_below_zero() {
        let (limit, mut counter) = (tokens(Unit::Minute, 1000), Counter::default());
        let charge = Charge::regardless(&counter, &level(&[limit]).limits, 400, at(0));
        counter.write(&charge);
        counter.buckets.entry(limit.measure()).or_default().total = 7;
        let refunds = Owed::whole(GroupId::random_root(), &charge).refunds(&counter, at(0));
        assert_eq!(refunds[0].from_bucket, 7);
    }

    #[test]
    fn undoing_a_charge_leaves_the_room_that_there_was() {
        let limits = [tokens(Unit::Minute, 600), requests(Unit::Day, 5)];
        let (level, mut counter) = (level(&limits), Counter::default());
        let charge = Charge::regardless(&counter, &level.limits, 400, at(0));
        counter.write(&charge);
        counter.write_refunds(&Owed::whole(level.group, &charge).refunds(&counter, at(0)));
        assert_eq!(limits.map(|limit| counter.room(limit, 0)), [600, 5]);
    }
}
