//! Random calls against a plain list of the calls so far.

use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::support::group_model::{Forest, any_models};
use crate::support::*;

#[derive(Clone)]
struct Spent {
    /// The group that it is counted at, the slug, and the limit.
    counter: (usize, Value, Value),
    time: i64,
    /// Before and after any giving back.
    reserved: i64,
    settled: i64,
    call: usize,
}

fn length(limit: &Value) -> i64 {
    match text(&limit["unit"]).as_str() {
        "SECOND" => SECOND,
        "MINUTE" => MINUTE,
        _ => 24 * HOUR,
    }
}

/// Whether `amount` more would pass the threshold in the clock window, or (1 + t) thresholds in
/// some span of t windows that ends now.
fn passes_a_bound(history: &[Spent], call: &Spent, amount: i64, of: fn(&Spent) -> i64) -> bool {
    let limit = &call.counter.2;
    let (length, threshold) = (length(limit), limit["threshold"].as_i64().unwrap());
    let earlier = || history.iter().filter(|spent| spent.counter == call.counter);
    let since =
        |start: i64| amount + earlier().filter(|spent| spent.time >= start).map(of).sum::<i64>();
    let overfills = |start: i64| since(start) * length > threshold * (length + call.time - start);
    since(call.time / length * length) > threshold
        || (limit["unit"] != "DAY" && earlier().any(|spent| overfills(spent.time)))
}

#[test]
fn a_call_is_refused_only_at_a_bound_and_admitted_only_within_all() {
    let pause = select([0, 0, 0, 0, 1, 300, 999, 7 * SECOND, 45 * SECOND].to_vec());
    let call = (any::<Index>(), select(["a", "b"].to_vec()), 0..5_i64, pause, 0..10);
    let children = prop::collection::vec((any::<Index>(), any_models(6)), 3);
    let case = (any::<bool>(), any_models(12), children, prop::collection::vec(call, 50));
    property(20, case, async |world, (cascading, root, children, calls)| {
        let mut forest = Forest { cascading, groups: Vec::new() };
        forest.create(world, None, root).await;
        for (parent, models) in children {
            forest.create(world, Some(parent.index(forest.groups.len())), models).await;
        }
        let mut keys = Vec::new();
        for group in &forest.groups {
            keys.push(world.mint(&group.id).await);
        }

        let (mut history, mut open) =
            (Vec::<Spent>::new(), Vec::<(usize, usize, Value, i64, Value)>::new());
        let mut time = NOON + 12 * HOUR - 3 * MINUTE;
        for (call, (pick, slug, tokens, pause, action)) in calls.into_iter().enumerate() {
            time += pause;
            world.set_time(time);
            let spends = |at: usize, slug: &Value, tokens: i64, only_tokens: bool| {
                let mut spends = Vec::new();
                for (source, limit) in forest.in_force(at, slug) {
                    let amount = if limit["type"] == "TOKEN" { tokens } else { 1 };
                    if !only_tokens || limit["type"] == "TOKEN" {
                        let counter = (if cascading { source } else { at }, slug.clone(), limit);
                        spends.push(Spent {
                            counter,
                            time,
                            reserved: amount,
                            settled: amount,
                            call,
                        });
                    }
                }
                spends
            };
            let body = |at: usize, slug: &Value| json!({"key": keys[at], "model": slug, "tokens": tokens, "request_id": call.to_string()});
            if action < 3 && !open.is_empty() {
                let (earlier, at, slug, reserved, reservation) =
                    open.remove(pick.index(open.len()));
                let mut report = body(at, &slug);
                report["reservation"] = reservation;
                world.post("usage", report).await.ok();
                let own = |spent: &&mut Spent| {
                    spent.call == earlier && spent.counter.2["type"] == "TOKEN"
                };
                history
                    .iter_mut()
                    .filter(own)
                    .for_each(|spent| spent.settled = tokens.min(reserved));
                history.extend(spends(at, &slug, (tokens - reserved).max(0), true));
                continue;
            }
            let (at, slug) = (pick.index(keys.len()), json!(slug));
            if action == 3 {
                world.post("usage", body(at, &slug)).await.ok();
                history.extend(spends(at, &slug, tokens, true));
                continue;
            }

            let verdict = world.verify(body(at, &slug)).await.ok();
            let spends = spends(at, &slug, tokens, false);
            if !forest.groups[at].models.iter().any(|model| model["slug"] == slug) {
                assert_eq!(verdict["code"], "MODEL_NOT_ALLOWED");
            } else if verdict["valid"] == true {
                let is_over = |spend: &Spent| {
                    passes_a_bound(&history, spend, spend.reserved.max(1), |spent| spent.settled)
                };
                assert!(!spends.iter().any(is_over), "call {call}");
                history.extend(spends);
                open.extend(
                    (tokens > 0).then(|| (call, at, slug, tokens, verdict["reservation"].clone())),
                );
            } else {
                let source = text(&verdict["limit"]["source_group"]);
                let is_hit = |spend: &Spent| {
                    sourced(&spend.counter.2, &source) == verdict["limit"]
                        && passes_a_bound(&history, spend, spend.reserved.max(1), |spent| {
                            spent.reserved
                        })
                };
                assert!(spends.iter().any(is_hit), "call {call}: {verdict}");
                assert_eq!(verdict["code"] == "USAGE_EXCEEDED", verdict["limit"]["unit"] == "DAY");
            }
        }
    });
}

#[test]
fn a_caller_who_holds_back_what_would_pass_the_limit_is_never_refused() {
    // Pauses are in thousandths of a window.
    let call = (select([0, 0, 0, 1, 100, 333, 500, 999, 1000].to_vec()), 0..6_i64);
    let case = (select(["SECOND", "MINUTE"].to_vec()), 1..12_i64, prop::collection::vec(call, 60));
    property(12, case, async |world, (unit, threshold, calls)| {
        let limit = limit("TOKEN", unit, threshold as u64);
        let (length, key) = (length(&limit), world.mint(&world.group(&[limit]).await).await);
        let (mut time, mut made) = (NOON, Vec::<(i64, i64)>::new());
        for (pause, tokens) in calls {
            time += pause * length / 1000;
            let recent: i64 =
                made.iter().filter(|(at, _)| time - at < length).map(|(_, tokens)| tokens).sum();
            if recent + tokens.max(1) <= threshold {
                made.push((time, tokens.max(1)));
                world.set_time(time);
                assert_eq!(world.spend(&key, tokens as u64).await["code"], "VALID", "{made:?}");
            }
        }
    });
}

#[test]
fn reserving_and_then_settling_ends_at_the_true_total_at_every_level() {
    let calls = prop::collection::vec((1..500_u64, 0..500_u64, any::<Index>(), 1..3), 12);
    property(6, calls, async |world, calls| {
        let limits = [limit("TOKEN", "DAY", 100_000), limit("TOKEN", "MINUTE", 100_000)];
        let root = world.cascading(&limits).await;
        let child = world.child(&root, &limits).await;
        let (key, mut open) = (world.mint(&child).await, Vec::new());
        for (reserved, total, place, repeats) in &calls {
            open.insert(
                place.index(open.len() + 1),
                (world.spend(&key, *reserved).await, *total, *repeats),
            );
        }
        for (verdict, total, repeats) in open {
            for _ in 0..repeats {
                world.settle(&key, &verdict, total).await.ok();
            }
        }
        let total: u64 = calls.iter().map(|call| call.1).sum();
        assert_eq!([world.used(&root).await, world.used(&child).await], [total; 2]);
        let left = world.spend(&key, 0).await;
        assert!(
            left["allowances"]
                .as_array()
                .unwrap()
                .iter()
                .all(|one| one["remaining"] == 100_000 - total),
            "{left}"
        );
    });
}
