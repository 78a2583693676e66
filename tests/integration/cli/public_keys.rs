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
fn start(world: &World, verb: &str, number: u8) -> tokio::task::JoinHandle<Ran> {
    let shell = Shell::new().with(aws_variables(&world.tap.endpoint));
    let line =
        format!("workspace {verb}-public-key {} {} --json", world.workspace, public_key(number));
    tokio::task::spawn_blocking(move || shell.run(&line))
}

async fn run(world: &World, verb: &str, number: u8) -> Ran {
    start(world, verb, number).await.unwrap()
}

/// Returns which of the signers 1 to 3 can register a key.
async fn accepted_signers(world: &World) -> Vec<u8> {
    let (group, mut numbers) = (world.group(&[]).await, Vec::new());
    for number in 1..=3 {
        let mut world = world.clone();
        world.signer = signer(number);
        let key = format!("{number}{group}-abcdefghijklmnopqrstuvwxyz");
        let reply = world.register(&group, &key).await;
        if reply.status == 200 {
            numbers.push(number);
        } else {
            assert_eq!(reply.body["message"], "Signature verification failed");
        }
    }
    numbers
}

async fn with_keys(numbers: &[u8]) -> World {
    let world = World::new().await.neighbour_with(None).await;
    for &number in numbers {
        run(&world, "add", number).await.exits(0);
    }
    world
}

#[tokio::test]
async fn signing_key_rotates_without_downtime() {
    let world = with_keys(&[1]).await;
    assert_eq!(accepted_signers(&world).await, [1]);
    run(&world, "remove", 1).await.fails(1, "only public key");
    let both = json!({"id": world.workspace, "public_key": public_key(1), "second_public_key": public_key(2)});
    for number in [2, 2, 1] {
        assert_eq!(run(&world, "add", number).await.ok(), both);
    }
    run(&world, "add", 3).await.fails(1, "two public keys already");
    run(&world, "remove", 3).await.fails(1, "no such public key");
    assert_eq!(accepted_signers(&world).await, [1, 2]);

    // Earlier releases read `public_key`, and only from an item in a format that they know.
    let items = world.tap.items().await;
    let item = items.iter().find(|item| item["second_public_key"]["S"] == public_key(2)).unwrap();
    assert_eq!([&item["public_key"]["S"], &item["format"]["N"]], [&public_key(1), "1"]);

    assert_eq!(run(&world, "remove", 1).await.ok()["public_key"], public_key(2));
    assert_eq!(accepted_signers(&world).await, [2]);
    run(&world, "add", 3).await.exits(0);
    run(&world, "remove", 3).await.exits(0);
    assert_eq!(accepted_signers(&world).await, [2]);
    run(&world, "add", 3).await.exits(0);
    run(&world, "set", 1).await.exits(0);
    assert_eq!(accepted_signers(&world).await, [1]);
}

#[test]
fn list_shows_both_keys_and_other_workspaces_reject_the_sample_key() {
    let dev = Dev::start();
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
        let world = with_keys(before).await;
        let gate = world.tap.hold(Op::is_write);
        let blocked = start(&world, slow.0, slow.1);
        gate.arrival().await;
        run(&world, fast.0, fast.1).await.exits(0);
        gate.release().await;
        blocked.await.unwrap().fails(1, "changed concurrently");
        assert_eq!(accepted_signers(&world).await, after);
    }
}

#[tokio::test]
async fn retry_after_a_lost_response_succeeds_and_never_restores_a_removed_key() {
    let world = with_keys(&[1]).await;
    for (verb, number, after) in [("add", 2, &[1, 2][..]), ("remove", 1, &[2])] {
        world.tap.once(Fault::ErrorAfter, Op::is_write);
        run(&world, verb, number).await.exits(0);
        assert_eq!(accepted_signers(&world).await, after);
    }

    // The first attempt is applied but its response is lost, and the key is removed before the
    // retry arrives.
    let gate = std::sync::Arc::new(Gate::default());
    let mut faults = [Fault::ErrorAfter, Fault::Hold(gate.clone())].into_iter();
    world.tap.inject(move |op| if op.is_write() { faults.next() } else { None });
    let adding = start(&world, "add", 3);
    gate.arrival().await;
    run(&world, "remove", 3).await.exits(0);
    gate.release().await;
    adding.await.unwrap().fails(1, "changed concurrently");
    assert_eq!(accepted_signers(&world).await, [2]);
}
