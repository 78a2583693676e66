//! Checks the size of a counter item, which determines the cost of each write.

use crate::support::*;

/// An item's size in bytes, by DynamoDB's rules: names and strings count their length, and a number
/// counts one byte per two digits plus one.
fn stored_size(item: &Value) -> usize {
    let size = |value: &Value| match value["N"].as_str() {
        Some(digits) => digits.len().div_ceil(2) + 1,
        None => text(&value["S"]).len(),
    };
    item.as_object().unwrap().iter().map(|(name, value)| name.len() + size(value)).sum()
}

/// Every call that overlaps others adds an entry to each leaky bucket. `docs/reference/capacity.md`
/// quotes these figures.
#[tokio::test(flavor = "multi_thread")]
async fn a_counter_item_grows_with_concurrency_and_shrinks_again() {
    let app = TestApp::new().await;
    let limits = [("REQUEST", "MINUTE"), ("TOKEN", "MINUTE"), ("TOKEN", "DAY"), ("TOKEN", "MONTH")];
    let group = app.create_group(&limits.map(|(kind, unit)| limit(kind, unit, 10_000_000))).await;
    let key = app.mint(&group).await;
    let instances: Vec<TestApp> = (0..12)
        .map(|clock_offset| app.new_instance(InstanceOptions { clock_offset, ..DEFAULT_OPTIONS }))
        .collect();
    for instance in &instances {
        instance.verify_call(&key, 4096).await;
    }
    let mut sizes = Vec::new();
    for (round, writers) in (1..).zip([1, 4, 12, 12, 12, 1]) {
        app.set_time(NOON + round * 40 * SECOND);
        let calls = instances[..writers].iter().map(|instance| instance.verify_call(&key, 4096));
        app.dynamo
            .assert_round_trips(&[writers, writers], futures_util::future::join_all(calls))
            .await;
        sizes.push(stored_size(&app.dynamo.items_of_kind("counter").await[0]));
    }
    println!("{sizes:?}");
    let kilobytes: Vec<usize> = sizes.iter().map(|bytes| bytes.div_ceil(1024)).collect();
    assert_eq!(kilobytes, [1, 1, 2, 2, 2, 1], "{sizes:?}");
}
