//! The `--from` filters: every check that a source system makes on a key is applied or reported.

use std::collections::BTreeMap;

use sha2::{Digest, Sha256};

use crate::support::*;

const KEY: &str = "Zq3vN8xLr5TbW2mKd7HsYc4PjF9aGe6U";
const HASH: &str = "fdbc9637d9d35a571840e7508158bc47e9f53c2676c9f3a87c0909ffabf4c0c3";

const EXPORTS: &str = "src/import/mapping/systems/exports";

fn systems() -> Vec<String> {
    let files = std::fs::read_dir(project_file(EXPORTS)).unwrap();
    files.map(|file| file.unwrap().file_name().to_str().unwrap().replace(".sh", "")).collect()
}

fn export_command(system: &str) -> String {
    std::fs::read_to_string(project_file(EXPORTS).join(format!("{system}.sh"))).unwrap()
}

/// An active, unrestricted key, as the system's export command outputs it.
fn baseline_record(system: &str) -> Value {
    match system {
        "aws" => json!({"value": KEY, "enabled": true, "stageKeys": [],
            "usagePlans": [{"apiStages": [{"stage": "prod"}]}]}),
        "kong" => json!({"key": KEY, "ttl": "", "consumer_id": "c", "consumer_plugins": "{}",
            "consumer_terminated": "f", "acls": "{}"}),
        "apisix" => {
            json!({"username": "c", "credentials": [{"plugins": {"key-auth": {"key": KEY}}}]})
        }
        "azure" => json!({"name": "c", "primaryKey": KEY, "state": "active", "scope": "/s/apis",
            "ownerId": "/s/users/1", "ownerState": "active"}),
        "apigee" => json!({"name": "c", "status": "approved", "ownerStatus": "active",
            "credentials": [{"consumerKey": KEY, "status": "approved",
                "apiProducts": [{"status": "approved"}]}]}),
        "zuplo" => json!({"name": "c", "apiKeys": [{"key": KEY}]}),
        "one-api" => json!({"key": KEY, "status": "1", "expired_time": "-1", "remain_quota": "0",
            "unlimited_quota": "1", "user_status": "1", "user_deleted_at": "", "user_quota": ""}),
        "open-webui" => json!({"key": KEY, "user_id": "c", "data": "", "expires_at": "",
            "last_used_at": "", "role": "user"}),
        "drf" => json!({"key": KEY, "is_active": "t"}),
        "litellm" => {
            json!({"token": HASH, "blocked": "", "expires": "", "spend": "3", "models": "{}",
            "max_budget": "", "user_id": "u", "team_id": "t", "team_blocked": "f",
            "team_models": "{}", "team_spend": "9.5", "team_max_budget": ""})
        }
        "unkey" => json!({"hash": HASH, "enabled": "1", "expires": "NULL", "deleted_at_m": "NULL",
            "remaining_requests": "NULL", "workspace_enabled": "1", "api_deleted_at_m": "NULL",
            "ip_whitelist": "NULL", "ratelimits": "0", "permissions": "0"}),
        "better-auth" => json!({"key": KEY, "start": "Zq3vN8", "enabled": "1", "expiresAt": "",
            "remaining": "", "rateLimitEnabled": "0", "rateLimitTimeWindow": "60000", "rateLimitMax": "5"}),
        "sanctum" => json!({"token": HASH, "tokenable_id": "1", "abilities": "[\"*\"]",
            "expires_at": "NULL", "lifetime_ends_at": "NULL", "owner_exists": "1"}),
        "drf-api-key" => {
            json!({"hashed_key": format!("sha512$${HASH}{HASH}"), "revoked": "f", "expiry_date": ""})
        }
        other => panic!("{other} has no baseline record"),
    }
}

/// The baseline record with `changes` applied. A null removes the field.
fn record(system: &str, changes: &Value) -> String {
    let mut record = baseline_record(system);
    let fields = record.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    json!([record]).to_string()
}

/// Summarises a dry run: the key's state, `unknown` if a fuller export is suggested, and each
/// restriction that is not carried over.
fn outcome(system: &str, file: String) -> String {
    let line = format!("import - --from {system} --with-limits --dry-run --json");
    let ran = Shell::new().run_with_stdin(&line, file).never_prints(KEY);
    let report = ran.json();
    let states = [
        ("error", "doubt"),
        ("failed", "failed"),
        ("paused", "paused"),
        ("skipped", "dead"),
        ("ready", "live"),
    ];
    let state = states.iter().find(|(count, _)| !report[count].is_null() && report[count] != 0);
    let mut words = vec![state.unwrap().1.to_owned()];
    if report["export_command"] == export_command(system).trim_end() {
        words.push("unknown".to_owned());
    }
    words.extend(report["not_carried"].as_array().unwrap().iter().map(|lost| text(&lost["what"])));
    words.join(", ")
}

#[test]
fn export_without_restrictions_has_no_warnings() {
    // Every working Apigee key has an API product, whose restrictions are never carried over.
    for system in systems().iter().filter(|system| *system != "apigee") {
        let line = format!("import - --from {system} --dry-run --json");
        let report = Shell::new().run_with_stdin(&line, record(system, &json!({}))).ok();
        let found = [&report["ready"], &report["paused"], &report["warnings"]];
        assert_eq!(found, [&json!(1), &json!(0), &json!([])], "{system}");
    }
}

/// Runs the cases in `checks.tsv`. `write` converts a case's JSON to a file, or skips the case.
fn assert_checks(write: fn(String) -> Option<String>, at_least: usize) {
    let cases = std::fs::read_to_string(project_file("tests/fixtures/exports/checks.tsv")).unwrap();
    let (mut count, mut wrong) = (0, Vec::new());
    for case in cases.lines() {
        let [system, expected, changes] = case.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{case}")
        };
        let changes = serde_json::from_str(&changes.replace("\"KEY\"", &format!("{KEY:?}")));
        let Some(file) = write(record(system, &changes.unwrap())) else { continue };
        let found = outcome(system, file);
        wrong.extend((found != expected).then(|| format!("{case}\n  gave {found}")));
        count += 1;
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert!(count >= at_least, "only {count} cases ran");
}

#[test]
fn every_source_system_check_is_applied_or_reported() {
    assert_checks(Some, 130);
}

#[test]
fn checks_apply_to_a_table_with_upper_case_headings() {
    let as_table = |file: String| {
        let rows: Vec<BTreeMap<String, String>> = serde_json::from_str(&file).ok()?;
        let headings: Vec<String> = rows[0].keys().map(|heading| heading.to_uppercase()).collect();
        let cells: Vec<String> =
            rows[0].values().map(|cell| format!("\"{}\"", cell.replace('"', "\"\""))).collect();
        Some(format!("{}\n{}\n", headings.join(","), cells.join(",")))
    };
    assert_checks(as_table, 60);
}

#[test]
fn kong_plugin_declared_outside_its_consumer_is_reported() {
    let dump = format!(
        "plugins:
- {{name: rate-limiting, consumer: erin, service: llm}}
- {{name: ip-restriction, consumer: erin}}
- {{name: acl, consumer: erin, enabled: false}}
- {{name: http-log, consumer: erin}}
- {{name: opa, service: llm}}
services:
- routes:
  - plugins: [{{name: request-termination, consumer: erin}}, {{name: opa}}]
acls: [{{consumer: erin, group: gold}}]
consumers:
- {{username: erin, keyauth_credentials: [{{key: {KEY}}}]}}"
    );
    let found = outcome("kong", dump);
    let lost =
        ["a consumer's limits", "a list of IP addresses", "live", "permissions", "permissions"];
    assert_eq!(sorted(found.split(", ").map(str::to_owned)), lost);
}

#[test]
fn restrictions_ignored_without_from_cause_a_warning() {
    let warnings = |changes: Value| {
        Shell::new().run_with_stdin("import - --dry-run --json", record("kong", &changes)).ok()["warnings"]
            .to_string()
    };
    assert_eq!(warnings(json!({})), "[]");
    for changes in [json!({"acls": "{gold}"}), json!({"consumer_terminated": null})] {
        assert!(warnings(changes).contains("--from kong"));
    }
}

#[test]
fn file_with_a_key_its_system_rejects_requires_from() {
    for (system, changes) in [
        ("aws", json!({"usagePlans": []})),
        ("kong", json!({"consumer_terminated": "t"})),
        ("open-webui", json!({"role": "pending"})),
        ("better-auth", json!({"remaining": "0"})),
    ] {
        let run = |changes: &Value| {
            // Without --from, this column would itself make the file ambiguous.
            let file = record(system, changes).replace("rateLimitEnabled", "refillInterval");
            Shell::new().run_with_stdin("import - --dry-run", file)
        };
        run(&changes).fails(1, &format!("--from {system}"));
        run(&json!({})).exits(0);
    }
}

/// Imports a file, and returns the output of `key show` for each of `keys`.
fn imported(file: &[u8], flags: &str, keys: &[String]) -> Vec<Value> {
    let dev = DevServer::start();
    let group =
        text(&dev.shell.run("group create root --model small --model big --json").ok()["id"]);
    dev.shell.run_with_stdin(&format!("import - --group {group} {flags}"), file).exits(0);
    keys.iter().map(|key| dev.shell.run_with_stdin("key show --json", key).json()).collect()
}

fn limit(kind: &str, unit: &str, threshold: u32) -> Value {
    json!({"type": kind, "unit": unit, "threshold": threshold})
}

#[test]
fn models_and_limits_with_an_equivalent_are_carried_over() {
    let token: String = Sha256::digest(KEY).iter().map(|byte| format!("{byte:02x}")).collect();
    let models =
        |own: &str, teams: &str| json!({"token": token, "models": own, "team_models": teams});
    let window = |ms: &str| json!({"rateLimitEnabled": "t", "rateLimitTimeWindow": ms});
    for (system, changes, field, expected) in [
        ("litellm", models("{small,big}", "{small,other}"), "allowed_models", json!(["small"])),
        ("litellm", models("{all-team-models}", "{\"big\"}"), "allowed_models", json!(["big"])),
        ("litellm", models("{sm*}", "{small,big}"), "allowed_models", json!(["small"])),
        ("litellm", models("{}", "{all-proxy-models}"), "allowed_models", Value::Null),
        ("one-api", json!({"models": "small,big"}), "allowed_models", json!(["big", "small"])),
        (
            "one-api",
            json!({"model_limits_enabled": "1", "model_limits": "big"}),
            "allowed_models",
            json!(["big"]),
        ),
        (
            "one-api",
            json!({"model_limits_enabled": "0", "model_limits": "big"}),
            "allowed_models",
            Value::Null,
        ),
        ("better-auth", window("1000"), "rate_limits", json!([limit("REQUEST", "SECOND", 5)])),
        ("better-auth", window("60000"), "rate_limits", json!([limit("REQUEST", "MINUTE", 5)])),
        ("better-auth", window("86400000"), "usage_limits", json!([limit("REQUEST", "DAY", 5)])),
    ] {
        let key = if system == "one-api" { format!("sk-{KEY}") } else { KEY.to_owned() };
        let flags = format!("--from {system} --with-limits");
        let shown = &imported(record(system, &changes).as_bytes(), &flags, &[key])[0];
        assert_eq!((&shown["state"], &shown[field]), (&json!("VALID"), &expected), "{changes}");
    }
}

#[test]
fn real_exports_get_the_same_verdicts_as_in_their_source_system() {
    let read =
        |name: &str| std::fs::read(project_file("tests/fixtures/exports/verdicts").join(name));
    let cases: Value = serde_json::from_slice(&read("real-verdicts.json").unwrap()).unwrap();
    for (name, case) in cases.as_object().unwrap() {
        let (file, from) = (read(name).unwrap(), format!("--from {}", text(&case["from"])));
        Shell::new().run_with_stdin("import - --dry-run", &file).fails(1, &from);
        let verdicts = case["keys"].as_array().unwrap();
        let keys: Vec<String> = verdicts.iter().map(|verdict| text(&verdict["key"])).collect();
        for flags in [from.clone(), format!("{from} --with-limits")] {
            for (verdict, shown) in verdicts.iter().zip(imported(&file, &flags, &keys)) {
                let state = match shown["state"].as_str() {
                    Some("VALID") => "live",
                    Some("DISABLED") => "paused",
                    _ => "dead",
                };
                assert_eq!(state, verdict["state"], "{flags}: {verdict}");
                if verdict["label"] == "small-model-only" && flags != from {
                    assert_eq!(shown["allowed_models"], json!(["small"]));
                    let limits = [limit("REQUEST", "MINUTE", 2), limit("TOKEN", "MINUTE", 1000)];
                    assert_eq!(shown["rate_limits"], json!(limits));
                } else {
                    assert_eq!(shown["allowed_models"], Value::Null, "{flags}: {verdict}");
                }
            }
        }
    }
}

#[test]
fn one_api_keys_can_be_imported_without_the_sk_prefix() {
    let dev = DevServer::start();
    let filter = dev.shell.run("import --print-filter one-api").exits(0).stdout;
    let filter = format!("{} | .key |= ltrimstr(\"sk-\")", filter.trim_end());
    let args =
        ["import", "-", "--group", &dev.group, "--create-groups", "--adopt", "--map", &filter];
    dev.shell.pipe(&args, record("one-api", &json!({}))).exits(0);
    assert_eq!(dev.shell.run_with_stdin("key show --json", KEY).json()["state"], "VALID");
}

#[test]
fn django_username_is_not_confused_with_another_users_id() {
    let dump = json!([
        {"model": "auth.user", "pk": 7, "fields": {"username": "active", "is_active": true}},
        {"model": "auth.user", "pk": 8, "fields": {"username": "7", "is_active": false}},
        {"model": "authtoken.token", "pk": KEY, "fields": {"user": 7}},
        {"model": "authtoken.token", "pk": key(1), "fields": {"user": ["7"]}},
    ]);
    let shown = imported(dump.to_string().as_bytes(), "--from drf", &[KEY.to_owned(), key(1)]);
    assert_eq!([&shown[0]["state"], &shown[1]["state"]], [&json!("VALID"), &Value::Null]);
}

#[test]
fn key_migrated_into_unkey_keeps_its_original_hash_scheme() {
    let hash: String = Sha256::digest(KEY).iter().map(|byte| format!("{byte:02x}")).collect();
    let changes = json!({"hash": hash, "pending_migration_id": "m",
        "migration_algorithm": "github.com/seamapi/prefixed-api-key"});
    let file = record("unkey", &changes);
    let shown = imported(file.as_bytes(), "--from unkey", &[format!("acme_BRTRKFsL_{KEY}")]);
    assert_eq!(shown[0]["state"], "VALID");
}

#[test]
fn docs_contain_every_export_command() {
    let page = std::fs::read_to_string(project_file("docs/reference/import.md")).unwrap();
    for system in &systems() {
        assert!(page.contains(&export_command(system)), "{system}");
    }
}
