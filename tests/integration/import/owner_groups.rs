//! An owner's name and models, which `--create-groups` puts on its group.

use super::litellm::Migration;
use super::rows::{assert_problems, counts};
use crate::support::*;

const FLAGS: &str = "--create-groups --with-limits";

impl Migration {
    fn models(&self, number: usize) -> Vec<String> {
        sorted(self.key("status", number)["models"].as_array().unwrap().iter().map(text))
    }
}

#[test]
fn team_models_go_on_its_group_so_that_later_ones_reach_its_keys() {
    for inherit in ["", " --inherit-models"] {
        let (migration, flags) = (Migration::start(), format!("{FLAGS}{inherit}"));
        let team = "team_id=t team_alias=Research team_models={small,gone}";
        let (own, pattern) =
            (format!("{team} models={{small,big}}"), format!("{team} models={{s*}}"));
        let rows = [
            (1, team),
            (2, &own),
            (3, &pattern),
            (4, "user_id=u user_models={big}"),
            (5, "team_id=all"),
        ];
        let report = migration.import(&flags, &rows).fails(0, "the key cannot call gone").json();
        assert_eq!(report["warnings"], json!([]));
        let group = migration.run("group show --customer t");
        assert_eq!(
            (&group["metadata"]["name"], &group["inherit_models"]),
            (&json!("Research"), &json!(false))
        );
        let own_lists =
            [1, 2, 3, 4].map(|number| migration.key("show", number)["allowed_models"].clone());
        assert_eq!(json!(own_lists), json!([null, ["big", "small"], ["small"], null]));
        let models = [1, 2, 4, 5].map(|number| migration.models(number).join(" "));
        assert_eq!(models, ["small", "small", "big", "big new small"]);
        assert_eq!(counts(&migration.import(&flags, &rows).ok()), [0, 5, 0, 0]);

        migration.run("group update --customer t --model small --model new");
        migration.import(&format!("{flags} --sync"), &rows).fails(0, "group_models (2)");
        assert_eq!(
            [1, 2].map(|number| migration.verdict(number, "new")),
            ["VALID", "MODEL_NOT_ALLOWED"]
        );
    }
}

#[test]
fn team_with_none_of_the_parents_models_can_call_nothing() {
    let migration = Migration::start();
    let ran = migration
        .import(&format!("{FLAGS} --inherit-models"), &[(1, "team_id=t team_models={gone}")]);
    ran.fails(0, "the key cannot call gone");
    assert_eq!(migration.run("group show --customer t")["effective_models"], json!([]));
    assert_eq!(migration.verdict(1, "small"), "MODEL_NOT_ALLOWED");
}

#[test]
fn existing_group_is_narrowed_only_by_sync() {
    for first in ["--create-groups", "--create-groups --inherit-models"] {
        let migration = Migration::start();
        let rows = [1, 2].map(|number| (number, "team_id=t team_models={big}"));
        migration.import(first, &rows[..1]).fails(0, "allowed_models (1)");
        migration.import(FLAGS, &rows).fails(0, "group_models (1)");
        assert_eq!(
            [1, 2].map(|number| migration.models(number).join(" ")),
            ["big new small", "big"]
        );

        let report = migration.import(&format!("{FLAGS} --sync"), &rows).ok();
        assert_eq!((&report["updated"], &report["warnings"]), (&json!(1), &json!([])));
        assert_eq!(migration.models(1), ["big"]);
        assert_eq!(migration.key("show", 1)["allowed_models"], Value::Null);
    }
}

#[test]
fn invalid_group_fields_fail_their_rows() {
    let rows = [
        json!({"group_name": "x".repeat(256)}),
        json!({"group_name": key(2)}),
        json!({"group_models": []}),
        json!({"group_name": 2024, "group_models": ["small"]}),
        json!({"group_name": 2024, "group_models": ["big"]}),
    ];
    let lines = rows.into_iter().zip(1..).map(|(mut row, number)| {
        (row["key"], row["external_entity_id"]) = (key(number).into(), "a".into());
        format!("{row}\n")
    });
    let line = format!("import - --customer parent {FLAGS} --dry-run --json");
    let ran =
        Shell::new().run_with_stdin(&line, String::from_iter(lines)).never_prints(&key(2)[16..]);
    let problems = [
        (1, "group_name must have at most 255"),
        (2, "must not contain the key"),
        (3, "group_models must contain 1 to 200"),
        (5, "line 4 gives this key's group a different"),
    ];
    assert_problems(&ran.exits(1).json(), &problems);
}
