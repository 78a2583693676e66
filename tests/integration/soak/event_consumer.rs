//! A simulated billing system that polls events during the run, with `complete_until` as its
//! checkpoint.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::worker::assert_plausible_status;
use crate::support::*;

/// Less than the clock skew, so that a slow instance receives a checkpoint that is ahead of its own
/// `complete_until`.
const MILLIS_BETWEEN_LISTINGS: i64 = 500;
const PAGE_SIZES: [usize; 3] = [1, 5, 100];

pub struct EventConsumer {
    instances: Vec<TestApp>,
    rng: StdRng,
    /// The query that starts the next listing.
    since: String,
    pub events: Vec<Value>,
}

impl EventConsumer {
    pub fn new(instances: Vec<TestApp>, rng: StdRng) -> Self {
        Self { instances, rng, since: SINCE_JANUARY.to_owned(), events: Vec::new() }
    }

    pub async fn follow(mut self, is_finished: Arc<AtomicBool>) -> Self {
        let mut due = 0;
        while !is_finished.load(Ordering::SeqCst) {
            let now = self.instances[0].time();
            if now >= due {
                due = now + MILLIS_BETWEEN_LISTINGS;
                self.catch_up().await;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        self
    }

    /// Reads all new events. Each page may come from a different instance, and is retried after a
    /// 503.
    pub async fn catch_up(&mut self) {
        let limit = PAGE_SIZES.choose(&mut self.rng).unwrap();
        let mut query = format!("{}&limit={limit}", self.since);
        loop {
            let instance = self.instances.choose(&mut self.rng).unwrap();
            let mut response = instance.get(&format!("events?{query}")).await;
            assert_plausible_status(&response, false);
            if response.status == 503 {
                continue;
            }
            let page = &mut response.body;
            self.events.append(page["items"].as_array_mut().unwrap());
            if page["pagination"]["has_more"] == false {
                self.since = format!("start_time={}", text(&page["complete_until"]));
                return;
            }
            query = format!("cursor={}", text(&page["pagination"]["cursor"]));
        }
    }

    /// Asserts that it received exactly `all_events`, a single listing made after the run.
    pub fn check(&self, all_events: &[Value]) {
        let mut ids = HashSet::new();
        for event in &self.events {
            assert!(
                ids.insert(text(&event["idempotencyKey"])),
                "the consumer received a duplicate: {event}"
            );
        }
        for event in all_events {
            assert!(ids.contains(&text(&event["idempotencyKey"])), "the consumer missed {event}");
        }
        assert!(self.events == all_events, "the consumer's events differ in content or order");
    }
}
