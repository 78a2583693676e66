//! Restrictions from the source system: pauses, per-key limits, and those that are not carried
//! over.

use super::rows::{assert_problems, counts};
use crate::cli::restrictions::shell_with_older_server;
use crate::support::*;

/// Builds JSON Lines in which the row on line `n` has `key(n)`.
fn file(rows: &[Value]) -> String {
    let line = |(index, row): (usize, &Value)| {
        let mut row = row.clone();
        row["key"] = key(index + 1).into();
        format!("{row}\n")
    };
    rows.iter().enumerate().map(line).collect()
}

fn import(dev: &DevServer, flags: &str, rows: &[Value]) -> CommandOutput {
    let command = format!("import - --group {} --json {flags}", dev.group);
    dev.shell.run_with_stdin(command.trim(), file(rows)).never_prints(&key(1)[16..])
}

fn shown(dev: &DevServer, number: usize) -> Value {
    dev.shell.run_with_stdin("key show --json", key(number)).ok()
}

fn not_carried(report: &Value) -> Vec<String> {
    let losses = report["not_carried"].as_array().unwrap().iter();
    losses.map(|loss| format!("{} {}", loss["line"], text(&loss["what"]))).collect()
}

fn per_minute(threshold: u64) -> Value {
    json!([limit("REQUEST", "MINUTE", threshold)])
}

#[test]
fn key_out_of_quota_is_imported_paused_and_paused_by_sync() {
    let dev = DevServer::start();
    let spent = json!({"paused": "its budget is spent"});
    let rows = [spent.clone(), json!({"paused": null}), json!({"paused": true})];
    assert_eq!(import(&dev, "--dry-run", &rows).ok()["paused"], 1);
    dev.shell.write("known", key(1));
    import(&dev, "--expect-key known", &rows).fails(1, "no active row matches --expect-key");

    let report = import(&dev, "", &rows).ok();
    assert_eq!((counts(&report), &report["paused"]), ([2, 0, 1, 0], &json!(1)));
    let note = json!({"line": 1, "prefix": prefix(&key(1)), "message": "imported as paused: its budget is spent"});
    assert_eq!(report["notes"], json!([note]));
    let codes = || [1, 2, 3].map(|number| text(&dev.verify(&key(number))["code"]));
    assert_eq!(codes(), ["DISABLED", "VALID", "NOT_FOUND"]);
    for flags in ["", "--sync"] {
        let again = import(&dev, flags, &rows).ok();
        assert_eq!((counts(&again), &again["notes"]), ([0, 2, 1, 0], &json!([])));
    }

    let later = [json!({}), spent];
    assert_problems(&import(&dev, "", &later).exits(1).json(), &[(2, "--sync pauses it")]);
    assert_eq!(import(&dev, "--sync", &later).ok()["updated"], 1);
    assert_eq!(codes(), ["DISABLED", "DISABLED", "NOT_FOUND"]);
}

#[test]
fn sync_reports_pausing_a_key_in_another_group() {
    let dev = DevServer::start();
    let other = text(&dev.shell.run("group create other --model m --json").ok()["id"]);
    import(&dev, "", &[json!({"group_id": other})]).ok();
    let report = import(&dev, "--sync", &[json!({"paused": "it is spent"})]).exits(1).json();
    assert_problems(&report, &[(1, "where --sync has restricted it")]);
    assert_eq!(shown(&dev, 1)["state"], "DISABLED");
}

#[test]
fn paused_row_wins_among_duplicates() {
    let dev = DevServer::start();
    let table = format!("key,paused\n{0},\n{0},no uses left\n", key(1));
    let ran = dev.shell.run_with_stdin(&format!("import - --group {} --json", dev.group), table);
    assert_problems(&ran.exits(1).json(), &[(2, "line 3 marks this key as paused")]);
    assert_eq!(dev.verify(&key(1))["code"], "DISABLED");
}

#[test]
fn with_limits_carries_valid_limits_and_fails_rows_with_invalid_ones() {
    let dev = DevServer::start();
    let daily = json!([limit("TOKEN", "DAY", 9)]);
    let rows = [
        json!({"allowed_models": [MODEL, "lab/gone"], "rate_limits": per_minute(2), "usage_limits": daily}),
        json!({"rate_limits": daily}),
        json!({"allowed_models": []}),
        json!({"rate_limits": "60/min"}),
        json!({"allowed_models": [key(5)]}),
        // JSON in a string, as in a table cell.
        json!({"rate_limits": r#"[{"type": "REQUEST", "unit": "MINUTE", "threshold": 3.0}]"#}),
        json!({"usage_limits": [daily[0], daily[0]]}),
        json!({"usage_limits": [{"type": "TOKEN", "unit": "DAY", "threshold": -1}]}),
    ];
    let ran = import(&dev, "--with-limits", &rows)
        .fails(1, "cannot call lab/gone, which its group does not have");
    let report = ran.never_prints(&key(5)[16..]).json();
    assert_problems(
        &report,
        &[
            (2, "rate_limits[0].unit must be SECOND or MINUTE"),
            (3, "allowed_models must contain 1 to 200"),
            (4, "rate_limits must be an array"),
            (5, "must not contain the key"),
            (7, "usage_limits may contain only one TOKEN limit per DAY"),
            (8, "threshold must be an integer"),
        ],
    );
    assert_eq!((&report["not_carried"], &report["warnings"]), (&json!([]), &json!([])));
    let first = shown(&dev, 1);
    for field in ["allowed_models", "rate_limits", "usage_limits"] {
        assert_eq!(first[field], rows[0][field]);
    }
    assert_eq!(shown(&dev, 6)["rate_limits"], per_minute(3));
    assert_eq!(dev.verify(&key(2))["code"], "NOT_FOUND");
}

#[test]
fn uncarried_limits_are_counted_and_sync_sets_limits_only_on_keys_without_any() {
    let dev = DevServer::start();
    let rows = [
        json!({"rate_limits": per_minute(2), "not_carried": ["budget"]}),
        json!({"allowed_models": [MODEL], "not_carried": ["budget"]}),
        json!({"enabled": false, "not_carried": ["budget"]}),
    ];
    let all = ["1 budget", "1 rate_limits", "2 budget", "2 allowed_models"];
    for flags in ["--dry-run", "", "--sync", "--with-limits"] {
        let ran =
            import(&dev, flags, &rows).fails(0, "allowed_models (1), budget (2), rate_limits (1)");
        assert_eq!(not_carried(&ran.json()), all, "{flags}");
    }
    assert_eq!(shown(&dev, 1)["rate_limits"], json!([]));

    for (flags, updated) in [("--with-limits --sync", 2), ("--with-limits --sync", 0), ("", 0)] {
        let report = import(&dev, flags, &rows).ok();
        assert_eq!(report["updated"], updated);
        assert_eq!(not_carried(&report), ["1 budget", "2 budget"]);
    }
    let others = [json!({"rate_limits": per_minute(99)})];
    assert_eq!(not_carried(&import(&dev, "--with-limits --sync", &others).ok()), ["1 rate_limits"]);
    assert_eq!(shown(&dev, 1)["rate_limits"], per_minute(2));
}

#[test]
fn unrelated_columns_named_like_policy_fields_do_not_fail_the_row() {
    let dev = DevServer::start();
    let report = import(&dev, "", &[json!({"rate_limits": "60/min", "unknown": "x"})]).ok();
    assert_eq!(
        (counts(&report), not_carried(&report)),
        ([1, 0, 0, 0], vec!["1 rate_limits".to_owned()])
    );
}

#[test]
fn each_unknown_check_gets_one_warning() {
    let dev = DevServer::start();
    let rows = [
        json!({"unknown": ["a blocked team"]}),
        json!({"unknown": ["a blocked team", format!("user {}", key(1))]}),
        json!({"unknown": ["a deleted user"], "enabled": false}),
    ];
    let ran = import(&dev, "", &rows).exits(0);
    assert_eq!(ran.stderr.matches("a blocked team").count(), 1, "{ran:#?}");
    assert_eq!(ran.json()["warnings"].as_array().unwrap().len(), 2);
}

#[test]
fn rows_with_the_same_note_share_one_line() {
    let mut rows = vec![json!({"paused": "no uses left"}); 30];
    rows.push(json!({"paused": "unpaid", "not_carried": ["a quota"]}));
    let ran = Shell::new().run_with_stdin("import - --dry-run --json", file(&rows)).exits(0);
    let expected = [
        "note: 30 rows (line 1; line 2; line 3; --json lists the rest): imported as paused: no uses left",
        &format!("note: line 31 ({}): imported as paused: unpaid", prefix(&key(31))),
        "warning: not carried over, by number of keys: a quota (1). --json lists the lines",
    ];
    assert_eq!(Vec::from_iter(ran.stderr.lines().skip(1)), expected);
    let notes = ran.json()["notes"].as_array().unwrap().clone();
    assert_eq!(notes.iter().filter(|note| note["line"].is_u64()).count(), 31);
}

#[test]
fn incomplete_export_prints_the_full_export_command() {
    let table = format!("key,user_id,expires_at\n{},ann,\n", key(1));
    let ran =
        Shell::new().run_with_stdin("import - --from open-webui --dry-run --json", table).exits(0);
    let command = text(&ran.json()["export_command"]);
    assert!(command.contains("role") && ran.stderr.contains(&format!("\n{command}\n")), "{ran:#?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_sent_to_a_server_that_would_ignore_a_field() {
    let dev = tokio::task::block_in_place(DevServer::start);
    let shell = shell_with_older_server(&dev).await;
    for (flags, row, ignored) in [
        ("--with-limits", json!({}), "--with-limits"),
        ("--with-budgets", json!({}), "--with-budgets"),
        ("--create-groups --inherit-models", json!({}), "--inherit-models"),
        ("--adopt", json!({"paused": "no uses left"}), "that a key is paused"),
    ] {
        let command = format!("import - --group {} {flags}", dev.group);
        tokio::task::block_in_place(|| shell.run_with_stdin(&command, file(&[row])))
            .fails(1, &format!("older release, which would ignore {ignored}"));
    }
}

#[test]
fn stricter_settings_in_keyward_are_reported_for_any_row_outcome() {
    let dev = DevServer::start();
    let other = text(&dev.shell.run("group create other --model m --json").ok()["id"]);
    import(&dev, "", &[json!({}), json!({}), json!({})]).ok();
    for (number, change) in [
        (1, format!("--pause --expires-at 2040-01-01T00:00:00Z --group {other}")),
        (2, "--pause".to_owned()),
        (3, "--limit requests/day=1".to_owned()),
    ] {
        dev.shell.run_with_stdin(&format!("key update {change}"), key(number)).exits(0);
    }
    let rows = [json!({}), json!({"expires_at": "2040-01-01"}), json!({})];
    let report = import(&dev, "--sync", &rows).exits(1).json();
    let notes = report["notes"].as_array().unwrap().iter();
    let notes = notes.map(|note| format!("{} {}", note["line"], text(&note["message"])));
    let expected = [
        "1 this key is paused in Keyward, and stays paused",
        "1 this key expires earlier in Keyward than in the file, and keeps its expiry",
        "2 --sync has shortened this key's expiry",
        "2 this key is paused in Keyward, and stays paused",
        "3 this key has different models or limits in Keyward than in the file, and keeps them",
    ];
    assert_eq!(Vec::from_iter(notes), expected);
}

#[test]
fn note_identifies_an_adopted_key_by_its_adopted_prefix() {
    let dev = DevServer::start();
    let colliding = format!("{}{}", prefix(&key(1)), key(2));
    import(&dev, "", &[json!({})]).ok();
    let line = format!("import - --group {} --adopt --json", dev.group);
    assert_eq!(dev.shell.run_with_stdin(&line, &colliding).ok()["adopted"], 1);
    let paused = dev.shell.run_with_stdin("key update --pause --json", &colliding).ok();
    assert_eq!(
        dev.shell.run_with_stdin(&line, &colliding).ok()["notes"][0]["prefix"],
        paused["prefix"]
    );
}
