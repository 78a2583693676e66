//! The outcome of each row of an import.

use crate::support::*;

pub fn counts(report: &Value) -> [u64; 4] {
    ["registered", "already_present", "skipped", "failed"]
        .map(|name| report[name].as_u64().unwrap())
}

#[track_caller]
pub fn assert_problems(report: &Value, expected: &[(u64, &str)]) {
    let problems = report["problems"].as_array().unwrap();
    assert_eq!(problems.len(), expected.len(), "{report:#}");
    for (problem, (line, message)) in problems.iter().zip(expected) {
        assert!(
            problem["line"] == *line && text(&problem["message"]).contains(message),
            "{problem} is not {message:?}"
        );
    }
}

pub fn key_list(numbers: std::ops::Range<usize>) -> String {
    numbers.map(|number| key(number) + "\n").collect()
}

#[test]
fn each_row_has_its_own_outcome_and_a_rerun_is_idempotent() {
    let dev = DevServer::start();
    let other = dev.add_group("other");
    for (number, group) in [(5, &dev.group), (6, &other), (7, &dev.group), (8, &dev.group)] {
        dev.shell.run_with_stdin(&format!("register --group {group}"), key(number)).exits(0);
    }
    dev.shell.run(&format!("key revoke {}", prefix(&key(7)))).exits(0);
    let rows = [
        "key,group_id,external_entity_id,enabled,expires_at".to_owned(),
        format!("{},,,true,", key(2)),
        format!("{},{other},,,", key(3)),
        format!("{},,other,,", key(4)),
        format!("{},,,,", key(5)),
        format!("{},,,,", key(6)),
        format!("{},,,,", key(7)),
        format!("{}x,,,,", key(8)),
        format!("{},,,false,", key(9)),
        format!("{},,,,2020-01-01", key(10)),
        format!("{},aaaaaaaaaaaa,,,", key(11)),
        format!("{},,nobody,,", key(12)),
        "short-secret-value,,,,".to_owned(),
        format!("{},,,,", key(2)),
        format!("{},,,true,", key(9)),
    ];
    let import = || {
        let ran = dev
            .shell
            .run_with_stdin(&format!("import - --group {} --json", dev.group), rows.join("\n"));
        ran.exits(1).never_prints(&key(0)[16..]).never_prints("short-secret").json()
    };
    let problems = [
        (6, "in another group"),
        (7, "was revoked"),
        (8, "a different key"),
        (11, "No such group"),
        (12, "no group has this external_entity_id"),
        (13, "length"),
        (15, "line 9 marks this key as disabled"),
    ];
    for expected in [[3, 2, 2, 7], [0, 5, 2, 7]] {
        let report = import();
        assert_eq!(counts(&report), expected);
        assert_problems(&report, &problems);
        assert_eq!(report["problems"][0]["prefix"], prefix(&key(6)));
    }
    let groups = [2, 3, 4, 9, 10].map(|number| dev.verify(&key(number))["group_id"].clone());
    assert_eq!(json!(groups), json!([dev.group, other, other, null, null]));
}

#[test]
fn dry_run_needs_no_server_and_reports_every_problem_by_line() {
    let keys = [
        key(1),
        "tiny".into(),
        "ab".repeat(20),
        String::new(),
        key(2),
        key(1) + "x",
        "z".repeat(129),
    ];
    let shell = Shell::new();
    let report = shell.run_with_stdin("import - --dry-run --json", keys.join("\n")).exits(1).json();
    assert_eq!((counts(&report), &report["ready"]), ([0, 0, 0, 4], &json!(2)));
    assert_problems(
        &report,
        &[
            (2, "length"),
            (3, "entropy"),
            (6, "collides with a different key's on line 1"),
            (7, "length"),
        ],
    );

    let ran = shell
        .run_with_stdin("import - --dry-run", keys.join("\n"))
        .never_prints("tiny")
        .never_prints(&key(0)[16..]);
    assert!(ran.stdout.contains(&format!("line 6 ({}): its prefix collides", prefix(&key(1)))));
    assert_eq!(shell.run_with_stdin("import - --dry-run --json", key_list(0..5)).ok()["ready"], 5);
}

#[test]
fn keys_that_all_share_a_prefix_get_one_error() {
    for count in [3, 10_000] {
        let keys: String =
            (0..count).map(|number| format!("acme_live_secret_{}\n", key(number))).collect();
        let report = Shell::new().run_with_stdin("import - --dry-run --json", keys).exits(1).json();
        assert_eq!(counts(&report), [0, 0, 0, count as u64]);
        assert_problems(
            &report,
            &[(1, &format!("{count} keys start with the same 16 characters"))],
        );
    }
}

#[test]
fn error_that_affects_every_row_aborts_the_import() {
    let dev = DevServer::start();
    let keyless = text(&dev.shell.run("workspace create keyless --json").ok()["api_key"]);
    dev.shell.run("keygen --out other.pem").exits(0);
    let cases = [
        (("KEYWARD_API_KEY", "wrong"), dev.group.as_str(), "UNAUTHENTICATED"),
        (("KEYWARD_API_KEY", &keyless), &dev.group, "PUBLIC_KEY_MISSING"),
        (("KEYWARD_PRIVATE_KEY", "other.pem"), &dev.group, "INVALID_SIGNATURE"),
        (("KEYWARD_URL", &dev.url), "aaaaaaaaaaaa", "GROUP_NOT_FOUND"),
    ];
    for (variable, group, code) in cases {
        let ran = dev
            .shell
            .with([variable])
            .run_with_stdin(&format!("import - --group {group} --json"), key_list(0..500));
        let report = ran.fails(1, code).json();
        assert_eq!((counts(&report), &report["unfinished"]), ([0; 4], &json!(500)));
    }
    dev.shell.run_with_stdin("import -", key_list(0..2)).fails(2, "--group");
}
