//! Tests of group trees: depth, enforcement modes and the rules between parent and child limits.

use proptest::prelude::*;
use proptest::sample::Index;

use crate::support::group_model::{GroupTree, any_models, assert_exceeds_parent};
use crate::support::*;

fn per_minute(threshold: u64) -> [Value; 1] {
    [limit("REQUEST", "MINUTE", threshold)]
}

#[tokio::test]
async fn a_tree_has_one_enforcement_mode_and_at_most_five_levels() {
    let app = TestApp::new().await;
    let mut parent = app.create_cascading_group(&[]).await;
    let other_mode = json!({"parent_group_id": parent, "limit_enforcement": "INDEPENDENT"});
    app.try_create_group(other_mode, &[]).await.invalid("must be the parent's, CASCADING");
    for _ in 2..=5 {
        let child = app.try_create_child(&parent, &[]).await.ok();
        assert_eq!(
            child["hierarchy"],
            json!({"limit_enforcement": "CASCADING", "parent_group_id": parent})
        );
        parent = text(&child["id"]);
    }
    app.try_create_child(&parent, &[]).await.invalid("at most 5 levels");
    for unknown in ["", "nowhere", "aaaaaaaaaaaa", &"a".repeat(60)] {
        app.try_create_child(unknown, &[]).await.error(404, "GROUP_NOT_FOUND");
    }
}

#[tokio::test]
async fn a_cascading_limit_cannot_exceed_any_ancestors_limit() {
    let app = TestApp::new().await;
    let root = app.create_cascading_group(&per_minute(100)).await;
    let middle = app.create_child(&root, &[]).await;
    assert_exceeds_parent(app.try_create_child(&middle, &per_minute(101)).await);
    let leaf = app.create_child(&middle, &per_minute(100)).await;
    assert_exceeds_parent(app.set_limits(&leaf, &per_minute(101)).await);
    assert_exceeds_parent(app.set_limits(&root, &per_minute(99)).await);
    let lowered = app.set_limits(&middle, &per_minute(99)).await;
    let hint = format!(
        "For {MODEL}, group {leaf} would allow 100 requests per minute, but its ancestor {middle} only 99."
    );
    assert_eq!(lowered.body["hint"], hint);
    assert_exceeds_parent(lowered);
    app.create_child(&middle, &[limit("REQUEST", "SECOND", 500), limit("TOKEN", "MINUTE", 500)])
        .await;

    app.delete(&format!("groups/{middle}")).await.ok();
    app.set_limits(&root, &per_minute(1)).await.ok();
}

#[tokio::test]
async fn removing_a_limited_model_never_makes_it_unlimited_for_descendants() {
    let app = TestApp::new().await;
    let daily = [limit("REQUEST", "DAY", 1000)];
    for root in [app.create_group(&daily).await, app.create_cascading_group(&daily).await] {
        let middle = app.create_child(&root, &[]).await;
        let limited_key = app.mint(&app.create_child(&middle, &daily).await).await;
        let existing_key = app.mint(&middle).await;
        let set_models = async |models: Value| {
            app.patch(&format!("groups/{root}"), json!({"models": models})).await.ok()
        };
        set_models(json!([])).await;
        set_models(json!([{"slug": "other"}])).await;
        let later_key = app.mint(&app.create_child(&middle, &[]).await).await;
        let codes = async || {
            let verdicts = [
                app.verify_call(&existing_key, 0).await,
                app.verify_call(&later_key, 0).await,
                app.verify_call(&limited_key, 0).await,
            ];
            verdicts.map(|verdict| text(&verdict["code"]))
        };
        assert_eq!(codes().await, ["MODEL_NOT_ALLOWED", "MODEL_NOT_ALLOWED", "VALID"]);
        assert_eq!(app.get(&format!("groups/{middle}")).await.ok()["effective_models"], json!([]));

        app.set_limits(&middle, &daily).await.ok();
        assert_eq!(codes().await, ["VALID"; 3]);
        app.set_limits(&middle, &[]).await.ok();
        assert_eq!(codes().await[0], "MODEL_NOT_ALLOWED");
        app.set_limits(&root, &[]).await.ok();
        set_models(json!([])).await;
        assert_eq!(codes().await, ["VALID"; 3]);
    }
}

/// Asserts only a lower bound on the delays, so a slow machine cannot make it fail.
#[tokio::test]
async fn reading_descendants_is_paced_to_leave_capacity_for_verify() {
    let app = TestApp::new().await;
    let root = app.create_cascading_group(&per_minute(100)).await;
    let large: Value =
        (0..200).map(|number| json!({"slug": format!("{}{number}", "🔑".repeat(250))})).collect();
    for number in 0..12 {
        app.post(
            "groups",
            group_body(&number.to_string(), large.clone(), json!({"parent_group_id": root})),
        )
        .await
        .ok();
    }
    let (sent, arrivals) = std::sync::mpsc::channel();
    app.dynamo.inject(move |op| {
        sent.send((op.name == "Query", std::time::Instant::now())).unwrap();
        None
    });
    app.set_limits(&root, &per_minute(50)).await.ok();
    let arrivals: Vec<_> = arrivals.try_iter().skip_while(|(is_query, _)| !is_query).collect();
    let (read_units, seconds) =
        (12.0 * 200_000.0 / 4096.0, (arrivals[arrivals.len() - 1].1 - arrivals[0].1).as_secs_f64());
    assert!(read_units / seconds <= 1000.0, "{read_units} units in {seconds} s");
}

#[tokio::test]
async fn lowering_a_limit_checks_only_the_first_1000_descendants() {
    let app = TestApp::new().await;
    let root = app.create_cascading_group(&per_minute(100)).await;
    let child = app.create_child(&root, &per_minute(10)).await;
    let template = app.dynamo.items_of_kind("groups").await.pop().unwrap();
    assert_eq!(template["sk"]["S"], child);
    app.delete(&format!("groups/{child}")).await.ok();
    // The 999th descendant has a threshold of 50, and those after the 1,000th have 90. The deleted
    // child may sort anywhere among them.
    for numbers in (1..=1100).collect::<Vec<_>>().chunks(25) {
        let put = |&number: &usize| {
            let mut item = template.clone();
            let threshold = [(998, "10"), (999, "50"), (1000, "10")];
            let threshold =
                threshold.iter().find(|entry| number <= entry.0).map_or("90", |it| it.1);
            item["sk"]["S"] = json!(format!("{root}{number:012}"));
            item["models"]["S"] = json!(text(&item["models"]["S"]).replace("10", threshold));
            json!({"PutRequest": {"Item": item}})
        };
        let puts: Value = numbers.iter().map(put).collect();
        app.dynamo.send_directly("BatchWriteItem", json!({"RequestItems": {TABLE: puts}})).await;
    }
    assert_exceeds_parent(app.set_limits(&root, &per_minute(49)).await);
    app.dynamo.take_ops();
    app.set_limits(&root, &per_minute(50)).await.ok();
    assert_eq!(app.dynamo.take_op_names(), ["BatchGetItem", "Query", "PutItem"]);
}

#[test]
fn effective_limits_on_random_trees_match_the_reference_model() {
    let steps = prop::collection::vec((0..4, any::<Index>(), any_models(4)), 4..16);
    check_property(
        24,
        (any::<bool>(), any_models(6), steps),
        async |app, (cascading, root, steps)| {
            let mut tree = GroupTree { cascading, groups: Vec::new() };
            tree.create(app, None, root).await;
            for (action, pick, models) in steps {
                let count = tree.groups.len();
                match action {
                    0 => tree.update(app, pick.index(count), models).await,
                    1 => tree.create(app, Some(pick.index(count)), models).await,
                    _ => tree.create(app, Some(count - 1), models).await,
                }
            }
            let listed = app.pages("groups", 3).await.concat();
            assert_eq!(listed.len(), tree.groups.len());
            for (index, node) in tree.groups.iter().enumerate() {
                let group = app.get(&format!("groups/{}", node.id)).await.ok();
                assert_eq!(group["effective_models"], tree.effective_models(index));
                assert!(listed.contains(&group));
            }
        },
    );
}
