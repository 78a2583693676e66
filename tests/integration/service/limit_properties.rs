//! Property tests of limit enforcement, checked against a plain list of the charges so far.

use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::support::group_model::{GroupTree, any_models};
use crate::support::*;

/// An amount that one call charged to one counter.
#[derive(Clone)]
struct Charge {
    /// The group that it is counted against, the slug, and the limit.
    counter: (usize, Value, Value),
    time: i64,
    /// The amount before any refund.
    reserved: i64,
    /// The amount after any refund.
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

/// Whether `amount` more would exceed the threshold in the fixed window, or (1 + t) thresholds in
/// some span of t windows that ends now, which is the leaky bucket's bound.
fn exceeds_a_bound(
    history: &[Charge],
    call: &Charge,
    amount: i64,
    amount_of: fn(&Charge) -> i64,
) -> bool {
    let limit = &call.counter.2;
    let (length, threshold) = (length(limit), limit["threshold"].as_i64().unwrap());
    let earlier = || history.iter().filter(|charge| charge.counter == call.counter);
    let since = |start: i64| {
        amount + earlier().filter(|charge| charge.time >= start).map(amount_of).sum::<i64>()
    };
    let overflows_bucket =
        |start: i64| since(start) * length > threshold * (length + call.time - start);
    since(call.time / length * length) > threshold
        || (limit["unit"] != "DAY" && earlier().any(|charge| overflows_bucket(charge.time)))
}

#[test]
fn verdicts_match_the_reference_model() {
    let delay = select([0, 0, 0, 0, 1, 300, 999, 7 * SECOND, 45 * SECOND].to_vec());
    let call = (any::<Index>(), select(["a", "b"].to_vec()), 0..5_i64, delay, 0..10);
    let children = prop::collection::vec((any::<Index>(), any_models(6)), 3);
    let case = (any::<bool>(), any_models(12), children, prop::collection::vec(call, 50));
    check_property(20, case, async |app, (cascading, root, children, calls)| {
        let mut tree = GroupTree { cascading, groups: Vec::new() };
        tree.create(app, None, root).await;
        for (parent, models) in children {
            tree.create(app, Some(parent.index(tree.groups.len())), models).await;
        }
        let mut keys = Vec::new();
        for group in &tree.groups {
            keys.push(app.mint(&group.id).await);
        }

        let (mut history, mut open) =
            (Vec::<Charge>::new(), Vec::<(usize, usize, Value, i64, Value)>::new());
        let mut time = NOON + 12 * HOUR - 3 * MINUTE;
        for (call, (pick, slug, tokens, delay, action)) in calls.into_iter().enumerate() {
            time += delay;
            app.set_time(time);
            let charges = |group: usize, slug: &Value, tokens: i64, only_tokens: bool| {
                let mut charges = Vec::new();
                for (source, limit) in tree.effective_limits(group, slug) {
                    let amount = if limit["type"] == "TOKEN" { tokens } else { 1 };
                    if !only_tokens || limit["type"] == "TOKEN" {
                        let counter = (if cascading { source } else { group }, slug.clone(), limit);
                        charges.push(Charge {
                            counter,
                            time,
                            reserved: amount,
                            settled: amount,
                            call,
                        });
                    }
                }
                charges
            };
            let body = |group: usize, slug: &Value| json!({"key": keys[group], "model": slug, "tokens": tokens, "request_id": call.to_string()});
            if action < 3 && !open.is_empty() {
                let (earlier, group, slug, reserved, reservation) =
                    open.remove(pick.index(open.len()));
                let mut report = body(group, &slug);
                report["reservation"] = reservation;
                app.post("usage", report).await.ok();
                let own = |charge: &&mut Charge| {
                    charge.call == earlier && charge.counter.2["type"] == "TOKEN"
                };
                history
                    .iter_mut()
                    .filter(own)
                    .for_each(|charge| charge.settled = tokens.min(reserved));
                history.extend(charges(group, &slug, (tokens - reserved).max(0), true));
                continue;
            }
            let (group, slug) = (pick.index(keys.len()), json!(slug));
            if action == 3 {
                app.post("usage", body(group, &slug)).await.ok();
                history.extend(charges(group, &slug, tokens, true));
                continue;
            }

            let verdict = app.verify(body(group, &slug)).await.ok();
            let charges = charges(group, &slug, tokens, false);
            if !tree.groups[group].models.iter().any(|model| model["slug"] == slug) {
                assert_eq!(verdict["code"], "MODEL_NOT_ALLOWED");
            } else if verdict["valid"] == true {
                let is_over = |new: &Charge| {
                    exceeds_a_bound(&history, new, new.reserved.max(1), |charge| charge.settled)
                };
                assert!(!charges.iter().any(is_over), "call {call}");
                history.extend(charges);
                open.extend(
                    (tokens > 0)
                        .then(|| (call, group, slug, tokens, verdict["reservation"].clone())),
                );
            } else {
                let source = text(&verdict["limit"]["source_group"]);
                let is_exceeded = |new: &Charge| {
                    with_source_group(&new.counter.2, &source) == verdict["limit"]
                        && exceeds_a_bound(&history, new, new.reserved.max(1), |charge| {
                            charge.reserved
                        })
                };
                assert!(charges.iter().any(is_exceeded), "call {call}: {verdict}");
                assert_eq!(verdict["code"] == "USAGE_EXCEEDED", verdict["limit"]["unit"] == "DAY");
            }
        }
    });
}

#[test]
fn a_client_that_throttles_itself_to_the_limit_is_never_rejected() {
    // Delays are in thousandths of a window.
    let call = (select([0, 0, 0, 1, 100, 333, 500, 999, 1000].to_vec()), 0..6_i64);
    let case = (select(["SECOND", "MINUTE"].to_vec()), 1..12_i64, prop::collection::vec(call, 60));
    check_property(12, case, async |app, (unit, threshold, calls)| {
        let limit = limit("TOKEN", unit, threshold as u64);
        let (length, key) = (length(&limit), app.mint(&app.create_group(&[limit]).await).await);
        let (mut time, mut sent) = (NOON, Vec::<(i64, i64)>::new());
        for (delay, tokens) in calls {
            time += delay * length / 1000;
            let recent: i64 = sent
                .iter()
                .filter(|(sent_at, _)| time - sent_at < length)
                .map(|(_, tokens)| tokens)
                .sum();
            if recent + tokens.max(1) <= threshold {
                sent.push((time, tokens.max(1)));
                app.set_time(time);
                assert_eq!(app.verify_call(&key, tokens as u64).await["code"], "VALID", "{sent:?}");
            }
        }
    });
}

#[test]
fn reserving_then_settling_counts_the_actual_total_at_every_level() {
    let calls = prop::collection::vec((1..500_u64, 0..500_u64, any::<Index>(), 1..3), 12);
    check_property(6, calls, async |app, calls| {
        let limits = [limit("TOKEN", "DAY", 100_000), limit("TOKEN", "MINUTE", 100_000)];
        let root = app.create_cascading_group(&limits).await;
        let child = app.create_child(&root, &limits).await;
        let (key, mut open) = (app.mint(&child).await, Vec::new());
        for (reserved, total, position, repeats) in &calls {
            open.insert(
                position.index(open.len() + 1),
                (app.verify_call(&key, *reserved).await, *total, *repeats),
            );
        }
        for (verdict, total, repeats) in open {
            for _ in 0..repeats {
                app.settle(&key, &verdict, total).await.ok();
            }
        }
        let total: u64 = calls.iter().map(|call| call.1).sum();
        assert_eq!([app.current_usage(&root).await, app.current_usage(&child).await], [total; 2]);
        let verdict = app.verify_call(&key, 0).await;
        assert!(
            verdict["allowances"]
                .as_array()
                .unwrap()
                .iter()
                .all(|allowance| allowance["remaining"] == 100_000 - total),
            "{verdict}"
        );
    });
}
