//! Tests of registering a key.

use sha2::{Digest, Sha256};

use crate::support::*;

#[tokio::test]
async fn stores_only_a_hash_in_two_round_trips_at_any_depth() {
    let world = World::new().await;
    let root = world.group(&[]).await;
    let child = world.child(&root, &[]).await;
    for (number, group) in [root, child].iter().enumerate() {
        world.tap.take();
        assert_eq!(world.register(group, &key(number)).await.ok(), json!({"ok": true}));
        assert_eq!(world.tap.take_names(), ["BatchGetItem", "PutItem"]);
        assert_eq!(world.verdict(&key(number)).await, "VALID");
    }
    let stored = world.tap.items_of("key").await;
    assert_eq!(stored[0]["hash"]["S"], format!("sha256:{}", hex::encode(Sha256::digest(key(0)))));
    assert!(!json!(stored).to_string().contains(&key(0)[16..]));
}

#[tokio::test]
async fn checks_run_in_order_and_a_failure_writes_nothing() {
    let world = World::new().await;
    let keyless = world.neighbour_with(None).await;
    let (group, foreign) = (world.group(&[]).await, keyless.group(&[]).await);
    let deleted = world.group(&[]).await;
    world.delete(&format!("groups/{deleted}")).await.ok();
    world.register(&group, &key(1)).await.ok();
    let send = async |request| world.send_harmless(request).await;

    // The first request fails every check, and each later one fixes one more problem.
    let invalid = world.registration("nowhere", "not json").without("x-baseten-signature");
    send(invalid.clone().without("authorization")).await.error(401, "UNAUTHENTICATED");
    send(invalid.clone().by(&keyless.view)).await.error(403, "SCOPE_TOO_NARROW");
    let error =
        send(invalid.clone().by(&keyless.management)).await.error(400, "PUBLIC_KEY_MISSING");
    assert_eq!(error["message"], "Must configure a public key before registering API keys");
    let error = send(invalid).await.error(400, "INVALID_SIGNATURE");
    assert_eq!(error["message"], "Signature verification failed");
    for missing in ["nowhere", "aaaaaaaaaaaa", &deleted] {
        send(world.registration(missing, "not json")).await.error(404, "GROUP_NOT_FOUND");
    }
    send(world.registration(&foreign, "not json")).await.error(403, "FOREIGN_GROUP");
    send(world.registration(&group, "not json")).await.invalid("not valid JSON");

    let with = async |body: Value| send(world.registration(&group, body.to_string())).await;
    with(json!({"key": 7})).await.invalid("key must be a string");
    with(json!({"name": "n"})).await.invalid("key is required");
    with(json!({"key": "short", "name": "é".repeat(1025)}))
        .await
        .invalid("at most 1024 characters");
    with(json!({"key": prefix(&key(1))})).await.error(400, "INVALID_KEY");
    with(json!({"key": key(2), "name": format!("is {}", key(2))})).await.error(400, "INVALID_KEY");
    with(json!({"key": key(1)})).await.error(400, "PREFIX_TAKEN");
    let longest_name = json!({"key": key(2), "name": "é".repeat(1024)});
    world.send(world.registration(&group, longest_name.to_string())).await.ok();
}

#[tokio::test]
async fn length_and_entropy_are_counted_in_characters() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    let consecutive_chars = |first: char, length: usize| (first..).take(length).collect::<String>();
    let counts = |counts: &[usize]| {
        counts
            .iter()
            .zip('α'..)
            .map(|(&count, letter)| letter.to_string().repeat(count))
            .collect::<String>()
    };
    let cases = [
        (consecutive_chars('A', 31), Some("length")),
        (consecutive_chars('B', 32), None),
        (consecutive_chars('Ā', 128), None),
        (consecutive_chars('Ă', 129), Some("length")),
        (consecutive_chars('😀', 31), Some("length")),
        (consecutive_chars('😁', 128), None),
        (String::new(), Some("length")),
        ("abcdefgh".repeat(4), None),
        ("ijklmnop".repeat(4).replacen('p', "i", 1), Some("entropy")),
        ("qrstuvwx".repeat(16).replacen('x', "q", 1), Some("entropy")),
        // It has enough entropy per byte, but not per character.
        ("日本語の鍵です".repeat(5), Some("entropy")),
        // Exactly 3 bits, though the floating-point sum is 2.9999999999999996.
        (counts(&[18, 6, 6, 4, 4, 2, 1, 1, 1, 1, 1, 1, 1, 1]), None),
    ];
    for (key, broken_rule) in cases {
        let reply = world.register(&group, &key).await;
        match broken_rule {
            Some(rule) => assert!(text(&reply.error(400, "INVALID_KEY")["message"]).contains(rule)),
            None => assert_eq!(
                (reply.status, world.verdict(&key).await),
                (200, "VALID".into()),
                "{key}"
            ),
        }
    }
}

#[tokio::test]
async fn a_key_is_never_trimmed_or_normalised() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    let key = format!(" {}e\u{301}\n", key(1));
    world.register(&group, &key).await.ok();
    assert_eq!(world.verdict(&key).await, "VALID");
    for other in [key.trim(), key.trim_end(), &key.replace("e\u{301}", "é")] {
        assert_eq!(world.verdict(other).await, "NOT_FOUND");
    }
}

#[tokio::test]
async fn a_prefix_is_unique_in_its_workspace_even_after_revocation() {
    let world = World::new().await;
    let (first, second) = (world.group(&[]).await, world.group(&[]).await);
    world.register(&first, &key(1)).await.ok();
    world.register(&second, &format!("{}x", key(1))).await.error(400, "PREFIX_TAKEN");
    world.register(&second, &key(1).replace("sk", "SK")).await.ok();

    let other = world.neighbour().await;
    other.register(&other.group(&[]).await, &key(1)).await.ok();

    world.revoke(&key(1)).await.ok();
    world.register(&first, &key(1)).await.error(400, "PREFIX_TAKEN");
    assert_eq!(world.verdict(&key(1)).await, "REVOKED");
    assert_eq!(other.verdict(&key(1)).await, "VALID");

    let minted = world.mint(&first).await;
    world.register(&first, &format!("{minted}x")).await.error(400, "PREFIX_TAKEN");
}

#[tokio::test(flavor = "multi_thread")]
async fn exactly_one_of_64_concurrent_registrations_of_a_prefix_succeeds() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    let competing_key = |index| format!("{}{index}", key(1));
    let replies = at_once(&world, 64, |instance, index| {
        let (group, key) = (group.clone(), competing_key(index));
        async move { instance.register(&group, &key).await }
    });
    let mut winners = 0;
    for (index, reply) in replies.await.into_iter().enumerate() {
        let won = reply.status == 200;
        assert_eq!(
            world.verdict(&competing_key(index)).await,
            if won { "VALID" } else { "NOT_FOUND" }
        );
        assert!(won || reply.body["code"] == "PREFIX_TAKEN");
        winners += usize::from(won);
    }
    assert_eq!(winners, 1);
}

#[tokio::test]
async fn a_lost_put_response_succeeds_but_a_second_registration_fails() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    world.tap.once(Fault::LoseReply, Op::is_write);
    world.tap.take();
    world.register(&group, &key(1)).await.ok();
    assert_eq!(world.tap.take_names(), ["BatchGetItem", "PutItem", "PutItem"]);
    world.register(&group, &key(1)).await.error(400, "PREFIX_TAKEN");
    assert_eq!(world.verdict(&key(1)).await, "VALID");
}
