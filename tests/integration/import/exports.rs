//! Exports of real systems. Each folder's `expected.json` gives a file's real keys, and how it may end.

use crate::support::*;

/// A workspace of its own, with one group.
struct Tenant {
    shell: Shell,
    group: String,
}

impl Tenant {
    fn new(dev: &Dev, public_key: &str) -> Self {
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

    fn import(&self, file: &[u8], flags: &str, keys: &[Value]) -> Ran {
        let ran = self.shell.feed(&format!("import - --group {} {flags}", self.group), file);
        let digests = String::from_utf8_lossy(file).into_owned();
        let digests =
            digests.split(|mark: char| !mark.is_alphanumeric()).filter(|word| word.len() >= 40);
        keys.iter()
            .map(|key| text(&key["key"]))
            .chain(digests.map(str::to_owned))
            .fold(ran, |ran, secret| ran.hides(&secret))
    }

    /// Checks that nothing is live that should not be, and gives how many keys are.
    fn live(&self, name: &str, keys: &[Value]) -> usize {
        let mut live = 0;
        for key in keys {
            let found = self.shell.feed("key show --json", text(&key["key"])).json();
            if found["state"] == "VALID" {
                assert_eq!(key["live"], true, "{name}: {key}");
                assert_eq!(
                    found["expires_at"].is_string(),
                    key["expires"] == true,
                    "{name}: {key}"
                );
                live += 1;
            }
        }
        let listed = self.shell.run(&format!("key list --group {} --json", self.group)).ok();
        let enabled = listed.as_array().unwrap().iter().filter(|key| key["enabled"] == true);
        assert_eq!(enabled.count(), live, "{name} made other text live");
        live
    }
}

fn check_folder(folder: &str) {
    let folder = project_file("tests/fixtures/exports").join(folder);
    let cases: Value =
        serde_json::from_slice(&std::fs::read(folder.join("expected.json")).unwrap()).unwrap();
    assert_eq!(cases.as_object().unwrap().len() + 1, std::fs::read_dir(&folder).unwrap().count());
    let dev = Dev::start();
    let public_key = text(&dev.shell.run("keygen --out own.pem --json").ok()["public_key"]);
    for (name, case) in cases.as_object().unwrap() {
        let (file, keys) =
            (std::fs::read(folder.join(name)).unwrap(), case["keys"].as_array().unwrap());
        let all = keys.iter().filter(|key| key["live"] == true).count();

        let tenant = Tenant::new(&dev, &public_key);
        if case["bare"] == "expect-key" {
            dev.shell.write("known", text(&keys[0]["key"]));
            tenant.import(&file, "--expect-key known", keys).fails(1, "--expect-key");
            assert_eq!(tenant.live(name, keys), 0);
            continue;
        }
        let ran = tenant.import(&file, "--json", keys);
        let live = tenant.live(name, keys);
        assert!(
            (ran.code == 0 && live == all) || (ran.code == 1 && case["bare"] == "safe"),
            "{name}: {ran:#?}"
        );

        let Some(system) = case["from"].as_str() else { continue };
        let advice = ran.stdout + &ran.stderr;
        assert!(
            advice.contains(&format!("--from {system}")) || advice.contains("use --adopt"),
            "{name}: {advice}"
        );
        let tenant = Tenant::new(&dev, &public_key);
        let ran = tenant.import(&file, &format!("--from {system} --json"), keys);
        assert_eq!(ran.code, case["exit"].as_i64().unwrap_or(0) as i32, "{name}: {ran:#?}");
        assert_eq!(tenant.live(name, keys), all, "{name}");

        // The printed filter reads the file as the system's does.
        let filter = dev.shell.run(&format!("import --print-filter {system}")).exits(0).stdout;
        let [ours, edited] = [["--from", system], ["--map", &filter]].map(|[flag, value]| {
            counts(
                dev.shell
                    .pipe(&["import", "-", "--dry-run", "--adopt", "--json", flag, value], &file)
                    .json(),
            )
        });
        assert_eq!(ours, edited, "{name}");
    }
}

fn counts(report: Value) -> [u64; 4] {
    ["ready", "adopted", "skipped", "failed"].map(|name| report[name].as_u64().unwrap())
}

#[test]
fn each_systems_usual_export_ends_as_it_should() {
    check_folder("samples");
}

#[test]
fn each_systems_other_exports_end_as_they_should() {
    check_folder("own");
}
