//! Tests that data written by any earlier release stays fully readable.

use ed25519_dalek::SigningKey;
use sha2::{Digest, Sha256};

use crate::support::*;

const CREDENTIAL: &str = "kw_workspace001_credential01_fixtureSecret";
const ROOT: &str = "rootgroup001";
const CHILD: &str = "rootgroup001childgroup01";

fn fixture(name: &str) -> String {
    std::fs::read_to_string(project_file(&format!("tests/fixtures/{name}"))).unwrap()
}

/// Loads a fixture, which is a table dump in one storage format. Never edit a fixture: a new format
/// gets a new file.
async fn load_table(file: &str, credential: &str) -> World {
    let mut world = World::new().await;
    for item in fixture(file).lines() {
        world
            .tap
            .direct("PutItem", json!({"Item": serde_json::from_str::<Value>(item).unwrap()}))
            .await;
    }
    (world.management, world.gateway) = (credential.into(), credential.into());
    world
}

async fn load_format(format: u32) -> World {
    load_table(&format!("format-{format}.jsonl"), CREDENTIAL).await
}

#[tokio::test]
async fn reads_and_updates_a_format_1_table() {
    let world = load_format(1).await;
    let (pool, rate) = (limit("TOKEN", "DAY", 1000), limit("REQUEST", "MINUTE", 2));
    let child = json!({
        "id": CHILD,
        "metadata": {"name": "Team", "external_entity_id": "team"},
        "models": [model(MODEL, std::slice::from_ref(&rate))],
        "effective_models": [model(MODEL, &[sourced(&rate, CHILD), sourced(&pool, ROOT)])],
        "hierarchy": {"limit_enforcement": "CASCADING", "parent_group_id": ROOT},
        "enabled": true,
        "inherit_models": false,
        "created_at": "2030-01-01T12:00:00Z",
    });
    assert_eq!(world.get("groups?external_entity_id=team").await.ok()["items"], json!([child]));
    assert_eq!(world.listed("groups", "id", 100).await, [ROOT, CHILD]);
    let live = json!({"prefix": prefix(&key(1)), "name": "prod", "created_at": "2030-01-01T12:00:00Z", "expires_at": "2040-01-01T00:00:00Z", "enabled": true, "allowed_models": null, "rate_limits": [], "usage_limits": [], "last_used_at": null});
    assert_eq!(world.pages(&format!("groups/{CHILD}/api_keys"), 100).await, [[live]]);
    assert_eq!(
        [world.verdict(&key(2)).await, world.verdict(&key(3)).await],
        ["REVOKED", "REVOKED"]
    );

    world.report(&key(1), 30, "counted").await.ok();
    assert_eq!(world.used(ROOT).await, 37);
    assert_eq!(world.admitted(&key(1), 3).await, 1);
    world.register(CHILD, &key(4)).await.ok();
    world.set_limits(CHILD, &[]).await.ok();
    world.child(ROOT, &[pool]).await;
    world.neighbour().await.get(&format!("groups/{CHILD}")).await.error(403, "FOREIGN_GROUP");
    let revoked = CREDENTIAL.replace("01_fixture", "02_fixture");
    world.send(Request::new("GET", "groups").by(&revoked)).await.error(401, "UNAUTHENTICATED");
}

#[tokio::test]
async fn format_1_counts_carry_over_and_its_keys_support_reservations() {
    let world = load_format(1).await;
    let slug = hex::encode(Sha256::digest(MODEL));
    let address =
        json!({"pk": {"S": format!("counter#workspace001#{CHILD}#{slug}")}, "sk": {"S": "-"}});
    let mut item = world.tap.direct("GetItem", json!({"Key": address})).await;
    item["Item"]["REQUEST:MINUTE:31558320"] = json!({"N": "2"});
    item["Item"]["REQUEST:MINUTE:31558320:last"] = json!({"N": (NOON + 59 * SECOND).to_string()});
    world.tap.direct("PutItem", item).await;

    world.set_time(NOON + MINUTE);
    assert_eq!(world.spend(&key(1), 0).await["retry_after_seconds"], 29);
    world.set_time(NOON + 89 * SECOND);
    let verdict = world.spend(&key(1), 100).await;
    assert_eq!(world.admitted(&key(1), 1).await, 0);
    world.settle(&key(1), &verdict, 3).await.ok();
    assert_eq!(world.used(ROOT).await, 40);
}

#[tokio::test]
async fn items_from_a_newer_release_fail_closed() {
    let slug = hex::encode(Sha256::digest(MODEL));
    let key_item = format!("key#workspace001#{}", prefix(&key(1)));
    let cases = [
        (key_item.clone(), "-", "format", json!({"N": "4"})),
        (key_item, "-", "hash", json!({"S": "argon2:abc"})),
        ("groups#workspace001".to_owned(), ROOT, "format", json!({"N": "4"})),
        (format!("counter#workspace001#{ROOT}#{slug}"), "-", "format", json!({"N": "4"})),
    ];
    for (pk, sk, attribute, value) in cases {
        let world = load_format(1).await;
        let address = json!({"pk": {"S": pk}, "sk": {"S": sk}});
        let mut item = world.tap.direct("GetItem", json!({"Key": address})).await;
        item["Item"][attribute] = value;
        world.tap.direct("PutItem", item).await;
        world
            .verify(json!({"key": key(1), "model": MODEL}))
            .await
            .error(503, "STORAGE_UNAVAILABLE");
    }
}

#[tokio::test]
async fn reads_and_updates_a_format_2_table() {
    let world = load_format(2).await;
    let keys = [key(1), key(2), key(3), "adopted-whole-key".into(), "7|adopted-after-bar".into()];
    let verdicts = async || {
        let mut verdicts = Vec::new();
        for key in &keys {
            verdicts.push(world.verdict(key).await);
        }
        verdicts
    };
    assert_eq!(verdicts().await, ["VALID", "DISABLED", "DISABLED", "VALID", "REVOKED"]);
    assert_eq!(world.listed("groups", "id", 100).await, [ROOT, CHILD]);
    assert_eq!(world.listed(&format!("groups/{ROOT}/api_keys"), "prefix", 100).await.len(), 3);

    world.patch(&format!("groups/{CHILD}"), json!({"enabled": true})).await.ok();
    world
        .patch(&format!("api_keys?prefix={}", prefix(&key(2))), json!({"enabled": true}))
        .await
        .ok();
    assert_eq!(verdicts().await, ["VALID", "VALID", "VALID", "VALID", "REVOKED"]);
    let dropped = world.verify(json!({"key": key(3), "model": "lab/dropped"})).await.ok();
    assert_eq!(dropped["code"], "MODEL_NOT_ALLOWED");

    // 30 tokens were reserved and settled at 20, under "settled".
    let items = world.tap.items().await;
    let clock = items.iter().find_map(|item| item["clock"]["N"].as_str()).unwrap();
    world.set_time(clock.parse().unwrap());
    world.report(&key(1), 20, "settled").await.ok();
    let balances = &world.spend(&key(1), 0).await["allowances"];
    assert_eq!([&balances[0]["remaining"], &balances[1]["remaining"]], [0, 980]);
}

/// When 0.2 last wrote the counters of [`load_metered_0_2_table`], 37.755 seconds into a minute.
const LAST_CALL: i64 = 1_797_819_397_755;
/// The fixed one-minute windows are empty by then, so only the leaky buckets reduce an allowance.
const NEXT_MINUTE: i64 = LAST_CALL + 23 * SECOND;

/// Loads a table dump from 0.2's `keyward dev` (`7eb3b2e`), with its client's keys and reservations.
///
/// | Cascading group | Tokens a minute | Tokens a day | Counted | In the bucket |
/// | --- | --- | --- | --- | --- |
/// | Child | 600 | 5,000 | 500 | 480.78 |
/// | Root | 1,200 | 10,000 | 1,000 | 961.56 |
///
/// The child's key settled two calls at 40 and 60, and has reservations of 300 and 100 open. The
/// root's key reported 500 without one.
async fn load_metered_0_2_table() -> (World, Value) {
    let client_state: Value = serde_json::from_str(&fixture("format-2-metered.json")).unwrap();
    let world = load_table("format-2-metered.jsonl", &text(&client_state["credential"])).await;
    world.set_time(LAST_CALL);
    (world, client_state)
}

/// The remaining allowances: the child's per minute and per day, then the root's.
async fn remaining(world: &World, key: &str) -> Vec<u64> {
    let verdict = world.spend(key, 0).await;
    let allowances = verdict["allowances"].as_array().unwrap();
    allowances.iter().map(|allowance| allowance["remaining"].as_u64().unwrap()).collect()
}

#[tokio::test]
async fn format_2_counts_and_buckets_carry_over() {
    let (world, client_state) = load_metered_0_2_table().await;
    let key = text(&client_state["child_key"]);
    assert_eq!(
        world.spend(&key, 0).await["allowances"],
        client_state["open_for_100"]["allowances"]
    );
    assert_eq!(world.spend(&key, 101).await["code"], "RATE_LIMITED");

    // The child's bucket has drained 230 tokens since, and the root's 460.
    world.set_time(NEXT_MINUTE);
    assert_eq!(remaining(&world, &key).await, [349, 4500, 698, 9000]);
    assert_eq!(world.spend(&key, 350).await["code"], "RATE_LIMITED");
    assert_eq!(world.spend(&key, 349).await["code"], "VALID");
    assert_eq!(world.used(&text(&client_state["root"])).await, 1349);
}

#[tokio::test]
async fn format_2_reservations_settle_once_for_less_or_more() {
    let (world, client_state) = load_metered_0_2_table().await;
    let key = text(&client_state["child_key"]);
    world.set_time(NEXT_MINUTE);
    let settlements = [
        ("open_for_300", 100, [549, 4700, 898, 9200]),
        ("open_for_100", 250, [399, 4550, 748, 9050]),
    ];
    for (reservation, total, balances) in settlements {
        for _ in 0..2 {
            world.settle(&key, &client_state[reservation], total).await.ok();
            assert_eq!(remaining(&world, &key).await, balances, "{reservation}");
        }
    }
}

#[tokio::test]
async fn reports_counted_in_format_2_are_still_deduplicated() {
    let (world, client_state) = load_metered_0_2_table().await;
    world.set_time(NEXT_MINUTE);
    let reports: [Value; 3] =
        serde_json::from_value(client_state["counted_reports"].clone()).unwrap();
    for report in reports {
        world.send_harmless(world.request("POST", "usage").json(report)).await.ok();
    }
    assert_eq!(remaining(&world, &text(&client_state["child_key"])).await, [349, 4500, 698, 9000]);
}

/// The fixture is a table dump from 0.3's `keyward dev`. Its only key reserved 300 tokens, and
/// settled at 120.
#[tokio::test]
async fn reads_and_updates_a_format_3_table() {
    const KEY: &str = "restricted-key-0123456789abcdefghij";
    let mut world =
        load_table("format-3.jsonl", "kw_sample000000_sample000000_forLocalUseOnly").await;
    let items = world.tap.items().await;
    let clocks = items.iter().filter_map(|item| item["clock"]["N"].as_str()?.parse::<i64>().ok());
    world.set_time(clocks.max().unwrap());

    let team = world.get("groups?external_entity_id=team").await.ok()["items"][0].take();
    let (child, root) = (text(&team["id"]), text(&team["hierarchy"]["parent_group_id"]));
    assert_eq!([&team["inherit_models"], &team["models"]], [&json!(true), &json!([])]);
    let monthly = sourced(&limit("TOKEN", "MONTH", 10_000), &root);
    let inherited = team["effective_models"].as_array().unwrap();
    assert_eq!(sorted(inherited), sorted([model(MODEL, &[monthly]), model("lab/large", &[])]));

    let fetched = world.get(&format!("api_keys?prefix={}", prefix(KEY))).await.ok();
    assert_eq!(fetched["allowed_models"], json!([MODEL]));
    assert_eq!(fetched["rate_limits"], json!([limit("REQUEST", "MINUTE", 3)]));
    assert_eq!(fetched["usage_limits"], json!([limit("TOKEN", "DAY", 1000)]));
    assert!(text(&fetched["last_used_at"]).starts_with("2026-12-21T04:"), "{fetched}");
    let rejected = world.verify(json!({"key": KEY, "model": "lab/large"})).await.ok();
    assert_eq!(rejected["code"], "MODEL_NOT_ALLOWED");

    // The key's minute and day limits, and the root's month. The duplicate report counts against
    // none.
    world.report(KEY, 120, "settled").await.ok();
    let mut balances = remaining(&world, KEY).await;
    balances.sort_unstable();
    assert_eq!(balances, [1, 880, 9880]);

    world.set_time(world.time() + 2 * MINUTE);
    let [event] = &world.events("start_time=2026-12-21T00:00:00Z").await[..] else { panic!() };
    assert_eq!([&event["requestId"], &event["groupId"]], ["settled", child.as_str()]);
    let tokens = json!({"inputTokens": 100, "outputTokens": 20, "cachedInputTokens": 40});
    assert_eq!(event["tokens"], tokens);
    let totals = world.totals("start_date=2026-12-21&end_date=2026-12-22").await;
    assert_eq!([sum(&totals, "requests"), sum(&totals, "total_tokens")], [1, 120]);

    // The private keys that match the workspace's two public keys.
    for (number, seed) in [*b"keyward sample key, not a secret", [3; 32]].iter().enumerate() {
        world.signer = SigningKey::from_bytes(seed);
        world.register(&child, &key(number)).await.ok();
    }
}

/// A release that reads only format 1 would overlook pauses and removed slugs, but it rejects any
/// item in a newer format.
#[tokio::test]
async fn an_item_uses_a_newer_format_only_while_it_has_a_newer_restriction() {
    let world = World::new().await;
    let kinds_in_newer_format = async || {
        let items = world.tap.items().await;
        let newer = items.iter().filter(|item| item["format"]["N"] != "1");
        sorted(newer.map(|item| text(&item["pk"]["S"]).split('#').next().unwrap().to_owned()))
    };
    let (group, other) = (world.group(&[limit("REQUEST", "DAY", 9)]).await, world.group(&[]).await);
    world.adopt(&group, "sha512", &key(2)).await.ok();
    world.spend(&key(2), 0).await;
    assert_eq!(kinds_in_newer_format().await, [""; 0]);

    world
        .send(world.registration(&group, json!({"key": key(1), "enabled": false}).to_string()))
        .await
        .ok();
    let (key_path, group_path) =
        (format!("api_keys?prefix={}", prefix(&key(1))), format!("groups/{group}"));
    let steps: [(_, _, &[&str]); 10] = [
        (
            &group_path,
            json!({"models": [model(MODEL, &[limit("TOKEN", "MONTH", 9)])]}),
            &["groups", "key"],
        ),
        (&group_path, json!({"models": []}), &["groups", "key"]),
        (&group_path, json!({"models": [model(MODEL, &[limit("TOKEN", "DAY", 0)])]}), &["key"]),
        (&group_path, json!({"enabled": false}), &["groups", "key"]),
        (&group_path, json!({"metadata": {"name": "renamed"}}), &["groups", "key"]),
        (&key_path, json!({"name": "renamed", "group_id": other}), &["groups", "key"]),
        (&key_path, json!({"enabled": true}), &["groups"]),
        (&group_path, json!({"enabled": true}), &[]),
        (&key_path, json!({"enabled": false}), &["key"]),
        (&group_path, json!({"enabled": false}), &["groups", "key"]),
    ];
    for (path, change, expected) in steps {
        world.patch(path, change).await.ok();
        assert_eq!(kinds_in_newer_format().await, expected);
    }
    world.revoke(&key(1)).await.ok();
    world.delete(&group_path).await.ok();
    assert_eq!(kinds_in_newer_format().await, [""; 0]);
}
