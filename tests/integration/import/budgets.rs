//! `--with-budgets`.

use super::litellm::{ALL_FLAGS, Migration, export};
use super::rows::{assert_problems, counts};
use crate::support::*;

#[test]
fn budgets_arrive_with_their_spend() {
    let migration = Migration::start();
    let team = "team_id=t team_max_budget=100 team_spend=40.5 team_budget_duration=1mo";
    let cases: [(&str, &str, &[&str]); 12] = [
        ("max_budget=10 spend=0.30000000000000004", "VALID", &["TOTAL 9.7 of 10"]),
        ("max_budget=10 spend=10.25", "USAGE_EXCEEDED", &["TOTAL -0.25 of 10"]),
        ("max_budget=1 spend=1e-05 budget_duration=24h", "VALID", &["DAY 0.99999 of 1"]),
        (
            "max_budget=5 spend=2 budget_duration=30d budget_reset_at=2099-01-15",
            "VALID",
            &["MONTH 3 of 5"],
        ),
        (
            "max_budget=5 spend=5 budget_duration=1d budget_reset_at=2020-01-01",
            "VALID",
            &["DAY 5 of 5"],
        ),
        ("max_budget=5 spend=5 budget_duration=7d", "DISABLED", &[]),
        ("tier_max_budget=4 tier_budget_duration=30d spend=1", "VALID", &["MONTH 3 of 4"]),
        ("budget_id=b tier_max_budget=3 tier_budget_duration=1d spend=1", "VALID", &["DAY 2 of 3"]),
        (&format!("{team} max_budget=2 spend=1"), "VALID", &["TOTAL 1 of 2", "MONTH 59.5 of 100"]),
        (&format!("{team} spend=7 user_id=u user_max_budget=1"), "VALID", &["MONTH 59.5 of 100"]),
        ("user_id=u user_max_budget=1 user_spend=1", "USAGE_EXCEEDED", &["TOTAL 0 of 1"]),
        ("team_id=w team_max_budget=1 team_spend=1 team_budget_duration=7d", "DISABLED", &[]),
    ];
    let rows = Vec::from_iter(cases.iter().map(|(cells, ..)| *cells).enumerate());
    let dry = migration.import(&format!("{ALL_FLAGS} --dry-run"), &rows);
    let dry = dry.fails(0, "keys under a budget: 10").json();
    for (flags, expected) in [("", [12, 0, 0, 0]), ("", [0, 12, 0, 0]), ("--sync", [0, 12, 0, 0])] {
        let ran = migration.import(&format!("{ALL_FLAGS} {flags}"), &rows);
        let report = ran.fails(0, "monthly budgets reset on the 1st").json();
        assert_eq!((counts(&report), &report["not_carried"]), (expected, &dry["not_carried"]));
        for (number, (cells, verdict, remaining)) in cases.iter().enumerate() {
            assert_eq!(migration.verdict(number, "small"), *verdict, "{cells}");
            assert_eq!(migration.remaining(number), *remaining, "{cells}");
        }
    }
    let lost = dry["not_carried"].as_array().unwrap().iter().map(|lost| text(&lost["what"]));
    assert_eq!(
        Vec::from_iter(lost),
        ["a budget in money", "a budget tier's limits", "a team's budget"]
    );

    migration.run("credit add 5 --customer u --id payment");
    assert_eq!(migration.verdict(10, "small"), "VALID");
}

#[test]
fn sync_charges_only_the_increase_and_keeps_top_ups() {
    let migration = Migration::start();
    let import = |flags: &str, spend: u32| {
        let cells =
            format!("max_budget=10 spend={spend} team_id=t team_max_budget=50 team_spend=1{spend}");
        migration.import(&format!("{ALL_FLAGS} {flags}"), &[(1, &cells)])
    };
    import("", 4).ok();
    let own = text(&migration.key("show", 1)["prefix"]);
    migration.run(&format!("credit add 100 --prefix={own} --id payment"));
    migration.run("group update --customer t --budget total=70");

    import("", 6).fails(0, "this key has additional spend in the file: --sync charges it");
    assert_eq!(migration.remaining(1), ["TOTAL 106 of 10", "TOTAL 56 of 70"]);
    for (spend, updated) in [(6, 1), (6, 0), (5, 0)] {
        let report = import("--sync", spend).fails(0, "Existing budgets keep their amounts").json();
        assert_eq!(report["updated"], updated);
        assert_eq!(migration.remaining(1), ["TOTAL 104 of 10", "TOTAL 54 of 70"]);
    }
    let credits = migration.run(&format!("credit list --prefix={own}"));
    let amounts = credits.as_array().unwrap().iter().map(|credit| text(&credit["amount"]));
    assert_eq!(Vec::from_iter(amounts), ["-4", "100", "-2"]);
}

#[test]
fn existing_keys_and_groups_get_budgets_only_with_sync() {
    let migration = Migration::start();
    migration.import("--create-groups", &[(1, "team_id=a"), (2, "team_id=b"), (3, "")]).ok();
    let rows = [
        (1, "team_id=a team_max_budget=9 team_spend=1 max_budget=3 spend=1"),
        (4, "team_id=b team_max_budget=9 team_spend=9"),
        (3, "max_budget=3 spend=3"),
    ];
    let ran = migration.import(ALL_FLAGS, &rows).fails(1, "budgets (1), group_budgets (1)");
    assert_problems(&ran.json(), &[(3, "group has spent a budget"), (4, "key has spent a budget")]);
    assert_eq!(
        (migration.remaining(1).len(), migration.verdict(4, "small").as_str()),
        (0, "NOT_FOUND")
    );

    let report = migration.import(&format!("{ALL_FLAGS} --sync"), &rows).ok();
    assert_eq!((&report["updated"], &report["warnings"]), (&json!(2), &json!([])));
    assert_eq!(migration.remaining(1), ["TOTAL 2 of 3", "TOTAL 8 of 9"]);
    assert_eq!([2, 3, 4].map(|number| migration.verdict(number, "small")), ["USAGE_EXCEEDED"; 3]);
}

#[test]
fn budget_that_is_not_carried_over_still_pauses_a_spent_key() {
    let migration = Migration::start();
    let (own, teams) = ("max_budget=1 spend=1", "team_id=t team_max_budget=1 team_spend=1");
    migration.import("--with-budgets", &[(1, own), (2, teams)]).fails(0, "a team's budget (1)");
    // This export has no durations.
    let file = export(&[(3, own), (4, teams)]).replace("budget_duration", "other");
    Migration::import_with(&migration.dev.shell, "--create-groups --with-limits", &file).exits(0);
    let verdicts = [1, 2, 3, 4].map(|number| migration.verdict(number, "small"));
    assert_eq!(verdicts, ["USAGE_EXCEEDED", "DISABLED", "DISABLED", "DISABLED"]);
}

#[test]
fn nothing_is_sent_without_a_needed_column() {
    let migration = Migration::start();
    for (column, cells) in [
        ("budget_duration", "max_budget=1"),
        ("spend", "max_budget=1"),
        ("tier_budget_duration", "max_budget=1 budget_id=b"),
        ("team_budget_duration", "team_id=t team_max_budget=1"),
        ("team_spend", "team_id=t team_max_budget=1"),
        ("user_budget_duration", "user_id=u user_max_budget=1"),
    ] {
        let import = |flags: &str, cells| {
            let file = export(&[(1, ""), (2, cells)]).replacen(&format!(",{column}"), ",other", 1);
            Migration::import_with(&migration.dev.shell, flags, &file)
        };
        let error = text(&import(ALL_FLAGS, cells).exits(1).json()["error"]);
        assert!(error.contains("--with-budgets needs") && error.contains(column), "{error}");
        import(&format!("{ALL_FLAGS} --dry-run"), "team_id=t").exits(0);
    }
    assert_eq!(migration.verdict(1, "small"), "NOT_FOUND");
}

#[test]
fn nothing_is_sent_if_a_budget_would_cover_an_unpriced_model() {
    let migration = Migration::start();
    migration.run("price remove big --customer parent");
    migration.run("group create old --parent-customer parent --model small --model rare");
    for (cells, unpriced) in [
        ("max_budget=1", "big"),
        ("team_id=t team_max_budget=1", "big"),
        ("team_id=old max_budget=1", "rare"),
    ] {
        let ran = migration.import(ALL_FLAGS, &[(1, "team_id=free"), (2, cells)]);
        ran.fails(1, &format!("no price: use `keyward price set` for {unpriced}\n"));
    }
    assert_eq!(migration.verdict(1, "small"), "NOT_FOUND");
    let narrower =
        [(1, "max_budget=1 models={small}"), (2, "team_id=t team_max_budget=1 team_models={new}")];
    assert_eq!(migration.import(ALL_FLAGS, &narrower).ok()["registered"], 2);
}

#[test]
fn any_file_or_filter_can_have_budgets() {
    let migration = Migration::start();
    let total = |spent: Value| json!([{"unit": "TOTAL", "amount": 5, "spent": spent}]);
    let rows = json!([
        {"key": key(1), "budgets": total(json!(0.1 + 0.2)), "external_entity_id": "a", "group_budgets": total(json!("2"))},
        {"key": key(2), "external_entity_id": "a", "group_budgets": total(json!(3))},
        {"key": key(3), "budgets": total(json!(-1))},
        {"key": key(4), "budgets": [{"unit": "TOTAL", "amount": 5, "spend": 5}]},
        {"key": key(5), "budgets": [{"unit": "WEEK", "amount": 5}]},
        {"key": key(1), "budgets": total(json!(4)), "external_entity_id": "a"},
    ]);
    let file = String::from_iter(rows.as_array().unwrap().iter().map(|row| format!("{row}\n")));
    let import = |flags: &str| {
        let line = format!("import - --customer parent --create-groups --json {flags}");
        migration.dev.shell.run_with_stdin(&line, &file).never_prints(&key(1)[16..])
    };
    import("--dry-run").fails(0, "--with-budgets carries budgets over");
    for flags in ["--with-budgets", "--with-budgets --map rows"] {
        let problems = [
            (2, "line 1 gives this key's group a different"),
            (3, "budgets[0].spent must be a number from 0"),
            (4, "may have only the fields"),
            (5, "budgets[0].unit must be DAY or MONTH or TOTAL"),
            (6, "line 1 gives this key different budgets"),
        ];
        assert_problems(&import(flags).exits(1).json(), &problems);
        assert_eq!(migration.remaining(1), ["TOTAL 4.7 of 5", "TOTAL 3 of 5"]);
    }
    let credit = &migration.run(&format!("credit list --prefix={}", prefix(&key(1))))[0];
    assert!(!text(&credit["id"]).contains(&prefix(&key(1))), "{credit}");
}
