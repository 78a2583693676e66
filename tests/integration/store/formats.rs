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
async fn load_table(file: &str, credential: &str) -> TestApp {
    let mut app = TestApp::new().await;
    for item in fixture(file).lines() {
        app.dynamo
            .send_directly("PutItem", json!({"Item": serde_json::from_str::<Value>(item).unwrap()}))
            .await;
    }
    (app.management, app.gateway) = (credential.into(), credential.into());
    app
}

async fn load_format(format: u32) -> TestApp {
    load_table(&format!("format-{format}.jsonl"), CREDENTIAL).await
}

#[tokio::test]
async fn reads_and_updates_a_format_1_table() {
    let app = load_format(1).await;
    let (pool, rate) = (limit("TOKEN", "DAY", 1000), limit("REQUEST", "MINUTE", 2));
    let child = json!({
        "id": CHILD,
        "metadata": {"name": "Team", "external_entity_id": "team"},
        "models": [model(MODEL, std::slice::from_ref(&rate))],
        "effective_models": [model(MODEL, &[with_source_group(&rate, CHILD), with_source_group(&pool, ROOT)])],
        "hierarchy": {"limit_enforcement": "CASCADING", "parent_group_id": ROOT},
        "enabled": true,
        "inherit_models": false,
        "prices": [], "effective_prices": [], "budgets": [], "plan_group_id": null,
        "created_at": "2030-01-01T12:00:00Z",
        "revision": 0,
    });
    assert_eq!(app.get("groups?external_entity_id=team").await.ok()["items"], json!([child]));
    assert_eq!(app.list_field("groups", "id", 100).await, [ROOT, CHILD]);
    let live = json!({"prefix": prefix(&key(1)), "name": "prod", "created_at": "2030-01-01T12:00:00Z", "expires_at": "2040-01-01T00:00:00Z", "enabled": true, "allowed_models": null, "rate_limits": [], "usage_limits": [], "budgets": [], "last_used_at": null});
    assert_eq!(app.pages(&format!("groups/{CHILD}/api_keys"), 100).await, [[live]]);
    assert_eq!(
        [app.verdict_code(&key(2)).await, app.verdict_code(&key(3)).await],
        ["REVOKED", "REVOKED"]
    );

    app.report(&key(1), 30, "counted").await.ok();
    assert_eq!(app.current_usage(ROOT).await, 37);
    assert_eq!(app.count_admitted(&key(1), 3).await, 1);
    app.register(CHILD, &key(4)).await.ok();
    app.set_limits(CHILD, &[]).await.ok();
    app.create_child(ROOT, &[pool]).await;
    app.other_workspace().await.get(&format!("groups/{CHILD}")).await.error(403, "FOREIGN_GROUP");
    let revoked = CREDENTIAL.replace("01_fixture", "02_fixture");
    app.send(ApiRequest::new("GET", "groups").with_credential(&revoked))
        .await
        .error(401, "UNAUTHENTICATED");
}

#[tokio::test]
async fn format_1_counts_carry_over_and_its_keys_support_reservations() {
    let app = load_format(1).await;
    let slug = hex::encode(Sha256::digest(MODEL));
    let address =
        json!({"pk": {"S": format!("counter#workspace001#{CHILD}#{slug}")}, "sk": {"S": "-"}});
    let mut item = app.dynamo.send_directly("GetItem", json!({"Key": address})).await;
    item["Item"]["REQUEST:MINUTE:31558320"] = json!({"N": "2"});
    item["Item"]["REQUEST:MINUTE:31558320:last"] = json!({"N": (NOON + 59 * SECOND).to_string()});
    app.dynamo.send_directly("PutItem", item).await;

    app.set_time(NOON + MINUTE);
    assert_eq!(app.verify_call(&key(1), 0).await["retry_after_seconds"], 29);
    app.set_time(NOON + 89 * SECOND);
    let verdict = app.verify_call(&key(1), 100).await;
    assert_eq!(app.count_admitted(&key(1), 1).await, 0);
    app.settle(&key(1), &verdict, 3).await.ok();
    assert_eq!(app.current_usage(ROOT).await, 40);
}

#[tokio::test]
async fn items_from_a_newer_release_fail_closed() {
    let slug = hex::encode(Sha256::digest(MODEL));
    let key_item = format!("key#workspace001#{}", prefix(&key(1)));
    let cases = [
        (key_item.clone(), "-", "format", json!({"N": "5"})),
        (key_item, "-", "hash", json!({"S": "argon2:abc"})),
        ("groups#workspace001".to_owned(), ROOT, "format", json!({"N": "5"})),
        (format!("counter#workspace001#{ROOT}#{slug}"), "-", "format", json!({"N": "5"})),
    ];
    for (pk, sk, attribute, value) in cases {
        let app = load_format(1).await;
        let address = json!({"pk": {"S": pk}, "sk": {"S": sk}});
        let mut item = app.dynamo.send_directly("GetItem", json!({"Key": address})).await;
        item["Item"][attribute] = value;
        app.dynamo.send_directly("PutItem", item).await;
        app.verify(json!({"key": key(1), "model": MODEL})).await.error(503, "STORAGE_UNAVAILABLE");
    }
}

#[tokio::test]
async fn reads_and_updates_a_format_2_table() {
    let app = load_format(2).await;
    let keys = [key(1), key(2), key(3), "adopted-whole-key".into(), "7|adopted-after-bar".into()];
    let verdicts = async || {
        let mut verdicts = Vec::new();
        for key in &keys {
            verdicts.push(app.verdict_code(key).await);
        }
        verdicts
    };
    assert_eq!(verdicts().await, ["VALID", "DISABLED", "DISABLED", "VALID", "REVOKED"]);
    assert_eq!(app.list_field("groups", "id", 100).await, [ROOT, CHILD]);
    assert_eq!(app.list_field(&format!("groups/{ROOT}/api_keys"), "prefix", 100).await.len(), 3);

    app.patch(&format!("groups/{CHILD}"), json!({"enabled": true})).await.ok();
    app.patch(&format!("api_keys?prefix={}", prefix(&key(2))), json!({"enabled": true})).await.ok();
    assert_eq!(verdicts().await, ["VALID", "VALID", "VALID", "VALID", "REVOKED"]);
    let dropped = app.verify(json!({"key": key(3), "model": "lab/dropped"})).await.ok();
    assert_eq!(dropped["code"], "MODEL_NOT_ALLOWED");

    // 30 tokens were reserved and settled at 20, under "settled".
    let items = app.dynamo.items().await;
    let clock = items.iter().find_map(|item| item["clock"]["N"].as_str()).unwrap();
    app.set_time(clock.parse().unwrap());
    app.report(&key(1), 20, "settled").await.ok();
    let balances = &app.verify_call(&key(1), 0).await["allowances"];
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
async fn load_metered_0_2_table() -> (TestApp, Value) {
    let client_state: Value = serde_json::from_str(&fixture("format-2-metered.json")).unwrap();
    let app = load_table("format-2-metered.jsonl", &text(&client_state["credential"])).await;
    app.set_time(LAST_CALL);
    (app, client_state)
}

/// The remaining allowances: the child's per minute and per day, then the root's.
async fn remaining(app: &TestApp, key: &str) -> Vec<u64> {
    let verdict = app.verify_call(key, 0).await;
    let allowances = verdict["allowances"].as_array().unwrap();
    allowances.iter().map(|allowance| allowance["remaining"].as_u64().unwrap()).collect()
}

#[tokio::test]
async fn format_2_counts_and_buckets_carry_over() {
    let (app, client_state) = load_metered_0_2_table().await;
    let key = text(&client_state["child_key"]);
    assert_eq!(
        app.verify_call(&key, 0).await["allowances"],
        client_state["open_for_100"]["allowances"]
    );
    assert_eq!(app.verify_call(&key, 101).await["code"], "RATE_LIMITED");

    // The child's bucket has drained 230 tokens since, and the root's 460.
    app.set_time(NEXT_MINUTE);
    assert_eq!(remaining(&app, &key).await, [349, 4500, 698, 9000]);
    assert_eq!(app.verify_call(&key, 350).await["code"], "RATE_LIMITED");
    assert_eq!(app.verify_call(&key, 349).await["code"], "VALID");
    assert_eq!(app.current_usage(&text(&client_state["root"])).await, 1349);
}

#[tokio::test]
async fn format_2_reservations_settle_once_for_less_or_more() {
    let (app, client_state) = load_metered_0_2_table().await;
    let key = text(&client_state["child_key"]);
    app.set_time(NEXT_MINUTE);
    let settlements = [
        ("open_for_300", 100, [549, 4700, 898, 9200]),
        ("open_for_100", 250, [399, 4550, 748, 9050]),
    ];
    for (reservation, total, balances) in settlements {
        for _ in 0..2 {
            app.settle(&key, &client_state[reservation], total).await.ok();
            assert_eq!(remaining(&app, &key).await, balances, "{reservation}");
        }
    }
}

#[tokio::test]
async fn reports_counted_in_format_2_are_still_deduplicated() {
    let (app, client_state) = load_metered_0_2_table().await;
    app.set_time(NEXT_MINUTE);
    let reports: [Value; 3] =
        serde_json::from_value(client_state["counted_reports"].clone()).unwrap();
    for report in reports {
        app.send_expecting_no_change(app.request("POST", "usage").json(report)).await.ok();
    }
    assert_eq!(remaining(&app, &text(&client_state["child_key"])).await, [349, 4500, 698, 9000]);
}

/// The fixture is a table dump from 0.3's `keyward dev`. Its only key reserved 300 tokens, and
/// settled at 120.
#[tokio::test]
async fn reads_and_updates_a_format_3_table() {
    const KEY: &str = "restricted-key-0123456789abcdefghij";
    let mut app =
        load_table("format-3.jsonl", "kw_sample000000_sample000000_forLocalUseOnly").await;
    let items = app.dynamo.items().await;
    let clocks = items.iter().filter_map(|item| item["clock"]["N"].as_str()?.parse::<i64>().ok());
    app.set_time(clocks.max().unwrap());

    let team = app.get("groups?external_entity_id=team").await.ok()["items"][0].take();
    let (child, root) = (text(&team["id"]), text(&team["hierarchy"]["parent_group_id"]));
    assert_eq!([&team["inherit_models"], &team["models"]], [&json!(true), &json!([])]);
    let monthly = with_source_group(&limit("TOKEN", "MONTH", 10_000), &root);
    let inherited = team["effective_models"].as_array().unwrap();
    assert_eq!(sorted(inherited), sorted([model(MODEL, &[monthly]), model("lab/large", &[])]));

    let fetched = app.get(&format!("api_keys?prefix={}", prefix(KEY))).await.ok();
    assert_eq!(fetched["allowed_models"], json!([MODEL]));
    assert_eq!(fetched["rate_limits"], json!([limit("REQUEST", "MINUTE", 3)]));
    assert_eq!(fetched["usage_limits"], json!([limit("TOKEN", "DAY", 1000)]));
    assert!(text(&fetched["last_used_at"]).starts_with("2026-12-21T04:"), "{fetched}");
    let rejected = app.verify(json!({"key": KEY, "model": "lab/large"})).await.ok();
    assert_eq!(rejected["code"], "MODEL_NOT_ALLOWED");

    // The key's minute and day limits, and the root's month. The duplicate report counts against
    // none.
    app.report(KEY, 120, "settled").await.ok();
    let mut balances = remaining(&app, KEY).await;
    balances.sort_unstable();
    assert_eq!(balances, [1, 880, 9880]);

    app.set_time(app.time() + 2 * MINUTE);
    let [event] = &app.events("start_time=2026-12-21T00:00:00Z").await[..] else { panic!() };
    assert_eq!([&event["requestId"], &event["groupId"]], ["settled", child.as_str()]);
    let tokens = json!({"inputTokens": 100, "outputTokens": 20, "cachedInputTokens": 40, "cacheWriteTokens": 0});
    assert_eq!(event["tokens"], tokens);
    let totals = app.totals("start_date=2026-12-21&end_date=2026-12-22").await;
    assert_eq!([sum(&totals, "requests"), sum(&totals, "total_tokens")], [1, 120]);

    // The private keys that match the workspace's two public keys.
    for (number, seed) in [*b"keyward sample key, not a secret", [3; 32]].iter().enumerate() {
        app.signer = SigningKey::from_bytes(seed);
        app.register(&child, &key(number)).await.ok();
    }
}

/// Loads a table dump from 0.3's `keyward dev` (`2801bdf`), with its client's keys and reservations,
/// and the responses that 0.3 gave on that table.
///
/// | Owner | Token limits | Counted |
/// | --- | --- | --- |
/// | The child's key | 2,000 a day and 3,000 a month | 500 |
/// | Child | 600 a minute and 5,000 a day | 400 this minute, and 500 today |
/// | Cascading root | 10,000 a month | 1,000 |
///
/// Over a minute before the dump, the child's key settled two calls at 40 and 60, and the root's key
/// reported 500 without a reservation. The child's key has reservations of 300 and 100 open.
async fn load_metered_0_3_table() -> (TestApp, Value) {
    let client_state: Value = serde_json::from_str(&fixture("format-3-metered.json")).unwrap();
    let app = load_table("format-3-metered.jsonl", &text(&client_state["credential"])).await;
    let items = app.dynamo.items().await;
    let clocks = items.iter().filter_map(|item| item["clock"]["N"].as_str()?.parse::<i64>().ok());
    app.set_time(clocks.max().unwrap());
    (app, client_state)
}

/// The remaining allowances in [`load_metered_0_3_table`], in the order of its table of limits.
const REMAINING_IN_0_3: [u64; 5] = [1500, 2500, 200, 4500, 9000];
const DAY_OF_0_3: &str = "start_date=2026-12-24&end_date=2026-12-25";

/// The requests and tokens in the totals of [`load_metered_0_3_table`].
async fn recorded(app: &TestApp) -> [u64; 2] {
    let totals = app.totals(DAY_OF_0_3).await;
    [sum(&totals, "requests"), sum(&totals, "total_tokens")]
}

/// Adds them to an event, a total, a group or a key, with their values for 0.3's data.
fn add_fields_new_in_0_4(item: &mut Value, stored_groups: &[Value]) {
    let has = |field| item.get(field).is_some();
    let added = if has("idempotencyKey") {
        item["tokens"]["cacheWriteTokens"] = json!(0);
        json!({"cost": null})
    } else if has("total_tokens") {
        json!({"cache_write_tokens": 0, "cost": "0", "unpriced_requests": item["requests"]})
    } else if has("hierarchy") {
        let stored = stored_groups.iter().find(|stored| stored["sk"]["S"] == item["id"]).unwrap();
        let revision: u64 = text(&stored["revision"]["N"]).parse().unwrap();
        json!({
            "prices": [], "effective_prices": [], "budgets": [], "plan_group_id": null,
            "revision": revision,
        })
    } else if has("state") {
        let revoked_at = (item["state"] == "REVOKED").then_some("2026-12-24T18:07:09.364Z");
        json!({"budgets": [], "revoked_at": revoked_at, "revoked_by": null})
    } else if has("allowed_models") {
        json!({"budgets": []})
    } else {
        json!({})
    };
    item.as_object_mut().unwrap().extend(added.as_object().unwrap().clone());
}

#[tokio::test]
async fn a_0_3_table_gives_the_responses_that_0_3_gave_with_new_fields_empty() {
    let (app, client_state) = load_metered_0_3_table().await;
    let stored_groups = app.dynamo.items_of_kind("groups").await;
    let add_new_fields = |item: &mut Value| add_fields_new_in_0_4(item, &stored_groups);
    // The paths include a page of events at a cursor that 0.3 issued.
    for (path, expected) in client_state["responses"].as_object().unwrap() {
        let mut expected = expected.clone();
        match expected.get_mut("items").and_then(Value::as_array_mut) {
            Some(items) => items.iter_mut().for_each(add_new_fields),
            None => add_new_fields(&mut expected),
        }
        // So this also shows that 0.3 can read this release's cursors.
        assert_eq!(app.get(path).await.ok(), expected, "{path}");
    }
    for (key, code) in client_state["verdicts"].as_object().unwrap() {
        assert_eq!(app.verdict_code(key).await, text(code));
    }
    assert_eq!(remaining(&app, &text(&client_state["child_key"])).await, REMAINING_IN_0_3);
}

#[tokio::test]
async fn reservations_from_0_3_settle_once_for_less_or_more() {
    let (app, client_state) = load_metered_0_3_table().await;
    let key = text(&client_state["child_key"]);
    let settlements = [
        ("open_for_300", 100, [1700, 2700, 400, 4700, 9200], [4, 700]),
        ("open_for_100", 250, [1550, 2550, 250, 4550, 9050], [5, 950]),
    ];
    for (reservation, total, balances, totals) in settlements {
        for _ in 0..2 {
            app.settle(&key, &client_state[reservation], total).await.ok();
            assert_eq!(remaining(&app, &key).await, balances, "{reservation}");
            assert_eq!(recorded(&app).await, totals, "{reservation}");
        }
    }
}

#[tokio::test]
async fn a_reservation_from_0_3_settles_once_by_prefix() {
    let (app, client_state) = load_metered_0_3_table().await;
    let (key, verdict) = (text(&client_state["child_key"]), &client_state["open_for_100"]);
    let report = json!({
        "prefix": verdict["prefix"], "reservation": verdict["reservation"],
        "model": MODEL, "tokens": 250, "request_id": "by prefix",
    });
    app.post("usage", report.clone()).await.ok();
    app.post("usage", report).await.ok();
    app.settle(&key, verdict, 250).await.ok();
    assert_eq!(remaining(&app, &key).await, REMAINING_IN_0_3.map(|remaining| remaining - 150));
    assert_eq!(recorded(&app).await, [4, 850]);
}

#[tokio::test]
async fn reports_counted_by_0_3_are_not_counted_again() {
    let (app, client_state) = load_metered_0_3_table().await;
    let reports: [Value; 3] =
        serde_json::from_value(client_state["counted_reports"].clone()).unwrap();
    for mut report in reports {
        app.send_expecting_no_change(app.request("POST", "usage").json(report.clone())).await.ok();
        // A settlement is also recognised by its request id alone.
        report["reservation"] = Value::Null;
        app.send_expecting_no_change(app.request("POST", "usage").json(report)).await.ok();
    }
    assert_eq!(remaining(&app, &text(&client_state["child_key"])).await, REMAINING_IN_0_3);
    assert_eq!(recorded(&app).await, [3, 600]);
}

/// A release that reads only format 1 would overlook pauses and removed slugs, but it rejects any
/// item in a newer format.
#[tokio::test]
async fn an_item_uses_a_newer_format_only_while_it_has_a_newer_restriction() {
    let app = TestApp::new().await;
    let kinds_in_newer_format = async || {
        let items = app.dynamo.items().await;
        let newer = items.iter().filter(|item| item["format"]["N"] != "1");
        sorted(newer.map(|item| text(&item["pk"]["S"]).split('#').next().unwrap().to_owned()))
    };
    let (group, other) =
        (app.create_group(&[limit("REQUEST", "DAY", 9)]).await, app.create_group(&[]).await);
    app.adopt(&group, "sha512", &key(2)).await.ok();
    app.verify_call(&key(2), 0).await;
    assert_eq!(kinds_in_newer_format().await, [""; 0]);

    app.send(app.registration(&group, json!({"key": key(1), "enabled": false}).to_string()))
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
        app.patch(path, change).await.ok();
        assert_eq!(kinds_in_newer_format().await, expected);
    }
    app.revoke(&key(1)).await.ok();
    app.delete(&group_path).await.ok();
    assert_eq!(kinds_in_newer_format().await, [""; 0]);
}

/// The table has a cascading `org` with a price and a monthly budget, its child `team` with a credit
/// of 5, and a key with a daily budget. One call has cost 0.21, and another holds 0.535.
///
/// Key 2 has made one of its three daily calls. Its group left a plan that limited `lab/trial` for
/// one that is now deleted. Key 3 was revoked by a named credential.
#[tokio::test]
async fn a_format_4_table_keeps_its_balances_and_plans_and_settles_its_open_call() {
    let saved: Value = serde_json::from_str(&fixture("format-4.json")).unwrap();
    let app = load_table("format-4.jsonl", &text(&saved["credential"])).await;
    app.set_time(saved["time"].as_i64().unwrap());
    let team = text(&saved["team"]);
    app.post("usage", saved["settled_report"].clone()).await.ok();
    app.add_credit(&team, "pay_1", "5").await.ok();
    for (path, expected) in saved["responses"].as_object().unwrap() {
        assert_eq!(&app.get(path).await.ok(), expected, "{path}");
    }
    assert_eq!(app.balance(&team).await, json!(["0.21", "0.535", "4.79"]));

    assert_eq!(app.count_admitted(&key(2), 3).await, 2);
    let lost = app.verify(json!({"key": key(2), "model": "lab/trial"})).await.ok();
    assert_eq!(fields(&lost, ["code", "reason"]), json!(["MODEL_NOT_ALLOWED", null]));

    let open = json!({"prefix": prefix(&key(1)), "reservation": saved["open_reservation"]});
    app.finish_call(&open, 100, 100).await.ok();
    assert_eq!(app.balance(&team).await, json!(["0.52", "0", "4.48"]));
    app.set_time(app.time() + 2 * MINUTE);
    let events = app.events("start_time=2026-12-24T00:00:00Z").await;
    assert_eq!(
        Value::from_iter(events.iter().map(|event| event["cost"].clone())),
        json!(["0.21", "0.31"])
    );
}
