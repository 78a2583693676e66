//! `keyward key`.

use super::helpers::collapse_spaces;
use crate::support::*;

#[test]
fn list_escapes_control_characters_and_revoke_accepts_any_prefix() {
    let dev = DevServer::start();
    let (key, name) = (format!("-/../{}", key(1)), "a\u{1b}[2J\u{9b}\nb\u{202e}");
    dev.shell.pipe(&["register", "--group", &dev.group, "--name", name], &key).exits(0);
    let list = format!("key list --group {}", dev.group);
    assert!(
        dev.shell.run(&list).stdout.ends_with("none        a\\u001b[2J\\u009b\\u000ab\\u202e\n")
    );
    assert_eq!(
        dev.shell.run(&format!("{list} --json")).never_prints("\u{9b}").ok()[0]["name"],
        name
    );

    assert_eq!(
        dev.shell.run(&format!("key revoke {} --json", prefix(&key))).ok(),
        json!({"prefix": prefix(&key)})
    );
    dev.shell.run_with_stdin("key verify", &key).fails(1, "REVOKED");
    assert_eq!(dev.shell.run(&format!("{list} --json")).ok(), json!([]));
    dev.shell.run_with_stdin("key verify", "one\ntwo\n").fails(1, "several lines");
}

#[test]
fn show_update_and_revoke_accept_a_prefix_or_the_full_key() {
    let dev = DevServer::start();
    let other = dev.add_group("other");
    dev.shell
        .run_with_stdin(&format!("register --group {} --name old", dev.group), key(1))
        .exits(0);
    let update = |flags: &str| dev.shell.run(&format!("key update {} {flags}", prefix(&key(1))));
    let key_1 =
        update(&format!("--pause --group {other} --expires-at 2040-01-01T00:00:00Z --json")).ok();
    assert_eq!(
        [&key_1["state"], &key_1["external_entity_id"], &key_1["name"]],
        ["DISABLED", "other", "old"]
    );
    assert_eq!(
        dev.shell.run_with_stdin("key show --json", key(1) + "\n").never_prints(&key(1)).ok(),
        key_1
    );
    assert!(dev.shell.run(&format!("key list --group {other}")).stdout.contains("paused"));
    let key_1 = update("--resume --name= --expires-at never --json").ok();
    assert_eq!(
        json!([key_1["state"], key_1["name"], key_1["expires_at"]]),
        json!(["VALID", null, null])
    );
    update("--json").exits(2);
    update("--pause --resume").exits(2);

    // A key with the same prefix but a different remainder is a different key.
    dev.shell.run_with_stdin("key revoke", key(1) + "x").fails(1, "no such key");
    assert_eq!(
        dev.shell.run_with_stdin("key revoke - --json", key(1)).ok()["prefix"],
        prefix(&key(1))
    );
    let output =
        collapse_spaces(&dev.shell.run(&format!("key show {}", prefix(&key(1)))).exits(0).stdout);
    assert!(
        output.contains(&"state REVOKED".into())
            && output.contains(&format!("group other ({other})"))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn full_key_selects_every_matching_record() {
    let dev = DevServer::start();
    let other = dev.add_group("other");
    dev.shell.run_with_stdin(&format!("register --group {}", dev.group), key(1)).exits(0);
    let body = json!({"digest": digest("sha256", &key(1)), "enabled": false}).to_string();
    let adopted = http_client()
        .post(format!("{}/v1/gateway/groups/{}/api_keys/adopt", dev.url, dev.group))
        .bearer_auth(text(&dev.ready["api_key"]))
        .header("x-baseten-signature", dev.shell.run_with_stdin("sign -", &body).stdout.trim());
    assert_eq!(adopted.body(body).send().await.unwrap().status(), 200);
    assert_eq!(dev.verify(&key(1))["other_prefixes"], json!([prefix(&key(1))]));

    dev.shell.run_with_stdin(&format!("key update --resume --group {other}"), key(1)).exits(0);
    let verdict = dev.verify(&key(1));
    assert_eq!([&verdict["code"], &verdict["group_id"]], ["VALID", &other]);
    dev.shell.run(&format!("key revoke {}", text(&verdict["other_prefixes"][0]))).exits(0);
    assert_eq!(
        dev.shell.run_with_stdin("key revoke --json", key(1)).ok()["prefix"],
        prefix(&key(1))
    );
    let again = dev.shell.run_with_stdin("key revoke --json", key(1)).fails(1, "already revoked");
    assert_eq!(again.json()["code"], "KEY_NOT_FOUND");
}

#[test]
fn the_advice_for_a_masked_or_truncated_adopted_key_finds_it() {
    let dev = DevServer::start();
    let key = "sk-Jq4nW8xT2bVd6cLma7PA";
    dev.shell.write("keys.csv", format!("key,name\n{key},nightly\n"));
    dev.shell.run("import keys.csv --customer sample --adopt").exits(0);
    for (command, code) in [("show sk-...a7PA", 2), ("show PREFIX", 1), ("status PREFIX", 1)] {
        let line = format!("key {}", command.replace("PREFIX", &prefix(key)));
        dev.shell.run(&line).fails(code, "full key on stdin").fails(code, "key list --customer");
    }
    let listed = dev.shell.run("key list --customer sample --json").ok();
    assert_eq!(listed[0]["name"], "nightly");
    assert_eq!(
        dev.shell.run_with_stdin("key show --json", key).ok()["prefix"],
        listed[0]["prefix"]
    );
}
