//! Property tests: random traffic on one counter, checked against a list of all calls as the
//! oracle.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

use super::charge::Charge;
use super::counter::Counter;
use super::fixtures::SECOND;
use super::fixtures::*;
use super::level::Mode;
use super::limit::{Limit, Unit};
use super::reservation::{Reservation, ReservedLevel};
use super::settlement::Settlement;
use super::window::window_millis;
use crate::domain::id::{GroupId, Id};

/// A generated call. Times are in thousandths of a window, and tokens in thousandths of the
/// threshold.
#[derive(Clone, Debug)]
struct Request {
    pause: i64,
    lasts: i64,
    reserves: u64,
    uses: u64,
    /// Whether it read the counter before the call ahead of it had written.
    overlaps: bool,
}

/// An admitted call, or tokens that a report added.
struct AdmittedCall {
    at: i64,
    reserved: u64,
    used: u64,
    settles_at: i64,
    is_open: bool,
    is_report: bool,
}

impl AdmittedCall {
    fn counts(&self) -> u64 {
        if self.is_open { self.reserved } else { self.used.min(self.reserved) }
    }
}

struct Simulation {
    limit: Limit,
    length: i64,
    counter: Counter,
    /// The counter before the last call's write, unless a report has come since.
    earlier: Counter,
    calls: Vec<AdmittedCall>,
    keeps_within_limit: bool,
}

impl Simulation {
    fn new(limit: Limit, keeps_within_limit: bool) -> Self {
        let (counter, earlier, calls) = Default::default();
        let length = window_millis(limit.unit);
        Self { limit, length, counter, earlier, calls, keeps_within_limit }
    }

    fn share(&self, thousandths: u64) -> u64 {
        self.limit.threshold * thousandths / 1000
    }

    /// The capacity that an exact sliding window would have left.
    fn ideal_remaining(&self, now: i64) -> u64 {
        let recent = self.calls.iter().filter(|call| now - call.at < self.length);
        self.limit.threshold.saturating_sub(recent.map(|call| call.counts().max(1)).sum())
    }

    fn settle_until(&mut self, now: i64) {
        while let Some(due) = (0..self.calls.len())
            .filter(|&index| self.calls[index].is_open && self.calls[index].settles_at <= now)
            .min_by_key(|&index| self.calls[index].settles_at)
        {
            let AdmittedCall { at: made_at, reserved, mut used, settles_at, .. } = self.calls[due];
            if self.keeps_within_limit {
                used = used.min(reserved + self.ideal_remaining(settles_at));
            }
            (self.calls[due].used, self.calls[due].is_open) = (used, false);
            let reservation = Reservation {
                id: Id::random(),
                issued_at: at(made_at),
                tokens: reserved,
                billing: None,
                reserved_levels: vec![ReservedLevel(
                    level(&[]).owner,
                    at(made_at),
                    vec![self.limit.unit],
                )],
                group: GroupId::random_root(),
                mode: Mode::Independent,
            };
            match Settlement::plan(Some(&reservation), used) {
                Settlement::Refund(pending) => {
                    self.counter.write_refunds(&pending[0].refunds(&self.counter, at(settles_at)));
                }
                Settlement::Charge(more) => {
                    self.counter.add(self.limit, more, settles_at);
                    let (at, is_open, is_report) = (settles_at, false, true);
                    let (reserved, used) = (more, more);
                    self.calls.push(AdmittedCall {
                        at,
                        reserved,
                        used,
                        settles_at,
                        is_open,
                        is_report,
                    });
                }
            }
            self.earlier = self.counter.clone();
        }
    }

    /// Whether the call is admitted.
    fn call(&mut self, request: &Request, now: i64) -> bool {
        let (limits, reserved) = (level(&[self.limit]).limits, self.share(request.reserves));
        let mut read = std::mem::replace(&mut self.earlier, self.counter.clone());
        // For the fairness property, a call whose write is in flight has not happened yet.
        let is_later = self.calls.last().is_none_or(|ahead| ahead.at < now);
        if !request.overlaps || (is_later && self.keeps_within_limit) {
            read = self.counter.clone();
        }
        let Ok(charge) = Charge::checked(&read, &limits, reserved, at(now)) else {
            return false;
        };
        if !self.counter.write(&charge) && self.counter.spend(&[self.limit], reserved, now).is_err()
        {
            return false;
        }
        let (used, settles_at) =
            (self.share(request.uses), now + request.lasts * self.length / 1000);
        self.calls.push(AdmittedCall {
            at: now,
            reserved,
            used,
            settles_at,
            is_open: true,
            is_report: false,
        });
        true
    }

    fn assert_within_bounds(&self, now: i64) {
        let (threshold, length) = (self.limit.threshold as i64, self.length);
        let since = |start: i64| self.calls.iter().filter(move |call| call.at >= start);
        let in_window: u64 = since(now / length * length).map(AdmittedCall::counts).sum();
        assert!(in_window <= self.limit.threshold, "a clock window admitted {in_window}");

        for start in self.calls.iter().map(|call| call.at) {
            let admitted = since(start).filter(|call| !call.is_report);
            let admitted = admitted.map(AdmittedCall::counts).sum::<u64>() as i64;
            // Only capacity that earlier calls refunded meanwhile can exceed (1 + t) thresholds.
            let earlier =
                self.calls.iter().filter(|call| call.at < start && call.settles_at >= start);
            let timely = earlier.filter(|call| call.settles_at - call.at < length);
            let refunded = timely.map(|call| call.reserved - call.counts()).sum::<u64>() as i64;
            let beyond_the_rate = admitted * length - threshold * (now - start);
            assert!(beyond_the_rate <= (threshold + refunded.min(threshold)) * length);
        }
    }
}

fn traffic() -> impl Strategy<Value = (Limit, Vec<Request>)> {
    let limit = (select(&[Unit::Second, Unit::Minute][..]), select(&[7, 1000, 60_000][..]));
    let request = (
        select(&[0, 0, 1, 17, 17, 100, 333, 999, 1000][..]),
        select(&[0, 1, 83, 83, 333, 999, 1000, 1500, 20_000][..]),
        select(&[0, 3, 68, 68, 267, 500, 1000][..]),
        select(&[0, 3, 3, 50, 267, 1000, 1400][..]),
        any::<bool>(),
    );
    let request = request.prop_map(|(pause, lasts, reserves, uses, overlaps)| Request {
        pause,
        lasts,
        reserves,
        uses,
        overlaps,
    });
    let limit = limit.prop_map(|(unit, threshold)| tokens(unit, threshold));
    (limit, prop::collection::vec(request, 1..60))
}

proptest! {
    #![proptest_config(Config {
        cases: 1000,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn a_caller_within_a_sliding_window_is_never_rejected((limit, requests) in traffic()) {
        let (mut simulation, mut now) = (Simulation::new(limit, true), 0);
        for request in requests {
            now += request.pause * simulation.length / 1000;
            simulation.settle_until(now);
            if simulation.share(request.reserves).max(1) <= simulation.ideal_remaining(now) {
                prop_assert!(simulation.call(&request, now), "refused at {now}");
            }
        }
    }

    #[test]
    fn a_greedy_caller_stays_within_the_bounds((limit, requests) in traffic()) {
        let (mut simulation, mut now) = (Simulation::new(limit, false), 0);
        for request in requests {
            now += request.pause * simulation.length / 1000;
            simulation.settle_until(now);
            if simulation.call(&request, now) {
                simulation.assert_within_bounds(now);
            }
        }
    }
}

#[test]
fn steady_traffic_with_generous_maximums_is_never_refused() {
    // Each case: the threshold per minute, seconds between rounds, calls per round, and the call's
    // shape.
    let cases = [(60_000, 1, 1, (83, 68, 3)), (120_000, 20, 3, (333, 267, 4))];
    for (threshold, seconds, at_once, (lasts, reserves, uses)) in cases {
        let mut simulation = Simulation::new(tokens(Unit::Minute, threshold), false);
        let request = Request { pause: 0, lasts, reserves, uses, overlaps: false };
        for now in (0..300).step_by(seconds).map(|second| second * SECOND) {
            simulation.settle_until(now);
            assert!((0..at_once).all(|_| simulation.call(&request, now)), "refused at {now}");
        }
    }
}
