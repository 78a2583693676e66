//! Tests of groups that follow a plan.

use crate::support::*;

const LARGE: &str = "lab/large";

async fn try_create_follower(app: &TestApp, id: &str, plan: &str, hierarchy: Value) -> ApiResponse {
    let mut body = group_body(id, json!([]), hierarchy);
    body["plan_group_id"] = json!(plan);
    app.post("groups", body).await
}

/// Returns a group that declares nothing but its plan, and a key in it.
async fn follower(app: &TestApp, id: &str, plan: &str, mode: &str) -> (String, String) {
    let created = try_create_follower(app, id, plan, json!({"limit_enforcement": mode})).await;
    let group = text(&created.ok()["id"]);
    let key = app.mint(&group).await;
    (group, key)
}

async fn set_plan(app: &TestApp, group: &str, plan: Option<&str>) -> Value {
    app.update_group(group, json!({"plan_group_id": plan})).await
}

fn from_plan(limit: &Value, plan: &str, follower: &str) -> Value {
    let mut limit = with_source_group(limit, plan);
    limit["follower_group"] = json!(follower);
    limit
}

#[tokio::test]
async fn a_follower_overrides_its_plans_limits_prices_and_budgets_one_by_one() {
    let app = TestApp::new().await;
    let (rate, daily) = (limit("REQUEST", "MINUTE", 60), limit("TOKEN", "DAY", 1000));
    let price = |slug: &str, amount: &str| json!({"slug": slug, "per_request": amount});
    let plan = app.create_group(&[]).await;
    let terms = json!({
        "models": [model(MODEL, &[rate.clone(), daily]), model(LARGE, &[])],
        "prices": [price(MODEL, "1"), price(LARGE, "2")],
        "budgets": budgets(&[("DAY", "10"), ("MONTH", "100")]),
    });
    app.update_group(&plan, terms).await;
    let (group, _) = follower(&app, "acct", &plan, "CASCADING").await;

    let own_daily = limit("TOKEN", "DAY", 5000);
    let own = json!({
        "models": [model(MODEL, std::slice::from_ref(&own_daily)), model("own", &[])],
        "prices": [price(MODEL, "0.5")],
        "budgets": budgets(&[("DAY", "20")]),
    });
    let view = app.update_group(&group, own).await;
    assert_eq!(view["plan_group_id"], plan);
    let limits = [from_plan(&rate, &plan, &group), with_source_group(&own_daily, &group)];
    let expected = json!([model(MODEL, &limits), model("own", &[]), model(LARGE, &[])]);
    assert_eq!(view["effective_models"], expected);
    let prices = [(price(MODEL, "0.5"), &group), (price(LARGE, "2"), &plan)]
        .map(|(price, source)| with_source_group(&price, source));
    assert_eq!(view["effective_prices"], json!(prices));
    let balances = app.balances(&group).await;
    let shown = balances.as_array().unwrap().iter();
    let shown = Value::from_iter(shown.map(|it| fields(it, ["unit", "amount", "source_group"])));
    assert_eq!(shown, json!([["DAY", "20", group], ["MONTH", "100", plan]]));
    assert!(app.pages("groups", 1).await.concat().contains(&view));
}

#[tokio::test]
async fn usage_is_counted_at_each_follower_and_survives_a_change_of_plan() {
    for mode in ["INDEPENDENT", "CASCADING"] {
        let app = TestApp::new().await;
        let trial = app.create_cascading_group(&[limit("REQUEST", "DAY", 2)]).await;
        let pro = app.create_group(&[limit("REQUEST", "DAY", 5)]).await;
        let (group, key) = follower(&app, "a", &trial, mode).await;
        let (_, neighbour) = follower(&app, "b", &trial, mode).await;
        assert_eq!(app.count_admitted(&key, 3).await, 2, "{mode}");
        assert_eq!(app.count_admitted(&neighbour, 3).await, 2, "{mode}");
        assert_eq!(app.current_usage(&trial).await, 0);
        assert_eq!(app.verify_call(&key, 0).await["limit"]["source_group"], trial);

        set_plan(&app, &group, Some(&pro)).await;
        assert_eq!(app.count_admitted(&key, 5).await, 3, "{mode}");
        app.set_limits(&pro, &[limit("REQUEST", "DAY", 6)]).await.ok();
        assert_eq!(app.count_admitted(&key, 2).await, 1, "{mode}");
    }
}

#[tokio::test]
async fn a_followers_descendants_get_its_plan_as_the_mode_decides() {
    for (mode, expected) in [("INDEPENDENT", 3), ("CASCADING", 1)] {
        let app = TestApp::new().await;
        let plan = app.create_group(&[limit("REQUEST", "DAY", 3)]).await;
        let (group, key) = follower(&app, "org", &plan, mode).await;
        let team_key = app.mint(&app.create_child(&group, &[]).await).await;
        assert_eq!(app.count_admitted(&key, 2).await, 2);
        assert_eq!(app.count_admitted(&team_key, 4).await, expected, "{mode}");
    }
}

#[tokio::test]
async fn a_trial_spends_each_followers_own_credit() {
    let app = TestApp::new().await;
    let (trial, _) = app.prepaid_customer("0").await;
    let (pro, _) = app.prepaid_customer("1").await;
    let (group, key) = follower(&app, "a", &trial, "CASCADING").await;
    let (_, uncredited) = follower(&app, "b", &trial, "CASCADING").await;
    app.add_credit(&group, "trial-a", "0.3").await.ok();
    assert_eq!(app.start_call(&uncredited, 1, 1).await["code"], "USAGE_EXCEEDED");

    // A call is billed on the terms that admitted it.
    let open = app.start_call(&key, 100, 100).await;
    set_plan(&app, &group, Some(&pro)).await;
    app.finish_call(&open, 100, 100).await.ok();
    assert_eq!(app.balance(&group).await, json!(["0.3", "0", "1"]));
    assert_eq!(app.balance(&pro).await, json!(["0", "0", "1"]));
    set_plan(&app, &group, Some(&trial)).await;
    assert_eq!(app.start_call(&key, 1, 1).await["budget"]["source_group"], trial);
}

#[tokio::test]
async fn only_a_plans_own_terms_reach_its_followers_and_they_outlast_it() {
    let app = TestApp::new().await;
    let parent = app.create_cascading_group(&[limit("TOKEN", "DAY", 0)]).await;
    let other = app.create_group(&[limit("TOKEN", "MONTH", 0)]).await;
    let plan = app.create_child(&parent, &[limit("REQUEST", "DAY", 3)]).await;
    let (group, key) = follower(&app, "acct", &plan, "CASCADING").await;
    app.update_group(&plan, json!({"enabled": false, "plan_group_id": other})).await;
    assert_eq!(app.count_admitted(&key, 1).await, 1);

    app.delete(&format!("groups/{plan}")).await.ok();
    assert_eq!(app.new_instance(DEFAULT_OPTIONS).count_admitted(&key, 3).await, 2);
    // Sending a group's fields back unchanged must keep working.
    assert_eq!(set_plan(&app, &group, Some(&plan)).await["plan_group_id"], plan);
    try_create_follower(&app, "late", &plan, json!({})).await.error(404, "GROUP_NOT_FOUND");
}

#[tokio::test]
async fn a_limited_model_that_is_lost_with_a_plan_does_not_become_unlimited() {
    for how in ["edit", "change", "removal"] {
        let app = TestApp::new().await;
        let catalogue = app.create_group(&[]).await;
        let plan = app.create_group(&[limit("REQUEST", "DAY", 9)]).await;
        let group = try_create_follower(&app, "acct", &plan, json!({"parent_group_id": catalogue}));
        let group = text(&group.await.ok()["id"]);
        app.update_group(&group, json!({"inherit_models": true})).await;
        let team = app.create_child(&group, &[]).await;
        let keys = [app.mint(&group).await, app.mint(&team).await];
        let large_only = json!({"models": [model(LARGE, &[])]});
        let other = app.create_group(&[]).await;
        app.update_group(&other, large_only.clone()).await;
        let assert_codes = async |code: &str| {
            for key in &keys {
                assert_eq!(app.verify_call(key, 0).await["code"], code, "{how}");
            }
        };
        assert_codes("VALID").await;

        match how {
            "edit" => app.update_group(&plan, large_only).await,
            "change" => set_plan(&app, &group, Some(&other)).await,
            _ => set_plan(&app, &group, None).await,
        };
        assert_codes("MODEL_NOT_ALLOWED").await;
        set_plan(&app, &group, None).await;
        assert_codes("MODEL_NOT_ALLOWED").await;
        app.set_limits(&group, &[]).await.ok();
        assert_codes("VALID").await;
    }
}

#[tokio::test]
async fn removing_an_override_after_leaving_its_plan_does_not_free_an_inherited_model() {
    let app = TestApp::new().await;
    let daily = |threshold| [limit("REQUEST", "DAY", threshold)];
    let (catalogue, plan) = (app.create_group(&[]).await, app.create_group(&daily(50)).await);
    let group = app.create_child(&catalogue, &daily(9)).await;
    let key = app.mint(&group).await;
    app.update_group(&group, json!({"inherit_models": true, "plan_group_id": plan})).await;
    set_plan(&app, &group, None).await;
    for _ in 0..2 {
        app.set_limits(&group, &daily(9)).await.ok();
        assert_eq!(app.verify_call(&key, 0).await["code"], "VALID");
        app.update_group(&group, json!({"models": []})).await;
        assert_eq!(app.verify_call(&key, 0).await["code"], "MODEL_NOT_ALLOWED");
    }
}

#[tokio::test]
async fn a_plan_must_be_another_live_group_of_the_workspace() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let foreign = app.other_workspace().await.create_group(&[]).await;
    let patch = async |plan: Value| {
        let request = app.request("PATCH", &format!("groups/{group}"));
        app.send_expecting_no_change(request.json(json!({"plan_group_id": plan}))).await
    };
    for plan in [&foreign, "aaaaaaaaaaaa", "Pro plan", ""] {
        patch(json!(plan)).await.error(404, "GROUP_NOT_FOUND");
        try_create_follower(&app, "acct", plan, json!({})).await.error(404, "GROUP_NOT_FOUND");
    }
    patch(json!(7)).await.invalid("plan_group_id must be a string");
    patch(json!(group)).await.invalid("its own plan");
}

#[tokio::test]
async fn a_plans_cascading_limit_is_checked_like_the_followers_own() {
    let app = TestApp::new().await;
    let daily = |threshold| [limit("TOKEN", "DAY", threshold)];
    let (small, large) = (app.create_group(&daily(10)).await, app.create_group(&daily(500)).await);
    let root = app.create_cascading_group(&daily(100)).await;
    let under_root = json!({"parent_group_id": root});
    try_create_follower(&app, "a", &large, under_root).await.error(400, "EXCEEDS_PARENT_LIMIT");

    let (org, _) = follower(&app, "org", &large, "CASCADING").await;
    let team = app.create_child(&org, &daily(200)).await;
    let downgrade = app.patch(&format!("groups/{org}"), json!({"plan_group_id": small})).await;
    assert_eq!(
        downgrade.error(400, "EXCEEDS_PARENT_LIMIT")["hint"],
        format!(
            "For {MODEL}, group {team} would allow 200 tokens per day, but its ancestor {org} only 10."
        )
    );
}

#[tokio::test]
async fn plans_add_one_round_trip_to_a_first_verify_and_none_later() {
    let app = TestApp::new().await;
    let rate = [limit("REQUEST", "MINUTE", 60)];
    let (org, _) = follower(&app, "org", &app.create_group(&[]).await, "INDEPENDENT").await;
    let plan = app.create_group(&rate).await;
    let team = try_create_follower(&app, "team", &plan, json!({"parent_group_id": org})).await;
    let key = app.mint(&text(&team.ok()["id"])).await;

    // The key; its groups and possible account; both plans; the charge.
    let cold = app.new_instance(DEFAULT_OPTIONS);
    let verdict = app.dynamo.assert_round_trips(&[1, 2, 1, 1], cold.verify_call(&key, 10)).await;
    app.dynamo.assert_round_trips(&[1, 1], cold.verify_call(&key, 10)).await;
    app.dynamo.assert_round_trips(&[1, 1], cold.settle(&key, &verdict, 5)).await.ok();
}

#[tokio::test]
async fn a_plan_that_cannot_be_read_fails_closed() {
    let app = TestApp::new().await;
    let plan = app.create_group(&[limit("REQUEST", "DAY", 0)]).await;
    let (group, key) = follower(&app, "acct", &plan, "INDEPENDENT").await;
    app.set_limits(&group, &[]).await.ok();
    let call = json!({"key": key, "model": MODEL});

    let throttled = plan.clone();
    app.dynamo.inject(move |op| op.mentions(&throttled).then_some(Fault::Throttle));
    app.new_instance(DEFAULT_OPTIONS).verify(call.clone()).await.error(503, "STORAGE_UNAVAILABLE");
    app.dynamo.clear_faults();
    let item_key = json!({"pk": {"S": format!("groups#{}", app.workspace)}, "sk": {"S": plan}});
    app.dynamo.send_directly("DeleteItem", json!({"Key": item_key})).await;
    app.verify(call).await.error(503, "STORAGE_UNAVAILABLE");
    app.get("groups").await.error(503, "STORAGE_UNAVAILABLE");
}

#[tokio::test]
async fn a_group_is_format_4_while_it_has_a_plan_or_has_lost_a_limited_model_with_one() {
    let app = TestApp::new().await;
    let plan = app.create_group(&[limit("REQUEST", "DAY", 9)]).await;
    let (group, _) = follower(&app, "acct", &plan, "INDEPENDENT").await;
    let formats = async || {
        sorted(app.dynamo.items_of_kind("groups").await.iter().map(|it| text(&it["format"]["N"])))
    };
    assert_eq!(formats().await, ["1", "4"]);
    set_plan(&app, &group, None).await;
    assert_eq!(formats().await, ["1", "4"]);
    app.set_limits(&group, &[limit("REQUEST", "DAY", 0)]).await.ok();
    assert_eq!(formats().await, ["1", "1"]);
}
