//! Tests of registering a key.

use sha2::{Digest, Sha256};

use crate::support::*;

#[tokio::test]
async fn stores_only_a_hash_in_two_round_trips_at_any_depth() {
    let app = TestApp::new().await;
    let root = app.create_group(&[]).await;
    let child = app.create_child(&root, &[]).await;
    for (number, group) in [root, child].iter().enumerate() {
        app.dynamo.take_ops();
        assert_eq!(app.register(group, &key(number)).await.ok(), json!({"ok": true}));
        assert_eq!(app.dynamo.take_op_names(), ["BatchGetItem", "PutItem"]);
        assert_eq!(app.verdict_code(&key(number)).await, "VALID");
    }
    let stored = app.dynamo.items_of_kind("key").await;
    assert_eq!(stored[0]["hash"]["S"], format!("sha256:{}", hex::encode(Sha256::digest(key(0)))));
    assert!(!json!(stored).to_string().contains(&key(0)[16..]));
}

#[tokio::test]
async fn checks_run_in_order_and_a_failure_writes_nothing() {
    let app = TestApp::new().await;
    let keyless = app.other_workspace_with_key(None).await;
    let (group, foreign) = (app.create_group(&[]).await, keyless.create_group(&[]).await);
    let deleted = app.create_group(&[]).await;
    app.delete(&format!("groups/{deleted}")).await.ok();
    app.register(&group, &key(1)).await.ok();
    let send = async |request| app.send_expecting_no_change(request).await;

    // The first request fails every check, and each later one fixes one more problem.
    let invalid = app.registration("nowhere", "not json").without_header("x-baseten-signature");
    send(invalid.clone().without_header("authorization")).await.error(401, "UNAUTHENTICATED");
    send(invalid.clone().with_credential(&keyless.view)).await.error(403, "SCOPE_TOO_NARROW");
    let error = send(invalid.clone().with_credential(&keyless.management))
        .await
        .error(400, "PUBLIC_KEY_MISSING");
    assert_eq!(error["message"], "Must configure a public key before registering API keys");
    let error = send(invalid).await.error(400, "INVALID_SIGNATURE");
    assert_eq!(error["message"], "Signature verification failed");
    for missing in ["nowhere", "aaaaaaaaaaaa", &deleted] {
        send(app.registration(missing, "not json")).await.error(404, "GROUP_NOT_FOUND");
    }
    send(app.registration(&foreign, "not json")).await.error(403, "FOREIGN_GROUP");
    send(app.registration(&group, "not json")).await.invalid("not valid JSON");

    let with = async |body: Value| send(app.registration(&group, body.to_string())).await;
    with(json!({"key": 7})).await.invalid("key must be a string");
    with(json!({"name": "n"})).await.invalid("key is required");
    with(json!({"key": "short", "name": "é".repeat(1025)}))
        .await
        .invalid("at most 1024 characters");
    with(json!({"key": prefix(&key(1))})).await.error(400, "INVALID_KEY");
    with(json!({"key": key(2), "name": format!("is {}", key(2))})).await.error(400, "INVALID_KEY");
    with(json!({"key": key(1)})).await.error(400, "PREFIX_TAKEN");
    let longest_name = json!({"key": key(2), "name": "é".repeat(1024)});
    app.send(app.registration(&group, longest_name.to_string())).await.ok();
}

#[tokio::test]
async fn length_and_entropy_are_counted_in_characters() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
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
        let response = app.register(&group, &key).await;
        match broken_rule {
            Some(rule) => {
                assert!(text(&response.error(400, "INVALID_KEY")["message"]).contains(rule))
            }
            None => assert_eq!(
                (response.status, app.verdict_code(&key).await),
                (200, "VALID".into()),
                "{key}"
            ),
        }
    }
}

#[tokio::test]
async fn a_key_is_never_trimmed_or_normalised() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let key = format!(" {}e\u{301}\n", key(1));
    app.register(&group, &key).await.ok();
    assert_eq!(app.verdict_code(&key).await, "VALID");
    for other in [key.trim(), key.trim_end(), &key.replace("e\u{301}", "é")] {
        assert_eq!(app.verdict_code(other).await, "NOT_FOUND");
    }
}

#[tokio::test]
async fn a_prefix_is_unique_in_its_workspace_even_after_revocation() {
    let app = TestApp::new().await;
    let (first, second) = (app.create_group(&[]).await, app.create_group(&[]).await);
    app.register(&first, &key(1)).await.ok();
    app.register(&second, &format!("{}x", key(1))).await.error(400, "PREFIX_TAKEN");
    app.register(&second, &key(1).replace("sk", "SK")).await.ok();

    let other = app.other_workspace().await;
    other.register(&other.create_group(&[]).await, &key(1)).await.ok();

    app.revoke(&key(1)).await.ok();
    app.register(&first, &key(1)).await.error(400, "PREFIX_TAKEN");
    assert_eq!(app.verdict_code(&key(1)).await, "REVOKED");
    assert_eq!(other.verdict_code(&key(1)).await, "VALID");

    let minted = app.mint(&first).await;
    app.register(&first, &format!("{minted}x")).await.error(400, "PREFIX_TAKEN");
}

#[tokio::test(flavor = "multi_thread")]
async fn exactly_one_of_64_concurrent_registrations_of_a_prefix_succeeds() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let competing_key = |index| format!("{}{index}", key(1));
    let replies = run_concurrently(&app, 64, |instance, index| {
        let (group, key) = (group.clone(), competing_key(index));
        async move { instance.register(&group, &key).await }
    });
    let mut winners = 0;
    for (index, response) in replies.await.into_iter().enumerate() {
        let won = response.status == 200;
        assert_eq!(
            app.verdict_code(&competing_key(index)).await,
            if won { "VALID" } else { "NOT_FOUND" }
        );
        assert!(won || response.body["code"] == "PREFIX_TAKEN");
        winners += usize::from(won);
    }
    assert_eq!(winners, 1);
}

#[tokio::test]
async fn a_lost_put_response_succeeds_but_a_second_registration_fails() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    app.dynamo.inject_once(Fault::LoseResponse, DynamoOp::is_write);
    app.dynamo.take_ops();
    app.register(&group, &key(1)).await.ok();
    assert_eq!(app.dynamo.take_op_names(), ["BatchGetItem", "PutItem", "PutItem"]);
    app.register(&group, &key(1)).await.error(400, "PREFIX_TAKEN");
    assert_eq!(app.verdict_code(&key(1)).await, "VALID");
}
