//! `--adopt`, `--map`, `--expect-key`, `--create-groups`, `--sync` and the dry run.

use super::rows::{assert_problems, counts};
use crate::support::*;

fn import(dev: &DevServer, flags: &[&str], file: &str) -> CommandOutput {
    let args = [&["import", "-", "--group", &dev.group, "--json"], flags].concat();
    dev.shell.pipe(&args, file).never_prints(&key(0)[16..])
}

#[test]
fn adopt_imports_unregistrable_keys_and_is_idempotent() {
    let dev = DevServer::start();
    dev.shell.run_with_stdin(&format!("register --group {}", dev.group), key(1)).exits(0);
    let mut keys = vec![
        key(1) + "x",
        key(2),
        key(2) + "x",
        key(3).repeat(5),
        "sk-25characters-Xw5Bc7Hd9".into(),
    ];
    keys.extend((0..12).map(|number| format!("acme_live_secret_{}", key(number))));
    let file =
        keys.join("\n") + "\nfifteen-letters\n" + &"ab".repeat(10) + "\n" + &key(4).repeat(14);

    let report = import(&dev, &["--adopt"], &file).exits(1).json();
    assert_eq!((counts(&report), &report["adopted"]), ([17, 0, 0, 3], &json!(16)));
    assert_problems(&report, &[(18, "Even --adopt"), (19, "Even --adopt"), (20, "Even --adopt")]);
    assert!(keys.iter().all(|key| dev.verify(key)["code"] == "VALID"));
    assert_eq!(counts(&import(&dev, &["--adopt"], &file).json()), [0, 17, 0, 3]);

    // In a file of its own, this key could be registered alongside its revoked, adopted record.
    dev.shell.run_with_stdin("key revoke", &keys[5]).exits(0);
    assert_problems(&import(&dev, &["--adopt"], &keys[5]).json(), &[(1, "was revoked")]);
}

#[test]
fn map_filter_reads_custom_formats() {
    let dev = DevServer::start();
    let cases = [
        ("Token;Off\nK;0\nD;1", r#"{key: .token, enabled: (.off == "0")}"#),
        ("secret,active\nK,1\nD,0", "{key: .secret, enabled: .misspelt}"),
        ("secret,expires_at\nK,\nD,2020-01-01", "{key: .secret, expires_at: null}"),
        ("secret,On Hold\nK,false\nD,t", r#"{key: .secret, disabled: any_set("x on_hold")}"#),
        ("SECRET,GONE\nK,\nD,1", r#"{key: .secret, name: "SECRET", disabled: .gone}"#),
        ("secret,Is Shut\nK,no\nD,yes", r#"{key: .secret, name: ."Is Shut", disabled: .is_shut}"#),
        ("K|t\nD|f", r#"split("|") | {key: .[0], enabled: .[1]}"#),
        ("a:\n  b: [{s: K, revoked: no}, {s: D, revoked: yes}]", ".a.b[] | .key = .s | del(.s)"),
        (
            r#"[{"key": "K", "expires_at": 0}, {"key": "D", "expires_at": 1577836800}]"#,
            "rows | .expires_at |= zero_is_never",
        ),
    ];
    for (case, (template, filter)) in cases.into_iter().enumerate() {
        let file = template.replace('K', &key(case)).replace('D', &key(99));
        assert_eq!(counts(&import(&dev, &["--map", filter], &file).ok()), [1, 0, 1, 0], "{filter}");
        assert_eq!(dev.verify(&key(case))["code"], "VALID");
    }
}

#[test]
fn failing_filter_rejects_the_file_without_leaking_its_contents() {
    let dev = DevServer::start();
    let file = json!([{"key": key(1)}, {"key": key(2)}]).to_string();
    for (filter, cause) in [
        (".[] | .key.inner", "it indexed a value that has no fields"),
        (".[] | .key + 1", "different types"),
        (".[] | .key | fromjson", "the filter failed"),
        (".[0], error(.[1].key)", "the filter failed"),
        (".[0], error(\"my own words\")", "my own words"),
        (".[0] | debug | stderr | halt_error", "the filter failed"),
        (".[] | {(.key): 1, name: .key}", "no row has a key"),
    ] {
        import(&dev, &["--map", filter], &file).fails(1, cause);
    }
    import(&dev, &["--map", ".[] | .key + 1"], &file).fails(1, "Change the --map filter");
    let unread = json!([{"secret": key(1), "revoked": true}]).to_string();
    import(&dev, &["--map", "rows | {key: .secret}"], &unread).fails(1, "does not read revoked");
    assert_eq!(dev.verify(&key(1))["code"], "NOT_FOUND");
    import(&dev, &["--map", ".[] | {"], &file).fails(2, "not valid jq");
    import(&dev, &["--map", "nonsense"], &file).fails(2, "nonsense, which is not defined");
    import(&dev, &["--from", "litellm"], "token,expires\nabc,").fails(1, "no column blocked");
}

#[test]
fn expect_key_accepts_only_keys_with_the_same_anomaly() {
    let dev = DevServer::start();
    let file = format!("1|{}\n2|{}\n{}****abcd\n", key(1), key(2), key(3));
    let known = |key: &str| dev.shell.write("known", format!("{key}\r\n"));
    import(&dev, &[], &file).fails(1, "--expect-key");
    known(&key(1));
    import(&dev, &["--expect-key", "known"], &file).fails(1, "no active row matches --expect-key");
    known(&format!("1|{}", key(1)));
    let report = import(&dev, &["--expect-key", "known"], &file).exits(1).json();
    assert_eq!(report["registered"], 2);
    assert_problems(&report, &[(3, "masked")]);

    let digests = |scheme| format!("digest,scheme\n{},{scheme}\n", digest("sha256", &key(1)));
    import(&dev, &["--expect-key", "known"], &digests("sha256")).fails(1, "no active row");
    assert_eq!(
        import(&dev, &["--expect-key", "known"], &digests("sha256_after_bar")).ok()["adopted"],
        1
    );
    import(&dev, &["--expect-key", &key(1)], &file).fails(1, "must be the path of a file");
}

#[test]
fn owners_become_groups_only_with_create_groups() {
    let dev = DevServer::start();
    let file = |numbers: [usize; 3]| {
        let [a, b, c] = numbers.map(key);
        format!("key,user_id,expires_at\n{a},ann,\n{b},,\n{c},gone,1577836800\n")
    };
    assert_eq!(import(&dev, &["--from", "open-webui"], &file([1, 2, 3])).ok()["groups_created"], 0);
    assert_eq!(dev.verify(&key(1))["group_id"], dev.group);
    for created in [1, 0] {
        let report =
            import(&dev, &["--from", "open-webui", "--create-groups"], &file([4, 5, 6])).ok();
        assert_eq!(report["groups_created"], created);
    }
    assert_eq!(
        [4, 5].map(|number| text(&dev.verify(&key(number))["external_entity_id"])),
        ["ann", "sample"]
    );
    let made = dev
        .shell
        .run(&format!("group show {} --json", text(&dev.verify(&key(4))["group_id"])))
        .ok();
    assert_eq!(made["models"], json!([model(MODEL, &[])]));
    assert_eq!(made["hierarchy"]["parent_group_id"], dev.group);

    let report = import(&dev, &["--create-groups", "--sync"], &key(5)).ok();
    let missing = report["not_in_file"].as_array().unwrap().iter().map(|key| text(&key["prefix"]));
    assert_eq!(sorted(missing), [1, 2, 4].map(|number| prefix(&key(number))));
}

#[test]
fn sync_only_ever_reduces_access() {
    let dev = DevServer::start();
    let file = |rows: &[(usize, &str)]| {
        // Even-numbered keys are imported by digest.
        let row = |&(number, rest): &(usize, &str)| match number % 2 {
            0 => format!(",{},sha256,{rest}\n", digest("sha256", &key(number))),
            _ => format!("{},,,{rest}\n", key(number)),
        };
        "key,digest,scheme,enabled,expires_at\n".to_owned()
            + &rows.iter().map(row).collect::<String>()
    };
    let first =
        [(1, ","), (2, ","), (3, ","), (4, ",2041-01-01"), (5, ",2040-01-01"), (6, ","), (7, ",")];
    assert_eq!(counts(&import(&dev, &[], &file(&first)).ok()), [7, 0, 0, 0]);
    dev.shell.run_with_stdin("key update --pause", key(6)).exits(0);

    let later =
        [(1, "f,"), (2, ",2020-01-01"), (3, ",2040-01-01"), (4, ",2040-01-01"), (5, ","), (6, ",")];
    // This inactive key only shares a prefix with an active one.
    let later = file(&later) + &format!("{}x,,,f,\n", key(7));
    let report = import(&dev, &[], &later).exits(1).json();
    assert_problems(
        &report,
        &[
            (2, "--sync pauses"),
            (3, "--sync pauses"),
            (4, "expires earlier in the file"),
            (5, "expires earlier in the file"),
        ],
    );
    assert_eq!(report["not_in_file"], json!([]));
    let listed = import(&dev, &["--list-missing"], &later).exits(1).json();
    assert_eq!(listed["not_in_file"][0]["prefix"], prefix(&key(7)));
    assert_eq!((&listed["problems"], &listed["updated"]), (&report["problems"], &json!(0)));
    assert_eq!(dev.verify(&key(1))["code"], "VALID");

    for (updated, expected) in [(4, [0, 2, 1, 0]), (0, [0, 4, 3, 0])] {
        let report = import(&dev, &["--sync"], &later)
            .fails(0, "expires earlier in Keyward")
            .fails(0, "paused in Keyward")
            .json();
        assert_eq!((counts(&report), &report["updated"]), (expected, &json!(updated)));
        let changes = report["notes"].as_array().unwrap().iter().filter_map(|note| {
            Some(format!(
                "{} {}",
                note["line"],
                text(&note["message"]).strip_prefix("--sync has ")?
            ))
        });
        let (pause, shorten) = ("paused this key", "shortened this key's expiry");
        let all = [(2, pause), (3, pause), (4, shorten), (5, shorten)];
        let all = all.map(|(line, change)| format!("{line} {change}"));
        assert_eq!(changes.collect::<Vec<_>>(), all[..updated]);
        assert_eq!(
            report["not_in_file"],
            json!([{"prefix": prefix(&key(7)), "group_id": dev.group, "name": null}])
        );
    }
    let states = (1..=7).map(|number| {
        let found = dev.shell.run_with_stdin("key show --json", key(number)).ok();
        format!(
            "{} {}",
            text(&found["state"]),
            found["expires_at"].as_str().map_or("", |end| &end[..4])
        )
    });
    assert_eq!(
        states.collect::<Vec<_>>().join(","),
        "DISABLED ,DISABLED ,VALID 2040,VALID 2040,VALID 2040,DISABLED ,VALID "
    );
}

#[test]
fn dry_run_previews_the_parsed_rows() {
    let [a, b] = [1, 2].map(|number| digest("sha256", &key(number)));
    let file = format!(
        "token,key_alias,rotation_count,expires,team_id,blocked\n{a},prod,0,2040-01-01,t1,\n{b},{},0,,t2,t\n",
        key(3)
    );
    let ran = Shell::new()
        .run_with_stdin("import - --from litellm --dry-run", file)
        .fails(0, "ignored columns: rotation_count");
    let expected = "\
Read as a table from litellm, using token, key_alias, expires, team_id, blocked
ROW     WOULD  KEY            EXPIRES               GROUP  NAME
line 2  adopt  sha256 digest  2040-01-01T00:00:00Z  t1     prod
line 3  skip   sha256 digest  never                 t2     sk-0…
Dry run: 1 ready (0 to register, 1 to adopt), 0 repeated, 1 skipped (disabled or expired), 0 failed
";
    assert_eq!(ran.stdout, expected);
}

#[test]
fn parent_can_be_given_by_customer_and_its_models_inherited() {
    let dev = DevServer::start();
    let file = format!("key,external_entity_id\n{},ann\n{},\n", key(1), key(2));
    let run = |flags: &str| dev.shell.run_with_stdin(&format!("import - --json {flags}"), &file);
    run("--customer nobody").fails(1, "No live group has this external id");
    run(&format!("--customer sample --group {}", dev.group)).fails(2, "cannot be used with");
    run("--customer sample --inherit-models").fails(2, "--create-groups");
    assert_eq!(run("--customer nobody --create-groups --dry-run").ok()["ready"], 2);

    run("--customer sample --create-groups --inherit-models").exits(0);
    assert_eq!(dev.verify(&key(2))["group_id"], dev.group);
    let made = dev.shell.run("group show --customer ann --json").ok();
    assert_eq!((&made["inherit_models"], &made["models"]), (&json!(true), &json!([])));
    assert_eq!(made["effective_models"][0]["slug"], MODEL);
}

#[test]
fn text_before_json_is_one_error_with_any_mapping() {
    let row = json!({"id": "a1", "value": key(1), "enabled": true});
    let page = json!({"items": [row]});
    let run = |flags: &[&str], file: &str| {
        Shell::new().pipe(&[&["import", "-", "--dry-run"], flags].concat(), file)
    };
    for export in [format!("{page:#}"), page.to_string(), format!("{row}\n{row}")] {
        for (before, after) in [("# keys", ""), ("// keys", ""), ("```json", "```")] {
            for flags in
                [&[][..], &["--from", "aws"], &["--map", "rows"], &["--map", "rows | {value}"]]
            {
                let ran = run(flags, &format!("{before}\n{export}\n{after}\n"))
                    .fails(1, "line 2 starts JSON, but other text comes before it");
                assert_eq!((ran.stderr.lines().count(), ran.stdout.as_str()), (1, ""), "{ran:#?}");
            }
        }
    }
    // A filter may be written for such lines.
    let lines = format!("# keys\n{}\n", json!({"secret": key(1)}));
    run(&["--map", "fromjson | {key: .secret}"], &lines).exits(0);
}

#[test]
fn tonumber_on_a_non_number_neither_drops_nor_duplicates_the_row() {
    let file = format!("secret,rpm\n{},\n{},\"1,000\"\n{},1 2\n", key(1), key(2), key(3));
    let filter = r#"{key: .secret, name: (try (.rpm | tonumber | tostring) catch "none")}"#;
    let args = ["import", "-", "--dry-run", "--json", "--map", filter];
    let report = Shell::new().pipe(&args, file).ok();
    let names = report["first_rows"].as_array().unwrap().iter().map(|row| &row["name"]);
    assert_eq!(Vec::from_iter(names), ["none"; 3]);
}

#[test]
fn records_dropped_by_a_map_filter_are_counted() {
    let dev = DevServer::start();
    let table = format!("secret,m\n{},a\n{},\n{},\n", key(1), key(2), key(3));
    let lines = [json!({"secret": key(1), "m": "a"}), json!({}), json!({}), json!({})];
    for (file, dropped) in [
        (table, "2, the first on line 3"),
        (lines.map(|line| format!("{line}\n")).concat(), "3, the first on line 2"),
    ] {
        import(&dev, &["--map", "{key: .secret, name: when(.m | is_set; .m)}"], &file)
            .fails(0, &format!("records dropped by the filter: {dropped}"));
    }
}

#[test]
fn existing_group_under_another_parent_is_reported() {
    let dev = DevServer::start();
    let theirs = text(&dev.shell.run("group create 1 --model m --json").ok()["id"]);
    let file = format!("key,external_entity_id\n{},1\n{},2\n", key(1), key(2));
    for _ in 0..2 {
        let report = import(&dev, &["--create-groups"], &file).ok();
        let note = text(&report["notes"][0]["message"]);
        assert!(
            note.contains("not under --group") && note.ends_with(&format!("1, such as {theirs}"))
        );
    }
}

#[test]
fn early_exit_reports_its_cause_in_json() {
    let dev = DevServer::start();
    let shell = dev.shell.with([("KEYWARD_API_KEY", "kw_wrong")]);
    let line = format!("import - --group {} --json", dev.group);
    let report = shell.run_with_stdin(&line, key(1)).exits(1).json();
    assert!(text(&report["error"]).starts_with("stopped early"), "{report}");
    assert_eq!([&report["code"], &report["unfinished"]], [&json!("UNAUTHENTICATED"), &json!(1)]);
}
