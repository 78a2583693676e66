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
    let world = World::new().await;
    let limits = [("REQUEST", "MINUTE"), ("TOKEN", "MINUTE"), ("TOKEN", "DAY"), ("TOKEN", "MONTH")];
    let group = world.group(&limits.map(|(kind, unit)| limit(kind, unit, 10_000_000))).await;
    let key = world.mint(&group).await;
    let instances: Vec<World> =
        (0..12).map(|clock_offset| world.instance(Options { clock_offset, ..USUAL })).collect();
    for instance in &instances {
        instance.spend(&key, 4096).await;
    }
    let mut sizes = Vec::new();
    for (round, writers) in (1..).zip([1, 4, 12, 12, 12, 1]) {
        world.set_time(NOON + round * 40 * SECOND);
        let calls = instances[..writers].iter().map(|instance| instance.spend(&key, 4096));
        world.tap.in_waves(&[writers, writers], futures_util::future::join_all(calls)).await;
        sizes.push(stored_size(&world.tap.items_of("counter").await[0]));
    }
    println!("{sizes:?}");
    let kilobytes: Vec<usize> = sizes.iter().map(|bytes| bytes.div_ceil(1024)).collect();
    assert_eq!(kilobytes, [1, 1, 2, 2, 2, 1], "{sizes:?}");
}
