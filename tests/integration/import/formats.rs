//! File formats, encodings, and malformed or ambiguous input.

use super::rows::{assert_problems, counts};
use crate::cli::operator::utf16;
use crate::support::*;

/// Replaces the placeholders `K1` to `K3` with keys that are unique to `case`.
fn with_keys(template: &str, case: usize) -> String {
    (1..=3).fold(template.to_owned(), |text, number| {
        text.replace(&format!("K{number}"), &key(case * 10 + number))
    })
}

fn dry_run(template: &str) -> CommandOutput {
    Shell::new()
        .run_with_stdin("import - --dry-run --json", with_keys(template, 0))
        .never_prints(&key(0)[16..])
}

#[test]
fn every_format_and_encoding_yields_the_same_keys_and_names() {
    let csv = "key,name,enabled\nK1,Zoë,true\nK2,\"Acme, \"\"Inc\"\"\",true\nK3,Off,false\n";
    let rows = [
        r#"{"value": "K1", "name": "Zoë", "enabled": true, "items": []}"#,
        r#"{"API_KEY": "K2", "name": "Acme, \"Inc\"", "expires_at": null}"#,
        r#"{"key": "K3", "enabled": false}"#,
    ];
    type Encode = fn(&str) -> Vec<u8>;
    let utf8: Encode = |text| text.into();
    let cases: Vec<(String, Encode)> = vec![
        (csv.into(), utf8),
        (format!("\u{feff}{}", csv.replace('\n', "\r\n")), utf8),
        (csv.replace('\n', "\r"), utf8),
        (format!("\u{feff}{csv}"), |text| utf16(text, false)),
        (format!("\u{feff}{csv}"), |text| utf16(text, true)),
        (csv.into(), |text| utf16(text, false)),
        (csv.into(), |text| text.chars().map(|character| character as u8).collect()),
        (csv.into(), |text| [b"Caf\xe9 export\n", text.as_bytes()].concat()),
        (format!("API key export, March\n\n{}\n,,\nkey,name,enabled\n", csv.replace('\n', "\n\n")), utf8),
        ("sep=;\nEnabled;Notes;API Key;NAME\nWAHR;x;K1;Zoë\n1;;K2;\"Acme, \"\"Inc\"\"\"\nno;;K3;\n".into(), utf8),
        ("name\tkey\tenabled\nZoë\tK1\nAcme, \"Inc\"\tK2\t\n\tK3\tFALSE\n".into(), utf8),
        (" key , name , enabled \n K1 ,\u{a0}Zoë , yes\n \"K2\" , \"Acme, \"\"Inc\"\"\" ,\nK3,,off".into(), utf8),
        (
            "Name,Key,Description,Enabled,UsagePlanIds\nZoë,K1,'tis,TRUE,'p1,p2'\n\
             \"Acme, \"\"Inc\"\"\",K2,\"two\nlines\",true,p1\nOff,K3,,FALSE,\"p1,p2\"\n"
                .into(),
            utf8,
        ),
        (rows.join("\r\n\r\n"), utf8),
        (format!("[{}]", rows.join(",")), utf8),
        (format!("\u{feff}{{\n  \"items\": [\n{}\n]}}", rows.join(",\n")), |text| utf16(text, false)),
    ];
    let dev = DevServer::start();
    let import = format!("import - --group {} --json", dev.group);
    for (case, (template, encode)) in cases.iter().enumerate() {
        let report = dev.shell.run_with_stdin(&import, encode(&with_keys(template, case))).ok();
        assert_eq!(counts(&report), [2, 0, 1, 0], "case {case}");
        let names = [1, 2].map(|number| dev.verify(&key(case * 10 + number))["name"].clone());
        assert_eq!(names, ["Zoë", "Acme, \"Inc\""], "case {case}");
    }
    for (case, template) in (90..).zip(["K1\r\n\r\n  K2  ", "key\nK1\nK2\n", r#"["K1", "K2"]"#]) {
        assert_eq!(
            counts(&dev.shell.run_with_stdin(&import, with_keys(template, case)).ok()),
            [2, 0, 0, 0]
        );
        assert_eq!(dev.verify(&key(case * 10 + 2))["code"], "VALID");
    }

    let padded = format!(" {} ", key(5000));
    dev.shell.run_with_stdin(&import, json!([padded]).to_string()).ok();
    assert_eq!(dev.verify(&padded)["code"], "VALID");
}

#[test]
fn common_date_formats_parse_to_the_same_instant() {
    let midnight = "2040-01-31T00:00:00Z";
    let afternoon = "2040-01-31T15:30:00Z";
    let spellings = [
        (
            json!(midnight),
            "2040-01-31|2040/1/31|20400131|31/01/2040|1/31/2040|31.01.2040|31-Jan-2040",
        ),
        (
            json!(midnight),
            "January 31st, 2040|31 January 2040|2211580800|2211580800000|1/31/2040 12:00 AM",
        ),
        (
            json!(afternoon),
            "2040-01-31T15:30:00Z|2040-01-31 15:30|2040-01-31 15:30:00.000 UTC|1/31/2040 3:30:00 PM",
        ),
        (
            json!(afternoon),
            "2040-01-31T17:30:00+02:00|2040-01-31 10:30:00-05|2040-01-31 21:00:00 +0530",
        ),
        (json!(afternoon), "Tue, 31 Jan 2040 15:30:00 GMT|Jan 31, 2040 at 3:30 pm"),
        (json!("2040-02-01T00:00:00Z"), "01.02.2040"),
        (json!("2040-03-03T00:00:00Z"), "3/3/2040"),
        (json!(null), "never|NULL| "),
    ];
    let dates: Vec<_> = spellings
        .iter()
        .flat_map(|(time, all)| all.split('|').map(move |date| (time, date)))
        .collect();
    let rows =
        dates.iter().enumerate().map(|(number, (_, date))| format!("{}\t{date}\n", key(number)));
    let dev = DevServer::start();
    dev.shell
        .run_with_stdin(
            &format!("import - --group {}", dev.group),
            format!("key\texpires_at\n{}", rows.collect::<String>()),
        )
        .exits(0);
    let listed = dev.shell.run(&format!("key list --group {} --json", dev.group)).ok();
    assert_eq!(listed.as_array().unwrap().len(), dates.len());
    for (number, (time, date)) in dates.into_iter().enumerate() {
        assert_eq!(&listed[number]["expires_at"], time, "{date}");
    }
}

#[test]
fn invalid_row_fails_with_its_cause_and_other_rows_continue() {
    let cases = [
        ("key,expires_at\nK1,01/02/2040\nK2,", 2, "ambiguous"),
        ("key,expires_at\nK1,31/01/40\nK2,", 2, "four-digit year"),
        ("key,expires_at\nK1,2040-02-30\nK2,", 2, "not a recognised date"),
        ("key,expires_at\nK1,2040-01-31 10:00 EST\nK2,", 2, "not a recognised date"),
        ("key,expires_at\nK1,K3\nK2,", 2, "not a recognised date"),
        ("key,enabled\nK1,maybe\nK2,", 2, "neither true nor false"),
        ("key,group_id\nK1,K3\nK2,", 2, "group_id is not a Keyward group id"),
        ("key,name\nK1,K1\nK2,", 2, "name must not contain the key"),
        ("key,name\n\" K1\",a\nK2,b", 2, "spaces inside its quotes"),
        ("key,name\n\"K1\"x,a\nK2,b", 2, "closing quote"),
        ("key,name\nK1,\"open\nK2,b", 2, "not closed"),
        ("key,name\nK1,\"Big\nK3,Screen 5\"\nK2,b", 2, "unclosed quote"),
        ("key,name\nK1,a\nGenerated by the billing console on 2030-01-31\n", 3, "contains a space"),
        ("key,name\nK1,Acme, Inc\nK2,b", 2, "3 cells but the header has 2"),
        ("key,name\nK1,\"a\r\nb\"\n,c\n", 4, "no key"),
        ("key,enabled\nK1,true\nK2", 3, "may be truncated"),
        ("key\n'K1\nK2", 2, "starts with a quote"),
        ("key\nK1\u{200b}\nK2", 2, "invisible"),
        ("key\nsk-91eeffe53ca43d7b2****************abcd\nK2", 2, "looks masked"),
        ("K1\nALICE_KEY=K2", 2, "env file"),
        ("key,expires_at\nK1,0\nK2,", 2, "is a placeholder date"),
        ("[\"K1\"]\n{\"items\": [\"K2\"], \"items\": [\"K3\"]}", 2, "duplicate field"),
        ("K1\nK2 # old", 2, "more than a key"),
        ("{\"key\": \"K1\"}\n{\"key\": \"K2", 2, "not valid JSON"),
        ("[\"K1\",\n{\"key\": \"K2\", \"key\": \"K3\"}]", 2, "duplicate field"),
        ("[\"K1\",\n{\"key\": 12345678901234567890123456789012345}]", 2, "key must be a string"),
    ];
    for (template, line, message) in cases {
        let report = dry_run(template).exits(1).json();
        assert_eq!(report["ready"], 1, "{template}");
        assert_problems(&report, &[(line, message)]);
    }
    let minified = dry_run(r#"["K1","K1x","K2"]"#).json();
    assert_eq!([&minified["ready"], &minified["problems"][0]["row"]], [2, 2]);
    let broken = dry_run("key,notes,enabled\nK1,one\ntwo,false\nK2,,true").json();
    assert_problems(&broken, &[(2, "split over two lines"), (3, "length")]);
    dry_run("short-secret-key # the production account").exits(1).never_prints("short-secret");
    let code_page = [key(1).as_bytes(), b"\xe9\n"].concat();
    assert_problems(
        &Shell::new().run_with_stdin("import - --dry-run --json", code_page).json(),
        &[(1, "save it as UTF-8")],
    );
}

#[test]
fn ignored_columns_are_listed() {
    let json = r#"{"key": "K1", "plan": "gold", "Last_Active": 0, "K2": 1}"#;
    for template in ["key,plan,Last_Active,\nK1,gold,2020-01-01,\n", json] {
        dry_run(template).fails(0, "ignored columns: Last_Active, plan.");
    }
}

#[test]
fn status_columns_are_recognised_by_heading() {
    let cases = [
        ("status", "Active", "revoked"),
        ("isActive", "t", "0"),
        ("REVOKED", "no", "yes"),
        ("deleted_at", "0001-01-01T00:00:00Z", "2025-01-01"),
        ("is_blocked", "NULL", "1"),
        ("Expiration Date", "2040-01-01", "2020-01-01"),
        ("valid_until", "", "1577836800"),
        ("expiresat", "never", "2020-01-01"),
        ("not_active", "", "1"),
        ("is_not_active", "", "true"),
        ("no_longer_valid", "", "1"),
        ("NOTENABLED", "0", "1"),
        ("!enabled", "false", "true"),
        ("not_revoked", "1", "0"),
    ];
    for (heading, active, inactive) in cases {
        let report = dry_run(&format!("key,{heading}\nK1,{active}\nK2,{inactive}\n")).ok();
        assert_eq!([&report["ready"], &report["skipped_rows"][0]["line"]], [1, 3], "{heading}");
    }
    // Once a key is known to be inactive, its other status columns need not be understood.
    assert_eq!(dry_run("key,revoked,revoked_by\nK1,f,\nK2,t,admin\n").ok()["ready"], 1);
}

#[test]
fn ambiguous_file_is_rejected_before_anything_is_sent() {
    let hash = "$2b$12$c6AKtmYvFcJlNRsPNf36btcW70TF9BPoQTQuorn7925OYzbxF2AfB";
    let cases = [
        ("key,status\nK1,active\nK2,2", "status is not a recognised status"),
        ("key,mfa_enabled\nK1,t\nK2,f", "mfa_enabled may indicate that the key is inactive"),
        ("key,is_active\nK1,1\nK2,NULL", "is_active is empty"),
        ("key,not_revoked\nK1,\nK2,0", "not_revoked is empty"),
        ("key,team_not_active\nK1,\nK2,1", "team_not_active may indicate"),
        ("key,revoked_or_not\nK1,\nK2,1", "revoked_or_not may indicate"),
        ("key,revoked_status\nK1,\nK2,true", "revoked_status may indicate"),
        ("key,lifecycle\nK1,active\nK2,revoked", "lifecycle may indicate that the key is inactive"),
        (
            "key,meta\nK1,\nK2,\"{\"\"revoked\"\":true}\"",
            "meta.revoked may indicate that the key is inactive",
        ),
        ("key,is_hashed\nK1,0\nK2,1", "hashed or encrypted"),
        (r#"{"items": ["K1", "K2"], "revoked": ["K2"]}"#, "revoked is listed outside the rows"),
        (r#"{"items": ["K1"], "current_page": 1, "last_page": 2}"#, "before its last page"),
        ("key,ttl\nK1,\nK2,3600", "no known start"),
        ("key,valid_from\nK1,\nK2,2099-01-01", "in the future"),
        ("key,expires_at\nK1,\nK2,01/02/2040", "ambiguous"),
        ("key,expires_at\nK1,\nK2,1970-01-01 01:00:00", "zero_is_never"),
        ("key,secondary_key\nK1,K2", "secondary_key may also contain keys"),
        ("key,secret\nK1,K2", "only an id or a hash"),
        ("key,start\nK1,abcdef", "start does not match the key"),
        (&format!("key\nK1\n{hash}\n{hash}x"), "Salted hashes"),
        (
            "digest\n063e52ea53efc179f86ddfc24ca4e27d73e3ecbe29003930c7b1454a07dfbafd",
            "needs a scheme",
        ),
        ("1|K1\n2|K2", "more than a key"),
        ("key_hash\nK1\nK2", "looks like a heading"),
        ("K1\n-----BEGIN CERTIFICATE-----\nK2", "line 2 is not a key"),
        (
            r#"[{"key": "K1"}, {"key": "K2", "user": {"is_active": false}}]"#,
            "user.is_active may indicate that the key is inactive",
        ),
        (r#"{"items": ["K1"], "pagination": {"has_more": true}}"#, "next page"),
        (r#"{"items": ["K1"], "total": 2}"#, "total is higher than its number of rows"),
        (r#"{"keys": ["K1"]}"#, "under `keys`"),
        (" key \n-----\n K1\n(2 rows)", "reports 2 rows, but only 1"),
        ("- &dead {enabled: false, key: K1}\n- <<: *dead\n  key: K2", "merge key"),
        ("key,remain_quota,status\nK1,5,1", "--from one-api"),
    ];
    let dev = DevServer::start();
    for (template, cause) in cases {
        let ran = dev.shell.run_with_stdin(
            &format!("import - --group {} --json", dev.group),
            with_keys(template, 0),
        );
        assert!(ran.fails(1, cause).never_prints(&key(0)[16..]).json()["error"].is_string());
    }
    assert_eq!(dev.shell.run(&format!("key list --group {} --json", dev.group)).ok(), json!([]));
}

#[test]
fn output_of_common_tools_is_parsed() {
    let templates = [
        "| key | name |\n|:--|--:|\n| `K1` | NULL |\n| K2 | a \\| \"b |\n",
        "┌─────┬──────┐\n│ key │ name │\n├─────┼──────┤\n│ K1 │ \\N │\n│ K2 │ a | \"b │\n└─────┴──────┘\n",
        "+-----+\n| key |\n+-----+\n| K1 |\n| K2 |\n+-----+\n2 rows in set (0.00 sec)\n",
        " key \n-----\n K1\n K2\n(2 Zeilen)\n\nTime: 0.4 ms\n",
        "key|name\nK1|\nK2|\n(2 rows)\n",
        "\"K1\"\n\"K2\"\n",
        "\"key\"\n\"K1\"\n\"K2\"\n",
        "# exported today\nK1\n#K3\n//K3\n-- K3\nK2\n",
        "---\n- key: K1\n  enabled: &on True\n- {key: 'K2', enabled: *on}\n---\nkey: K3\nenabled: no\n",
        r#"{"items": ["K1"], "NextToken": "a"} {"items": ["K2"], "NextToken": null}"#,
    ];
    let dev = DevServer::start();
    for (case, template) in templates.into_iter().enumerate() {
        let ran = dev.shell.run_with_stdin(
            &format!("import - --group {} --json", dev.group),
            with_keys(template, case),
        );
        assert_eq!(ran.ok()["registered"], 2, "{template}");
        let verdicts = [1, 2, 3].map(|number| dev.verify(&key(case * 10 + number)));
        assert_eq!(
            verdicts.each_ref().map(|verdict| text(&verdict["code"])),
            ["VALID", "VALID", "NOT_FOUND"]
        );
        assert!(
            verdicts[0]["name"].is_null() && (case > 1 || verdicts[1]["name"] == "a | \"b"),
            "{template}"
        );
    }
    for exact in ["//Zq8vN3xLp0RtYw5Bc7Hd/+aaaaaaaaaaaa=", "q$7(z!x#m*4^b&k@w)e%1r-t_y+u=i0o2p3a5"]
    {
        assert_eq!(dry_run(&format!("K1\n{exact}\n")).ok()["ready"], 2);
    }
    let digits = "- key: 01234567890123456789012345678901234567";
    assert_eq!(dry_run(digits).ok()["first_rows"][0]["key"], "38 characters");
}

#[test]
fn malformed_or_oversized_file_is_rejected() {
    let long = "x".repeat(65 * 1024);
    let level = |n: usize| format!("a{}: &a{0} [{}]\n", n + 1, format!("*a{n}, ").repeat(9));
    let bomb = "a0: &a0 lol\n".to_owned() + &(0..30).map(level).collect::<String>();
    let cases = [
        ("", "contains no keys"),
        ("key,name\n", "contains no keys"),
        ("K1,Alice\nK2,Bob", "no header names a key"),
        ("token;owner\nK1;Alice", "no header names a key"),
        ("token|owner\nK1|Alice", "no header names a key"),
        ("Export\n{\"key\":\"K1\"}\n{\"key\":\"K2\"}", "line 2 starts JSON"),
        ("```json\n[\n\"K1\"\n]\n```", "line 2 starts JSON"),
        ("K1,Alice\nkey,name\nK2,Bob", "below rows of keys"),
        ("K1\nvalue\nK2", "below rows of keys"),
        ("key,name,enabled\nK1,a,true\nkey,enabled,name\nK2,false,b", "line 3 is a header"),
        ("key,value\nK1,K2", "key appears twice"),
        ("[{\"key\": \"K1\"},", "not valid JSON"),
        (r#"{"items": [{"name": "a", "enabled": true}]}"#, "--include-values"),
        (&"[".repeat(100_000), "limit of 64 levels"),
        (&"- ".repeat(100_000), "limit of 64 levels"),
        (&bomb, "limit of 16 MiB"),
        ("PK\u{3}\u{4}", "workbook"),
        (&format!("K1\n{long}"), "line 2 is longer than the limit of 64 KiB"),
        (&format!("key,name\nK1,{long}"), "line 2 is longer"),
        (&format!("key,name\n{}", ",".repeat(70_000)), "line 2 is longer"),
        (&format!("[\"K1\", \"{long}\"]"), "line 1 is longer"),
    ];
    for (template, message) in cases {
        dry_run(template).fails(1, message);
    }
    let shell = Shell::new();
    std::fs::File::create(shell.path("huge.csv")).unwrap().set_len(1 << 34).unwrap();
    shell.run("import huge.csv --dry-run").fails(1, "larger than the limit of 128 MiB");
    shell
        .run_with_stdin("import - --dry-run", "x\n".repeat(1_000_001))
        .fails(1, "limit of 1,000,000 rows");
}

#[test]
fn value_that_would_take_many_times_its_size_in_memory_is_rejected() {
    let zeros = "0,".repeat(300_000);
    let beside = format!(r#"{{"items": [{{"key": "K1"}}], "extra": [{zeros}0]}}"#);
    let inside = format!(r#"{{"items": [{{"value": "K1", "extra": [{zeros}0]}}]}}"#);
    let anchors = format!("items: [K1]\nextra:\n{}", "- &a 0\n".repeat(100_001));
    for (flags, template, message) in [
        ("", &format!("- key: K1\n- [{zeros}0]"), "a YAML value near line 1 is too large"),
        ("", &format!("---\n[[{zeros}0]]"), "is too large"),
        ("", &anchors, "limit of 100,000 YAML anchors"),
        ("", &format!("items: [K1]\nextra: [{zeros}0]"), "limit of 250000 values"),
        ("", &beside, "line 1 has more than the limit of 250000 values"),
        (" --map rows", &beside.replace("0,", "123456789,"), "limit of 250000 values"),
        (" --map .secrets[]", &beside.replace("items", "secrets"), "limit of 250000 values"),
        (" --from aws", &inside, "limit of 250000 values"),
    ] {
        let line = format!("import - --dry-run{flags}");
        Shell::new().run_with_stdin(&line, with_keys(template, 0)).fails(1, message);
    }
}

#[test]
fn long_lists_and_strings_are_within_the_limits_on_values() {
    let rows: String = (0..20_000).map(|number| format!("{{key: '{}'}}, ", key(number))).collect();
    let commas = format!(r#"{{"items": ["{}"], "extra": "{}"}}"#, key(1), ",".repeat(300_000));
    let joined =
        format!(r#"{{"secrets": ["{}"], "ids": [{}0]}}"#, key(1), "123456789,".repeat(300_000));
    for (flags, file, ready) in [
        ("", format!("items: [{rows}]"), 20_000),
        ("", commas, 1),
        (" --map .secrets[]", joined, 1),
    ] {
        let line = format!("import - --dry-run --json{flags}");
        assert_eq!(Shell::new().run_with_stdin(&line, file).ok()["ready"], ready);
    }
}
