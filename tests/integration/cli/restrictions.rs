//! The flags for per-key models and limits, and for a group that inherits its parent's models.

use super::helpers::collapse_spaces;
use crate::support::*;

fn restrictions(key: &Value) -> Value {
    json!([key["allowed_models"], key["rate_limits"], key["usage_limits"]])
}

#[track_caller]
fn assert_has_line(ran: &CommandOutput, line: &str) {
    assert!(
        collapse_spaces(&ran.stdout).iter().any(|actual| actual == line),
        "{line:?} is not in {ran:#?}"
    );
}

#[test]
fn key_models_and_limits_are_set_replaced_and_cleared_independently() {
    let dev = DevServer::start();
    let flags =
        "--customer sample --model a --model b --limit requests/minute=2 --limit tokens/day=9";
    let (rate, usage) = (limit("REQUEST", "MINUTE", 2), limit("TOKEN", "DAY", 9));
    let given = json!([["a", "b"], [rate], [usage]]);
    assert_eq!(restrictions(&dev.shell.run(&format!("key create {flags} --json")).ok()), given);
    dev.shell.run_with_stdin(&format!("register {flags}"), key(1)).exits(0);

    let update =
        |flags: &str| dev.shell.run_with_stdin(&format!("key update {flags} --json"), key(1));
    let after = |flags: &str| restrictions(&update(flags).ok());
    assert_eq!(after("--name prod"), given);
    assert_eq!(after("--model c"), json!([["c"], [rate], [usage]]));
    assert_eq!(after("--limit tokens/day=9"), json!([["c"], [], [usage]]));
    assert_eq!(after("--all-models"), json!([null, [], [usage]]));
    assert_eq!(after("--no-limits"), json!([null, [], []]));

    update("--model c --all-models").exits(2);
    update("--limit tokens/day=9 --no-limits").exits(2);
    update("--limit 60").fails(2, "requests/minute=60");
    update("--limit tokens/day=1 --limit tokens/day=2").fails(1, "usage_limits");
}

#[test]
fn output_shows_key_restrictions_last_use_and_limit_source() {
    let dev = DevServer::start();
    let register = "register --customer sample --model lab/model --limit tokens/month=9";
    dev.shell.run_with_stdin(register, key(1)).exits(0);
    let output = dev.shell.run_with_stdin("key show", key(1));
    for line in ["last used no record", "models lab/model", "own limits 9 tokens/month"] {
        assert_has_line(&output, line);
    }

    let verify = |tokens: u64| {
        dev.shell.run_with_stdin(&format!("key verify --model lab/model --tokens {tokens}"), key(1))
    };
    assert_has_line(&verify(4).exits(0), "left 5 of 9 tokens/month, the key's own");
    assert_has_line(&verify(10).fails(1, "USAGE_EXCEEDED"), "limit 9 tokens/month, the key's own");

    let used = text(&dev.shell.run_with_stdin("key show --json", key(1)).ok()["last_used_at"]);
    assert_has_line(&dev.shell.run_with_stdin("key show", key(1)), &format!("last used {used}"));
    let listed = collapse_spaces(&dev.shell.run("key list --customer sample").stdout);
    assert!(listed[1].ends_with(&format!("never {used} lab/model 9 tokens/month")), "{listed:?}");
}

#[test]
fn model_inheritance_can_be_turned_on_and_off() {
    let dev = DevServer::start();
    let created = dev.shell.run("group create team --parent-customer sample --inherit-models");
    assert_has_line(&created, "inherits its parent's models");
    assert!(dev.shell.run("group list").stdout.contains("0 + parent's"));
    dev.shell.run_with_stdin("register --customer team", key(1)).exits(0);
    let verdict_after = |flags: &str| {
        dev.shell.run(&format!("group update --customer team {flags}")).exits(0);
        text(
            &dev.shell.run_with_stdin("key verify --model lab/model --json", key(1)).json()["code"],
        )
    };
    assert_eq!(verdict_after("--name Team"), "VALID");
    assert_eq!(verdict_after("--no-inherit-models"), "MODEL_NOT_ALLOWED");
    dev.shell.run("group show --customer team").exits(0).never_prints("inherits");
    assert_eq!(verdict_after("--inherit-models"), "VALID");

    let both = "group create both --parent-customer sample --inherit-models --model m --json";
    assert_eq!(dev.shell.run(both).ok()["effective_models"].as_array().unwrap().len(), 2);
    dev.shell.run("group create root --inherit-models").fails(2, "--parent");
    dev.shell.run("group update --customer team --inherit-models --no-inherit-models").exits(2);
}

/// A shell that points at a stub of an older server. The stub serves only an OpenAPI document, in
/// which models have limits and keys do not.
pub async fn shell_with_older_server(dev: &DevServer) -> Shell {
    let spec = json!({"components": {"schemas": {"Model": {"properties": {"rate_limits": {}}}}}});
    let spec = axum::routing::get(async move || spec.to_string());
    let older = serve(axum::Router::new().route("/v1/spec", spec)).await;
    dev.shell.with([("KEYWARD_URL", older)])
}

#[tokio::test(flavor = "multi_thread")]
async fn flags_that_an_older_server_would_ignore_are_rejected() {
    let dev = tokio::task::block_in_place(DevServer::start);
    let (shell, group) = (shell_with_older_server(&dev).await, &dev.group);
    for (command, ignored) in [
        (format!("key create --group {group} --model small"), "a key's --model"),
        (format!("register --group {group} --limit requests/minute=2"), "a key's --model"),
        ("key update --name prod --model small".to_owned(), "a key's --model"),
        ("key update --name prod --limit tokens/day=9".to_owned(), "a key's --model"),
        (format!("group create a --parent {group} --model m --inherit-models"), "--inherit"),
        (format!("group update {group} --no-models --inherit-models"), "--inherit"),
    ] {
        tokio::task::block_in_place(|| shell.run_with_stdin(&command, key(1)))
            .fails(1, &format!("older release, which would ignore {ignored}"));
    }
}

#[test]
fn warns_when_the_group_lacks_an_allowed_model() {
    let dev = DevServer::start();
    for command in ["register --customer sample", "key create --customer sample", "key update"] {
        let line = format!("{command} --model {MODEL} --model typo");
        dev.shell.run_with_stdin(&line, key(1)).fails(0, "note: the key's group lacks typo, which");
    }
    assert_eq!(
        dev.shell.run_with_stdin(&format!("key update --model {MODEL}"), key(1)).exits(0).stderr,
        ""
    );
    dev.shell.run("group create other --model another").exits(0);
    dev.shell
        .run_with_stdin("key update --to-customer other", key(1))
        .fails(0, &format!("lacks {MODEL}"));
}
