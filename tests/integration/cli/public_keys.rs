//! Public key rotation, end to end: the CLI writes the keys, and the API verifies signatures
//! against them.

use base64::prelude::{BASE64_STANDARD, Engine};
use ed25519_dalek::SigningKey;

use crate::support::*;

fn signer(number: u8) -> SigningKey {
    SigningKey::from_bytes(&[100 + number; 32])
}

fn public_key(number: u8) -> String {
    BASE64_STANDARD.encode(signer(number).verifying_key())
}

/// Spawns `workspace VERB-public-key` on a blocking thread, so that this one can serve its
/// requests.
fn start(app: &TestApp, verb: &str, number: u8) -> tokio::task::JoinHandle<CommandOutput> {
    let shell = Shell::new().with(aws_variables(&app.dynamo.endpoint));
    let line =
        format!("workspace {verb}-public-key {} {} --json", app.workspace, public_key(number));
    tokio::task::spawn_blocking(move || shell.run(&line))
}

async fn run(app: &TestApp, verb: &str, number: u8) -> CommandOutput {
    start(app, verb, number).await.unwrap()
}

/// Returns which of the signers 1 to 3 can register a key.
async fn accepted_signers(app: &TestApp) -> Vec<u8> {
    let (group, mut numbers) = (app.create_group(&[]).await, Vec::new());
    for number in 1..=3 {
        let mut app = app.clone();
        app.signer = signer(number);
        let key = format!("{number}{group}-abcdefghijklmnopqrstuvwxyz");
        let reply = app.register(&group, &key).await;
        if reply.status == 200 {
            numbers.push(number);
        } else {
            assert_eq!(reply.body["message"], "Signature verification failed");
        }
    }
    numbers
}

async fn with_keys(numbers: &[u8]) -> TestApp {
    let app = TestApp::new().await.other_workspace_with_key(None).await;
    for &number in numbers {
        run(&app, "add", number).await.exits(0);
    }
    app
}

#[tokio::test]
async fn signing_key_rotates_without_downtime() {
    let app = with_keys(&[1]).await;
    assert_eq!(accepted_signers(&app).await, [1]);
    run(&app, "remove", 1).await.fails(1, "only public key");
    let both = json!({"id": app.workspace, "public_key": public_key(1), "second_public_key": public_key(2)});
    for number in [2, 2, 1] {
        assert_eq!(run(&app, "add", number).await.ok(), both);
    }
    run(&app, "add", 3).await.fails(1, "two public keys already");
    run(&app, "remove", 3).await.fails(1, "no such public key");
    assert_eq!(accepted_signers(&app).await, [1, 2]);

    // Earlier releases read `public_key`, and only from an item in a format that they know.
    let items = app.dynamo.items().await;
    let item = items.iter().find(|item| item["second_public_key"]["S"] == public_key(2)).unwrap();
    assert_eq!([&item["public_key"]["S"], &item["format"]["N"]], [&public_key(1), "1"]);

    assert_eq!(run(&app, "remove", 1).await.ok()["public_key"], public_key(2));
    assert_eq!(accepted_signers(&app).await, [2]);
    run(&app, "add", 3).await.exits(0);
    run(&app, "remove", 3).await.exits(0);
    assert_eq!(accepted_signers(&app).await, [2]);
    run(&app, "add", 3).await.exits(0);
    run(&app, "set", 1).await.exits(0);
    assert_eq!(accepted_signers(&app).await, [1]);
}

#[test]
fn list_shows_both_keys_and_other_workspaces_reject_the_sample_key() {
    let dev = DevServer::start();
    let run = |line: &str| dev.shell.run(&format!("workspace {line}"));
    let sample = text(&run("list --json").ok()[0]["public_key"]);
    run(&format!("add-public-key {} {}", text(&dev.ready["workspace_id"]), public_key(1))).exits(0);
    let listed = &run("list --json").ok()[0];
    assert_eq!([&listed["public_key"], &listed["second_public_key"]], [&sample, &public_key(1)]);
    assert!(run("list").stdout.contains(&format!("{sample}  {}", public_key(1))));

    let other = text(&run("create other --json").ok()["id"]);
    run(&format!("add-public-key {other} {sample}")).fails(1, "this is the sample key");
    run(&format!("add-public-key aaaaaaaaaaaa {}", public_key(1))).fails(1, "no such workspace");
}

#[tokio::test]
async fn later_of_two_concurrent_changes_is_rejected() {
    for (before, slow, fast, after) in [
        (&[1][..], ("add", 2), ("add", 3), &[1, 3][..]),
        (&[1, 2], ("remove", 1), ("remove", 2), &[1]),
        (&[1, 2], ("remove", 2), ("set", 3), &[3]),
    ] {
        let app = with_keys(before).await;
        let gate = app.dynamo.block_first(DynamoOp::is_write);
        let blocked = start(&app, slow.0, slow.1);
        gate.wait_until_blocked().await;
        run(&app, fast.0, fast.1).await.exits(0);
        gate.release().await;
        blocked.await.unwrap().fails(1, "changed concurrently");
        assert_eq!(accepted_signers(&app).await, after);
    }
}

#[tokio::test]
async fn retry_after_a_lost_response_succeeds_and_never_restores_a_removed_key() {
    let app = with_keys(&[1]).await;
    for (verb, number, after) in [("add", 2, &[1, 2][..]), ("remove", 1, &[2])] {
        app.dynamo.inject_once(Fault::ErrorAfterApplying, DynamoOp::is_write);
        run(&app, verb, number).await.exits(0);
        assert_eq!(accepted_signers(&app).await, after);
    }

    // The first attempt is applied but its response is lost, and the key is removed before the
    // retry arrives.
    let gate = std::sync::Arc::new(Gate::default());
    let mut faults = [Fault::ErrorAfterApplying, Fault::Block(gate.clone())].into_iter();
    app.dynamo.inject(move |op| if op.is_write() { faults.next() } else { None });
    let adding = start(&app, "add", 3);
    gate.wait_until_blocked().await;
    run(&app, "remove", 3).await.exits(0);
    gate.release().await;
    adding.await.unwrap().fails(1, "changed concurrently");
    assert_eq!(accepted_signers(&app).await, [2]);
}
