//! `keyward group`.

use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::{StatusCode, Uri};

use super::helpers::collapse_spaces;
use crate::support::*;

#[test]
fn group_commands_render_the_tree_limits_and_usage() {
    let dev = DevServer::start();
    let run = |line: String| collapse_spaces(&dev.shell.run(&line).exits(0).stdout);
    let create =
        |rest: String| text(&dev.shell.run(&format!("group create {rest} --json")).ok()["id"]);
    let root = create("acme --name Acme --mode cascading --model m --limit tokens/day=1000".into());
    let team =
        create(format!("team --parent {root} --model m --model free --limit requests/day=4"));
    dev.shell.write("models.json", r#"[{"slug": "m"}]"#);
    let leaf = create(format!("leaf --parent {team} --models-file models.json"));
    let last = create(format!("zed --parent {root} --model m"));

    let tree = [
        "GROUP ID MODE MODELS NAME".to_owned(),
        format!("acme {root} cascading 1 Acme"),
        format!("├── team {team} cascading 2"),
        format!("│ └── leaf {leaf} cascading 1"),
        format!("└── zed {last} cascading 1"),
        format!("sample {} independent 1 Sample group", dev.group),
    ];
    assert_eq!(run("group list".into()), tree);
    let output = run(format!("group show {team}"));
    assert!(output.contains(&"m 4 requests/day this group".into()), "{output:?}");
    assert!(output.contains(&format!("m 1000 tokens/day acme ({root})")), "{output:?}");

    let key = dev.shell.run(&format!("key create --group {leaf}")).exits(0).stdout;
    dev.shell.run_with_stdin("key verify --model m --tokens 500", &key).exits(0);
    let rejected = dev
        .shell
        .run_with_stdin("key verify --model m --tokens 1001", &key)
        .fails(1, "USAGE_EXCEEDED");
    assert!(rejected.stdout.contains(&format!("1000 tokens/day from {root}")));
    let usage = run(format!("group usage {leaf}"));
    assert!(
        usage[0].starts_with("m █████░░░░░░░░░░░░░░░ 25% 1 of 4 requests/day resets "),
        "{usage:?}"
    );
    assert!(
        usage[1].starts_with("m ██████████░░░░░░░░░░ 50% 500 of 1000 tokens/day resets "),
        "{usage:?}"
    );

    run(format!("group delete {team}"));
    assert_eq!(dev.verify(&key)["code"], "REVOKED");
    let gone = dev.shell.run(&format!("group show {leaf} --json")).fails(1, "No such group");
    assert_eq!(gone.json()["code"], "GROUP_NOT_FOUND");
    let too_long = dev.shell.with([("KEYWARD_URL", format!("{}/v1/gateway", dev.url))]);
    too_long.run("group list").fails(1, "KEYWARD_URL should end before /v1");
    dev.shell.run("group create x --model m --limit 60").fails(2, "requests/minute=60");
}

#[test]
fn update_changes_only_the_given_fields() {
    let dev = DevServer::start();
    let group = dev.add_group("acct");
    let update = |flags: &str| dev.shell.run(&format!("group update {group} {flags}"));
    let output = collapse_spaces(&update("--pause --name Acme").exits(0).stdout);
    assert!(
        output.contains(&"m no limit".into())
            && output.iter().any(|line| line.starts_with("paused by"))
    );
    assert!(dev.shell.run("group list").stdout.contains("acct (paused)"));
    let changed = update("--model n --limit tokens/day=5 --json").ok();
    assert_eq!(changed["models"], json!([model("n", &[limit("TOKEN", "DAY", 5)])]));
    assert_eq!(json!([changed["enabled"], changed["metadata"]["name"]]), json!([false, "Acme"]));
    let changed = update("--resume --no-models --json").ok();
    assert_eq!(json!([changed["enabled"], changed["models"]]), json!([true, []]));
    update("--limit tokens/day=5").fails(1, "lists no models");
    dev.shell.run("group create x --plan acct --limit tokens/day=5").fails(2, "--model");
    update("--no-models --limit tokens/day=5").exits(2);
    update("--json").exits(2);
}

#[test]
fn model_edits_keep_the_other_models_and_a_replacement_says_what_it_removed() {
    let dev = DevServer::start();
    dev.shell.run("group create acct --model a --model b --limit tokens/day=5").exits(0);
    let update =
        |flags: &str| dev.shell.run(&format!("group update --customer acct {flags} --json"));
    let (daily, rate) = (limit("TOKEN", "DAY", 5), limit("REQUEST", "MINUTE", 120));
    let both = [rate.clone(), daily];

    assert_eq!(
        update("--add-model a --add-model c --add-model d").exits(0).stderr,
        "note: added with no limit, unlike the group's other models: c, d\n"
    );
    let edited = update("--remove-model d --limit requests/minute=120").ok();
    assert_eq!(
        edited["models"],
        json!([model("a", &both), model("b", &both), model("c", &[rate])])
    );
    update("--remove-model typo --name renamed").fails(1, "does not list typo");
    update("--add-model e --model a").exits(2);

    let replaced = update("--model a --limit requests/minute=60").exits(0);
    assert_eq!(
        replaced.stderr,
        "note: removed 2 models: b, c\nnote: removed 5 tokens/day from a\n"
    );
    assert_eq!(replaced.json()["metadata"]["name"], Value::Null);
}

#[test]
fn concurrent_edits_of_models_and_prices_all_take_effect() {
    let dev = DevServer::start();
    dev.shell.run("group create acct --model retired").exits(0);
    let slugs = ["a", "b", "c", "d", "e", "f"];
    let edits = slugs.iter().flat_map(|slug| {
        [format!("group update --add-model {slug}"), format!("price set {slug} --per-request 1")]
    });
    std::thread::scope(|scope| {
        for edit in edits.chain(["group update --remove-model retired".to_owned()]) {
            let shell = &dev.shell;
            scope.spawn(move || shell.run(&format!("{edit} --customer acct")).exits(0));
        }
    });

    let group = dev.shell.run("group show --customer acct --json").ok();
    for list in ["models", "prices"] {
        let entries = group[list].as_array().unwrap().iter();
        let mut stored = Vec::from_iter(entries.map(|entry| text(&entry["slug"])));
        stored.sort();
        assert_eq!(stored, slugs, "{list}");
    }
}

#[test]
fn a_change_of_plan_warns_if_it_lowers_or_removes_a_total_budget() {
    let dev = DevServer::start();
    let run = |line: &str| dev.shell.run(line).exits(0);
    for (plan, budget) in [("trial", "total=0"), ("bundle", "total=50"), ("arrears", "month=9")] {
        run(&format!("group create {plan} --model m --budget {budget}"));
        run(&format!("price set m --customer {plan} --per-request 1"));
    }
    let shown = collapse_spaces(&run("group create acct --plan trial --mode cascading").stdout);
    assert!(shown.iter().any(|line| line.starts_with("plan trial (")), "{shown:?}");
    run("credit add 5 --customer acct --id welcome");
    let listed = dev.shell.run("budget list --json").ok();
    assert_eq!(fields(&listed[0], ["external_entity_id", "remaining"]), json!(["acct", "5"]));

    let steps = [
        ("--plan bundle", ""),
        ("--plan trial", "warning: the total budget fell from 50 to 0, which leaves 5\n"),
        ("--plan trial", ""),
        (
            "--plan arrears",
            "warning: the group no longer has a total budget, so its balance of 5 is neither enforced nor charged\n",
        ),
        (
            "--no-plan",
            "note: its keys can no longer call: m\nwarning: the group no longer has a month budget\n",
        ),
        ("--plan trial", "warning: the group now has a total budget, with 5 left\n"),
    ];
    for (flags, expected) in steps {
        assert_eq!(
            run(&format!("group update --customer acct {flags}")).stderr,
            expected,
            "{flags}"
        );
    }
    dev.shell.run("group update --customer acct --plan gold").fails(1, "cannot find --plan");
}

#[test]
fn a_change_of_plan_names_the_models_whose_price_changed() {
    let dev = DevServer::start();
    let run = |line: &str| dev.shell.run(line).exits(0);
    for plan in ["basic", "pro"] {
        run(&format!("group create {plan} --model a --model b --model c"));
        run(&format!("price set a b --customer {plan} --per-request 1"));
    }
    run("price set b c --customer pro --per-request 2");
    run("group create acct --plan basic");
    for plan in ["pro", "basic"] {
        let changed = run(&format!("group update --customer acct --plan {plan}"));
        assert_eq!(changed.stderr, "note: the price has changed for: b, c\n");
    }
}

#[test]
fn list_names_each_followers_plan() {
    let dev = DevServer::start();
    let run = |line: &str| dev.shell.run(line).exits(0).stdout;
    run("group create pro --model m");
    run("group create acct --plan pro");
    assert!(run("group list").contains("0 + plan pro"));
    run("group delete --customer pro");
    run("group create pro --model m");
    assert!(run("group list").contains("0 + a deleted plan"));
}

/// Serves 40 pages of 250 groups, and fails the first request for the last one with `status`.
async fn serve_group_pages(group: Value, status: u16) -> String {
    let requests = std::sync::Arc::new(AtomicUsize::new(0));
    let respond = move |uri: Uri| async move {
        let cursor = uri.query().unwrap().rsplit_once("cursor=").unwrap().1;
        let page: usize = cursor.parse().unwrap_or(0);
        if page == 39 && requests.fetch_add(1, Ordering::SeqCst) == 0 {
            return (StatusCode::from_u16(status).unwrap(), String::new());
        }
        let pagination = json!({"has_more": page < 39, "cursor": (page + 1).to_string()});
        let items = vec![group.to_string(); 250].join(",");
        (StatusCode::OK, format!(r#"{{"items":[{items}],"pagination":{pagination}}}"#))
    };
    serve(axum::Router::new().fallback(respond)).await
}

#[tokio::test(flavor = "multi_thread")]
async fn list_retries_a_throttled_page_and_never_prints_half_an_array() {
    let dev = DevServer::start();
    let slug = "m".repeat(255);
    let models = String::from_iter((0..6).map(|number| format!(" --model {}{number}", &slug[1..])));
    let group = dev.shell.run(&format!("group create acct --json{models}")).ok();
    let list = async |status, flags: &str| {
        let url = serve_group_pages(group.clone(), status).await;
        dev.shell.with([("KEYWARD_URL", url)]).run(&format!("group list{flags}"))
    };
    assert_eq!(list(429, "").await.exits(0).stdout.lines().count(), 10_001);
    let listed = list(429, " --json").await.exits(0).stdout;
    assert!(listed.len() > 32 << 20, "too small to need a temporary file");
    let groups: Vec<serde::de::IgnoredAny> = serde_json::from_str(&listed).unwrap();
    assert_eq!(groups.len(), 10_000);
    assert!(list(403, " --json").await.exits(1).json()["error"].is_string());
}
