//! Imports each export fixture, and checks the exact outcome that its `expected.json` specifies.
//! `tests/fixtures/exports/README.md` describes that file.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::rows::assert_problems;
use crate::support::*;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fixture {
    system: Option<String>,
    no_flags: Option<ExpectedOutcome>,
    with_from: Option<ExpectedOutcome>,
    with_expect_key: Option<ExpectedOutcome>,
    keys: Vec<SourceKey>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct SourceKey {
    key: String,
    live: bool,
    #[serde(default)]
    expires: bool,
    #[serde(default)]
    paused: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ExpectedOutcome {
    exit: i32,
    /// Why the whole file is rejected.
    error: Option<String>,
    #[serde(default)]
    failed_rows: Vec<(u64, String)>,
    /// The failed rows' keys, as indexes into the fixture's `keys`.
    #[serde(default)]
    failed_keys: Vec<usize>,
}

/// A fresh workspace with one group, so that imports cannot affect each other.
struct Tenant {
    shell: Shell,
    group: String,
}

impl Tenant {
    fn new(dev: &DevServer, public_key: &str) -> Self {
        let workspace = dev.shell.run("workspace create tenant --json").ok();
        dev.shell
            .run(&format!("workspace set-public-key {} {public_key}", text(&workspace["id"])))
            .exits(0);
        let shell = dev.shell.with([
            ("KEYWARD_API_KEY", text(&workspace["api_key"])),
            ("KEYWARD_PRIVATE_KEY", "own.pem".into()),
        ]);
        let group = text(&shell.run("group create root --model m --json").ok()["id"]);
        Self { shell, group }
    }

    /// Imports `file`, and checks that the output leaks no key or digest.
    fn import(&self, file: &[u8], flags: &str, keys: &[SourceKey]) -> CommandOutput {
        let ran =
            self.shell.run_with_stdin(&format!("import - --group {} {flags}", self.group), file);
        let content = String::from_utf8_lossy(file);
        let words = content.split(|character: char| !character.is_alphanumeric());
        let digests = words.filter(|word| word.len() >= 40);
        keys.iter()
            .map(|key| key.key.as_str())
            .chain(digests)
            .fold(ran, CommandOutput::never_prints)
    }

    /// Checks the state of each of `keys`, and that the group contains nothing else.
    fn assert_stored(&self, keys: &[SourceKey], expected: &ExpectedOutcome) {
        let mut stored = 0;
        for (index, key) in keys.iter().enumerate() {
            let state = match key {
                _ if expected.error.is_some() || expected.failed_keys.contains(&index) => None,
                SourceKey { live: true, .. } => Some("VALID"),
                SourceKey { paused: true, .. } => Some("DISABLED"),
                _ => None,
            };
            let found = self.shell.run_with_stdin("key show --json", &key.key).json();
            assert_eq!(found["state"].as_str(), state, "{key:?}");
            if state.is_some() {
                assert_eq!(found["expires_at"].is_string(), key.expires, "{key:?}");
                stored += 1;
            }
        }
        let listed = self.shell.run(&format!("key list --group {} --json", self.group)).ok();
        assert_eq!(listed.as_array().unwrap().len(), stored, "something else was stored as a key");
    }
}

fn assert_output(ran: &CommandOutput, expected: &ExpectedOutcome) {
    assert_eq!(ran.code, expected.exit, "{ran:#?}");
    let summary = ran.json();
    if let Some(cause) = &expected.error {
        assert!(text(&summary["error"]).contains(cause), "{cause:?} is not the error in {ran:#?}");
    } else {
        assert!(summary["error"].is_null(), "{ran:#?}");
        let rows = expected.failed_rows.iter().map(|(line, cause)| (*line, cause.as_str()));
        assert_problems(&summary, &Vec::from_iter(rows));
    }
}

/// Passing the output of `--print-filter` to `--map` must be equivalent to `--from`.
fn assert_printed_filter_matches(shell: &Shell, system: &str, file: &[u8]) {
    let filter = shell.run(&format!("import --print-filter {system}")).exits(0).stdout;
    let [with_from, with_map] = [["--from", system], ["--map", &filter]].map(|[flag, value]| {
        let args = ["import", "-", "--dry-run", "--adopt", "--json", flag, value];
        let summary = shell.pipe(&args, file).json();
        ["ready", "adopted", "skipped", "failed"].map(|name| summary[name].as_u64().unwrap())
    });
    assert_eq!(with_from, with_map);
}

fn check_folder(folder: &str) {
    let folder = project_file("tests/fixtures/exports").join(folder);
    let fixtures: BTreeMap<String, Fixture> =
        serde_json::from_slice(&std::fs::read(folder.join("expected.json")).unwrap()).unwrap();
    assert_eq!(fixtures.len() + 1, std::fs::read_dir(&folder).unwrap().count());
    let dev = DevServer::start();
    let public_key = text(&dev.shell.run("keygen --out own.pem --json").ok()["public_key"]);
    for (name, fixture) in &fixtures {
        let file = std::fs::read(folder.join(name)).unwrap();
        let check = |flags: &str, expected: &ExpectedOutcome| {
            // Identifies the fixture if an assertion fails.
            println!("{name} {flags}");
            let tenant = Tenant::new(&dev, &public_key);
            let ran = tenant.import(&file, flags, &fixture.keys);
            assert_output(&ran, expected);
            tenant.assert_stored(&fixture.keys, expected);
            ran.stdout + &ran.stderr
        };

        assert!(fixture.no_flags.is_some() || fixture.with_expect_key.is_some(), "{name}");
        assert_eq!(fixture.system.is_some(), fixture.with_from.is_some(), "{name}");
        let output = fixture.no_flags.as_ref().map(|expected| check("--json", expected));
        if let Some(expected) = &fixture.with_expect_key {
            dev.shell.write("known", &fixture.keys[0].key);
            check("--expect-key known --json", expected);
        }
        if let (Some(system), Some(expected)) = (&fixture.system, &fixture.with_from) {
            let (output, from) = (output.unwrap(), format!("--from {system}"));
            assert!(output.contains(&from) || output.contains("use --adopt"), "{output}");
            check(&format!("{from} --json"), expected);
            assert_printed_filter_matches(&dev.shell, system, &file);
        }
    }
}

#[test]
fn typical_exports_have_their_expected_outcomes() {
    check_folder("samples");
}

#[test]
fn variant_exports_have_their_expected_outcomes() {
    check_folder("own");
}
