//! Tests that limits stay exact under concurrent calls from several instances.

use super::mint_key_with_limits;
use crate::support::*;

/// Sends `calls` concurrent calls, spread over `keys`, and counts those admitted for each key.
async fn count_admitted_concurrently(world: &World, keys: &[String], calls: usize) -> Vec<usize> {
    // Each call uses four sockets: both ends of both hops to the table.
    assert!(rlimit::increase_nofile_limit(10_000).unwrap() > 5_000, "raise `ulimit -n`");
    let verdicts = at_once(world, calls, |instance, index| {
        let key = keys[index / 4 % keys.len()].clone();
        async move { (instance.spend(&key, 0).await["valid"] == true).then_some(key) }
    });
    let admitted: Vec<String> = verdicts.await.into_iter().flatten().collect();
    keys.iter().map(|key| admitted.iter().filter(|other| *other == key).count()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn exactly_100_of_1000_concurrent_calls_are_admitted() {
    let world = World::new().await;
    let group =
        world.group(&[limit("REQUEST", "MINUTE", 100), limit("REQUEST", "DAY", 5000)]).await;
    let keys = [world.mint(&group).await, world.mint(&group).await];
    assert_eq!(count_admitted_concurrently(&world, &keys, 1000).await.iter().sum::<usize>(), 100);
    assert_eq!(world.used(&group).await, 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cascading_pool_admits_exactly_its_limit_and_refunds_rejected_calls() {
    let world = World::new().await;
    let daily = |threshold| [limit("REQUEST", "DAY", threshold)];
    let parent = world.cascading(&daily(100)).await;
    let children = [world.child(&parent, &daily(70)).await, world.child(&parent, &daily(70)).await];
    let keys = [world.mint(&children[0]).await, world.mint(&children[1]).await];
    let admitted = count_admitted_concurrently(&world, &keys, 1000).await;
    assert_eq!((admitted.iter().sum::<usize>(), world.used(&parent).await), (100, 100));
    for (child, admitted) in children.iter().zip(admitted) {
        assert!(admitted <= 70);
        assert_eq!(world.used(child).await, admitted as u64);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_childs_rejected_calls_do_not_charge_its_sibling_or_ancestors() {
    let world = World::new().await;
    let limits =
        |threshold| [limit("REQUEST", "DAY", threshold), limit("REQUEST", "MINUTE", threshold)];
    let root = world.cascading(&limits(1_000_000)).await;
    let parent = world.child(&root, &limits(20)).await;
    let noisy = [world.mint(&world.child(&parent, &limits(10)).await).await];
    let quiet = world.mint(&world.child(&parent, &[]).await).await;
    let (flooded, served) =
        tokio::join!(count_admitted_concurrently(&world, &noisy, 200), world.admitted(&quiet, 10));
    assert_eq!((flooded[0], served, world.used(&root).await), (10, 10, 20));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_saturated_rate_limit_wastes_few_writes() {
    let world = World::new().await;
    let key = mint_key_with_limits(&world, &[limit("REQUEST", "SECOND", 20)]).await;
    let instances: Vec<World> = (0..16).map(|_| world.instance(USUAL)).collect();
    // Delay writes so that each round's reads precede them, as with 25 ms of latency to DynamoDB.
    world
        .tap
        .inject(|op| op.is_write().then_some(Fault::Stall(std::time::Duration::from_millis(80))));
    world.tap.take();
    let mut admitted = 0;
    for round in 0..60 {
        world.set_time(NOON + 900 + round * 50);
        let verdicts = futures_util::future::join_all(
            instances.iter().map(|instance| instance.admitted(&key, 1)),
        );
        admitted += verdicts.await.iter().sum::<usize>();
    }
    let writes = world.tap.take().iter().filter(|op| op.is_write()).count();
    assert!(admitted >= 70 && writes <= 2 * admitted, "{writes} writes admitted {admitted}");
}

#[tokio::test]
async fn calls_within_the_limit_do_not_conflict_when_writes_are_reordered() {
    let world = World::new().await;
    let key = mint_key_with_limits(&world, &[limit("REQUEST", "SECOND", 1000)]).await;
    world.spend(&key, 0).await;
    world.set_time(NOON + 100);
    world.tap.take();
    let gate = world.tap.hold(Op::is_write);
    let (slow, ()) = tokio::join!(world.spend(&key, 0), async {
        gate.arrival().await;
        world.set_time(NOON + 900);
        assert_eq!(world.admitted(&key, 3).await, 3);
        gate.release().await;
    });
    assert_eq!(slow["allowances"][0]["remaining"], 995);
    assert_eq!(world.tap.take().iter().filter(|op| op.is_write()).count(), 4);
}
