use crate::support::*;

/// The lines of `output`, with single spaces between their columns.
pub fn squeezed(output: &str) -> Vec<String> {
    output.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn groups_are_drawn_with_their_limits_and_usage() {
    let dev = Dev::start();
    let run = |line: String| squeezed(&dev.shell.run(&line).exits(0).stdout);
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
    let shown = run(format!("group show {team}"));
    assert!(shown.contains(&"m 4 requests/day this group".into()), "{shown:?}");
    assert!(shown.contains(&format!("m 1000 tokens/day acme ({root})")), "{shown:?}");

    let key = dev.shell.run(&format!("key create --group {leaf}")).exits(0).stdout;
    dev.shell.feed("key verify --model m --tokens 500", &key).exits(0);
    let refused =
        dev.shell.feed("key verify --model m --tokens 1001", &key).fails(1, "USAGE_EXCEEDED");
    assert!(refused.stdout.contains(&format!("1000 tokens/day from {root}")));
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
fn keys_are_listed_as_plain_text_and_revoked_by_any_prefix() {
    let dev = Dev::start();
    let (key, name) = (format!("-/../{}", key(1)), "a\u{1b}[2J\u{9b}\nb\u{202e}");
    dev.shell.pipe(&["register", "--group", &dev.group, "--name", name], &key).exits(0);
    let list = format!("key list --group {}", dev.group);
    assert!(
        dev.shell.run(&list).stdout.ends_with("none        a\\u001b[2J\\u009b\\u000ab\\u202e\n")
    );
    assert_eq!(dev.shell.run(&format!("{list} --json")).hides("\u{9b}").ok()[0]["name"], name);

    assert_eq!(
        dev.shell.run(&format!("key revoke {} --json", prefix(&key))).ok(),
        json!({"prefix": prefix(&key)})
    );
    dev.shell.feed("key verify", &key).fails(1, "REVOKED");
    assert_eq!(dev.shell.run(&format!("{list} --json")).ok(), json!([]));
    dev.shell.feed("key verify", "one\ntwo\n").fails(1, "several lines");
}

#[test]
fn a_key_is_found_changed_and_revoked_by_its_prefix_or_whole() {
    let dev = Dev::start();
    let other = dev.add_group("other");
    dev.shell.feed(&format!("register --group {} --name old", dev.group), key(1)).exits(0);
    let update = |flags: &str| dev.shell.run(&format!("key update {} {flags}", prefix(&key(1))));
    let key_1 =
        update(&format!("--pause --group {other} --expires-at 2040-01-01T00:00:00Z --json")).ok();
    assert_eq!(
        [&key_1["state"], &key_1["external_entity_id"], &key_1["name"]],
        ["DISABLED", "other", "old"]
    );
    assert_eq!(dev.shell.feed("key show --json", key(1) + "\n").hides(&key(1)).ok(), key_1);
    assert!(dev.shell.run(&format!("key list --group {other}")).stdout.contains("paused"));
    let key_1 = update("--resume --name= --expires-at never --json").ok();
    assert_eq!(
        json!([key_1["state"], key_1["name"], key_1["expires_at"]]),
        json!(["VALID", null, null])
    );
    update("--json").exits(2);
    update("--pause --resume").exits(2);

    // The right start with the wrong rest is some other key.
    dev.shell.feed("key revoke", key(1) + "x").fails(1, "no such key");
    assert_eq!(dev.shell.feed("key revoke - --json", key(1)).ok()["prefix"], prefix(&key(1)));
    let shown = squeezed(&dev.shell.run(&format!("key show {}", prefix(&key(1)))).exits(0).stdout);
    assert!(
        shown.contains(&"state REVOKED".into())
            && shown.contains(&format!("group other ({other})"))
    );
}

#[test]
fn a_group_update_changes_only_what_its_flags_name() {
    let dev = Dev::start();
    let group = dev.add_group("acct");
    let update = |flags: &str| dev.shell.run(&format!("group update {group} {flags}"));
    let shown = squeezed(&update("--pause --name Acme").exits(0).stdout);
    assert!(
        shown.contains(&"m no limit".into())
            && shown.iter().any(|line| line.starts_with("paused by"))
    );
    assert!(dev.shell.run("group list").stdout.contains("acct (paused)"));
    let changed = update("--model n --limit tokens/day=5 --json").ok();
    assert_eq!(changed["models"], json!([model("n", &[limit("TOKEN", "DAY", 5)])]));
    assert_eq!(json!([changed["enabled"], changed["metadata"]["name"]]), json!([false, "Acme"]));
    let changed = update("--resume --no-models --json").ok();
    assert_eq!(json!([changed["enabled"], changed["models"]]), json!([true, []]));
    update("--limit tokens/day=5").fails(2, "--model");
    update("--no-models --limit tokens/day=5").exits(2);
    update("--json").exits(2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_whole_key_names_every_record_that_it_matches() {
    let dev = Dev::start();
    let other = dev.add_group("other");
    dev.shell.feed(&format!("register --group {}", dev.group), key(1)).exits(0);
    let body = json!({"digest": digest("sha256", &key(1)), "enabled": false}).to_string();
    let adopted = http()
        .post(format!("{}/v1/gateway/groups/{}/api_keys/adopt", dev.url, dev.group))
        .bearer_auth(text(&dev.ready["api_key"]))
        .header("x-baseten-signature", dev.shell.feed("sign -", &body).stdout.trim());
    assert_eq!(adopted.body(body).send().await.unwrap().status(), 200);
    assert_eq!(dev.verify(&key(1))["other_prefixes"], json!([prefix(&key(1))]));

    dev.shell.feed(&format!("key update --resume --group {other}"), key(1)).exits(0);
    let verdict = dev.verify(&key(1));
    assert_eq!([&verdict["code"], &verdict["group_id"]], ["VALID", &other]);
    dev.shell.run(&format!("key revoke {}", text(&verdict["other_prefixes"][0]))).exits(0);
    assert_eq!(dev.shell.feed("key revoke --json", key(1)).ok()["prefix"], prefix(&key(1)));
    let again = dev.shell.feed("key revoke --json", key(1)).fails(1, "already revoked");
    assert_eq!(again.json()["code"], "KEY_NOT_FOUND");
}
