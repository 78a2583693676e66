//! A key's own models and limits.

use crate::support::*;

async fn restricted(world: &World, group: &str, restrictions: Value) -> String {
    text(&world.post(&format!("groups/{group}/api_keys"), restrictions).await.ok()["api_key"])
}

fn path(key: &str) -> String {
    format!("api_keys?prefix={}", prefix(key))
}

async fn two_models(world: &World, external_id: &str) -> String {
    let group = new_group(external_id, json!([{"slug": MODEL}, {"slug": "small"}]), json!({}));
    text(&world.post("groups", group).await.ok()["id"])
}

#[tokio::test]
async fn a_key_calls_only_the_models_that_both_it_and_its_group_allow() {
    let world = World::new().await;
    let group = two_models(&world, "acct").await;
    let key = restricted(&world, &group, json!({"allowed_models": ["small", "foreign"]})).await;
    let codes = async || {
        let mut codes = Vec::new();
        for slug in [MODEL, "small", "foreign"] {
            codes.push(text(&world.verify(json!({"key": key, "model": slug})).await.ok()["code"]));
        }
        codes
    };
    assert_eq!(codes().await, ["MODEL_NOT_ALLOWED", "VALID", "MODEL_NOT_ALLOWED"]);
    let verdict = world.verify(json!({"key": key})).await.ok();
    assert_eq!(verdict["effective_models"], json!([model("small", &[])]));

    let renamed = world.patch(&path(&key), json!({"name": "n"})).await.ok();
    assert_eq!(renamed["allowed_models"], json!(["small", "foreign"]));
    assert_eq!(world.tap.items_of("key").await[0]["format"]["N"], "3");
    world.patch(&path(&key), json!({"allowed_models": null})).await.ok();
    assert_eq!(codes().await, ["VALID", "VALID", "MODEL_NOT_ALLOWED"]);
    assert_eq!(world.tap.items_of("key").await[0]["format"]["N"], "1");
}

#[tokio::test]
async fn an_allowed_model_is_matched_whole() {
    let world = World::new().await;
    let group = two_models(&world, "acct").await;
    let key = restricted(&world, &group, json!({"allowed_models": ["sma", "smaller", "*"]})).await;
    let verdict = world.verify(json!({"key": key, "model": "small"})).await.ok();
    assert_eq!(verdict["code"], "MODEL_NOT_ALLOWED");
}

#[tokio::test]
async fn each_restriction_alone_shuts_out_older_releases_and_outlasts_other_changes() {
    for (field, value) in [
        ("allowed_models", json!([MODEL])),
        ("rate_limits", json!([limit("REQUEST", "MINUTE", 2)])),
        ("usage_limits", json!([limit("TOKEN", "DAY", 2)])),
    ] {
        let world = World::new().await;
        let key = restricted(&world, &world.group(&[]).await, json!({field: value})).await;
        assert_eq!(world.tap.items_of("key").await[0]["format"]["N"], "3", "{field}");
        assert_eq!(world.patch(&path(&key), json!({"name": "n"})).await.ok()[field], value);
    }
}

#[tokio::test]
async fn a_report_leaves_a_keys_request_limit_alone() {
    let world = World::new().await;
    let own = json!({"rate_limits": [limit("REQUEST", "MINUTE", 2)]});
    let key = restricted(&world, &world.group(&[]).await, own).await;
    world.report(&key, 500, "r").await.ok();
    assert_eq!(world.tap.items_of("counter").await, [] as [Value; 0]);
    assert_eq!(world.admitted(&key, 3).await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_keys_limit_is_exact_across_instances_and_its_refusals_cost_its_group_nothing() {
    let world = World::new().await;
    for threshold in [30, 1_000_000] {
        let group = world.group(&[limit("REQUEST", "DAY", threshold)]).await;
        let own = limit("REQUEST", "MINUTE", 10);
        let key = restricted(&world, &group, json!({"rate_limits": [own]})).await;
        let spend = |instance: World, _| {
            let key = key.clone();
            async move { instance.spend(&key, 0).await }
        };
        let (admitted, refused): (Vec<_>, Vec<_>) =
            at_once(&world, 60, spend).await.into_iter().partition(|it| it["valid"] == true);
        assert_eq!((admitted.len(), world.used(&group).await), (10, 10));
        let mut hit = sourced(&own, &group);
        hit["source_key"] = json!(prefix(&key));
        assert!(refused.iter().all(|verdict| verdict["limit"] == hit), "{refused:?}");
    }
}

#[tokio::test]
async fn a_keys_count_is_over_all_its_models_moves_with_it_and_is_settled() {
    let world = World::new().await;
    let (old, new) = (two_models(&world, "old").await, two_models(&world, "new").await);
    let key =
        restricted(&world, &old, json!({"usage_limits": [limit("TOKEN", "MONTH", 1000)]})).await;
    let left = async || world.spend(&key, 0).await["allowances"][0]["remaining"].clone();
    let verdicts = [world.spend(&key, 300).await, world.spend(&key, 100).await];
    world.verify(json!({"key": key, "model": "small", "tokens": 50})).await.ok();
    world.patch(&path(&key), json!({"group_id": new})).await.ok();
    assert_eq!(left().await, 550);

    let cold = || world.instance(USUAL);
    world.tap.in_waves(&[1, 1, 1], cold().settle(&key, &verdicts[0], 20)).await.ok();
    world.tap.in_waves(&[1, 1, 1, 1], cold().settle(&key, &verdicts[1], 130)).await.ok();
    world.tap.in_waves(&[1, 2, 1, 1], cold().report(&key, 5, "r")).await.ok();
    assert_eq!(world.tap.in_waves(&[1, 1], left()).await, 795);
    world.patch(&path(&key), json!({"usage_limits": null})).await.ok();
    assert!(left().await.is_null());
}

#[tokio::test]
async fn the_restrictions_of_every_record_that_a_key_matches_apply() {
    let world = World::new().await;
    let group = two_models(&world, "acct").await;
    let registration = json!({"key": key(1), "allowed_models": [MODEL]});
    world.send(world.registration(&group, registration.to_string())).await.ok();
    let daily = [limit("REQUEST", "DAY", 2)];
    let adoption = json!({"digest": digest("sha256", &key(1)), "usage_limits": daily});
    world.send(world.adoption(&group, adoption)).await.ok();
    assert_eq!(world.admitted(&key(1), 3).await, 2);
    let other = world.verify(json!({"key": key(1), "model": "small"})).await.ok();
    assert_eq!(other["code"], "MODEL_NOT_ALLOWED");
}

#[tokio::test]
async fn a_restriction_that_cannot_be_enforced_or_holds_the_key_is_refused() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    world.register(&group, &key(1)).await.ok();
    let cases = [
        ("allowed_models", json!([]), "must hold 1 to 200 slugs"),
        ("allowed_models", json!([""]), "allowed_models[0] must be"),
        ("allowed_models", json!([key(1), key(2)]), "must not contain the key"),
        ("rate_limits", json!([limit("TOKEN", "DAY", 1)]), "SECOND or MINUTE"),
        ("usage_limits", json!([limit("OUTPUT_TOKEN", "DAY", 1)]), "REQUEST or TOKEN"),
    ];
    for (field, value, message) in cases {
        let registration =
            world.registration(&group, json!({"key": key(2), field: value}).to_string());
        world.send_harmless(registration).await.invalid(message);
        let change = world.request("PATCH", &path(&key(1))).json(json!({field: value}));
        world.send_harmless(change).await.invalid(message);
    }
}
