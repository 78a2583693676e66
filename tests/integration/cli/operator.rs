//! The operator's workflow: workspaces, credentials, signing keys and usage errors.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::*;

/// RFC 8032's first test key, as OpenSSL 3.0 writes it.
const PRIVATE: &str = "MC4CAQAwBQYDK2VwBCIEIJ1hsZ3v/VpguoRK9JLsLMREScVpezJpGXA7rAMcrn9g";
const PUBLIC: &str = "MCowBQYDK2VwAyEA11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo=";
const BARE: &str = "11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo=";
const EMPTY_BODY_SIGNATURE: &str =
    "5VZDAMNgrHKQhuLMgG6CioSHfx645dl02HPgZSJJAVVfuIIVkKM7rMYeOXAc+bRr0lv18FlbviRlUUFDjnoQCw==";

fn pem(label: &str, body: &str) -> String {
    format!("-----BEGIN {label}-----\n{body}\n-----END {label}-----\n")
}

pub fn utf16(text: &str, big_endian: bool) -> Vec<u8> {
    text.encode_utf16()
        .flat_map(if big_endian { u16::to_be_bytes } else { u16::to_le_bytes })
        .collect()
}

/// The same key in each form that an editor or a tool might save it in.
fn file_encodings(label: &str, body: &str) -> [Vec<u8>; 8] {
    let pem = pem(label, body);
    [
        pem.clone().into(),
        format!("\u{feff}{}", pem.replace('\n', "\r\n")).into(),
        pem.replace('\n', "\r").into(),
        format!("My key:\n\n  {}", pem.replace('\n', " \n  ")).into(),
        utf16(&format!("\u{feff}{pem}"), false),
        utf16(&pem, true),
        format!("{body}\n").into(),
        BASE64_STANDARD.decode(body).unwrap(),
    ]
}

#[test]
fn workspace_setup_through_to_key_verification() {
    let dev = DevServer::start();
    let workspace = dev.shell.run("workspace create acme --json").ok();
    let id = text(&workspace["id"]);
    let shell = dev.shell.with([
        ("KEYWARD_API_KEY", text(&workspace["api_key"])),
        ("KEYWARD_PRIVATE_KEY", "a.pem".into()),
    ]);
    let group = text(&shell.run("group create acct --model m --json").ok()["id"]);
    let register = |number| {
        shell.run_with_stdin(
            &format!("register --group {group} --name prod --json"),
            key(number) + "\r\n",
        )
    };
    let keygen =
        |file: &str| text(&shell.run(&format!("keygen --out {file} --json")).ok()["public_key"]);

    let public_key = keygen("a.pem");
    register(1).fails(1, "Must configure a public key");
    shell.run(&format!("workspace set-public-key {id} {public_key}")).exits(0);
    assert_eq!(register(1).ok(), json!({"ok": true, "prefix": prefix(&key(1))}));
    register(1).fails(1, "PREFIX_TAKEN").never_prints(&key(1));
    shell.run(&format!("workspace set-public-key {id} {}", keygen("b.pem"))).exits(0);
    register(2).fails(1, "does not match the workspace's public key");

    let credential = shell.run(&format!("credential create {id} --scope verify --json")).ok();
    let gateway = shell.with([("KEYWARD_API_KEY", text(&credential["api_key"]))]);
    assert_eq!(gateway.run_with_stdin("key verify --json", key(1)).ok()["name"], "prod");
    gateway.run("group list").fails(1, "SCOPE_TOO_NARROW");
    let scopes = || {
        let listed = shell.run(&format!("credential list {id} --json")).never_prints("sha256").ok();
        sorted(listed.as_array().unwrap().iter().map(|credential| text(&credential["scope"])))
    };
    assert_eq!(scopes(), ["management", "verify"]);
    let revoke = format!("credential revoke {id} {}", text(&credential["id"]));
    shell.run(&revoke).exits(0);
    gateway.run_with_stdin("key verify", key(1)).fails(1, "UNAUTHENTICATED");
    shell.run(&revoke).fails(1, "already revoked");
    assert_eq!(scopes(), ["management"]);

    assert!(shell.run("workspace list").exits(0).stdout.contains("acme"));
    shell.run("credential create aaaaaaaaaaaa --scope view").fails(1, "no such workspace");
    shell
        .run(&format!("workspace set-public-key aaaaaaaaaaaa {BARE}"))
        .fails(1, "no such workspace");
}

#[test]
fn set_public_key_accepts_every_encoding_and_rejects_private_keys() {
    let dev = DevServer::start();
    let id = text(&dev.ready["workspace_id"]);
    let set = |argument: &str| {
        dev.shell.pipe(&["workspace", "set-public-key", &id, argument, "--json"], "")
    };
    for content in file_encodings("PUBLIC KEY", PUBLIC) {
        dev.shell.write("key", content);
        assert_eq!(set("key").ok()["public_key"], BARE);
    }
    for pasted in [BARE, &format!("{BARE}\n"), PUBLIC, &pem("PUBLIC KEY", PUBLIC)] {
        assert_eq!(set(pasted).ok()["public_key"], BARE);
    }
    for content in file_encodings("PRIVATE KEY", PRIVATE) {
        dev.shell.write("key", content);
        set("key").fails(1, "this is a private key").never_prints(PRIVATE);
    }
    set(&pem("PRIVATE KEY", PRIVATE)).fails(1, "this is a private key").never_prints(PRIVATE);
    set("AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=").fails(1, "small order");
    set("missing.pem").fails(1, "or a file that contains one");
}

#[test]
fn private_key_is_read_in_every_encoding() {
    let shell = Shell::new().with([("KEYWARD_PRIVATE_KEY", "key.pem")]);
    for content in file_encodings("PRIVATE KEY", PRIVATE) {
        shell.write("key.pem", content);
        assert_eq!(shell.run("sign -").exits(0).stdout.trim_end(), EMPTY_BODY_SIGNATURE);
    }
    shell.write("key.pem", pem("PUBLIC KEY", PUBLIC));
    shell.run("sign -").fails(1, "contains a public key");
    for pasted in [PRIVATE.to_owned(), pem("PRIVATE KEY", PRIVATE)] {
        shell
            .with([("KEYWARD_PRIVATE_KEY", pasted)])
            .run("sign -")
            .fails(1, "KEYWARD_PRIVATE_KEY")
            .never_prints(PRIVATE);
    }
}

#[test]
fn keygen_writes_an_owner_only_file_and_never_overwrites() {
    let shell = Shell::new();
    let path = shell.path(text(&shell.run("keygen --json").ok()["private_key_path"]));
    let written = std::fs::read_to_string(&path).unwrap();
    assert!(written.starts_with(&format!("-----BEGIN PRIVATE KEY-----\n{}", &PRIVATE[..21])));
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o777, 0o600);
    shell.run("keygen").fails(1, "cannot create");
    assert_eq!(std::fs::read_to_string(&path).unwrap(), written);
    shell.write("template.yaml", "");
    shell.run("keygen --out other.pem").fails(0, "inside a project directory");
}

#[test]
fn usage_errors_exit_with_2_and_never_echo_a_key() {
    let (shell, key) = (Shell::new(), key(1));
    for line in [
        "KEY",
        "register --group aaaaaaaaaaaa KEY",
        "register --group KEY",
        "key revoke KEY",
        "key verify --KEY",
        "key verify KEY",
        "key show KEY",
        "key update KEY --pause",
        "key list KEY",
        "key KEY",
    ] {
        // Adopted keys can be shorter than registered ones.
        for key in [&key[..17], &key[..31], &key] {
            shell.run(&line.replace("KEY", key)).exits(2).never_prints(key);
        }
    }
    for key in [&key[..16], &key] {
        shell.run(&format!("import {key} --dry-run")).fails(1, "cannot read").never_prints(key);
    }
    shell.run("group update --no-inherit-model").fails(2, "'--no-inherit-model'");
    shell.run("proxy --max-concurrent-per-group x").fails(2, "--max-concurrent-per-group <N>");
    assert!(shell.run("key create --json").fails(2, "--group").json()["error"].is_string());
    shell.run("workspace list").fails(2, "set KEYWARD_TABLE");
    assert!(
        text(&shell.run("group list --json").fails(2, "set KEYWARD_URL").json()["error"])
            .contains("KEYWARD_URL")
    );
    assert!(shell.run("completions zsh").exits(0).stdout.contains("set-public-key"));
    assert!(shell.run("import --help").exits(0).stdout.contains("Examples:"));
}

#[test]
fn a_revoked_key_leads_to_the_named_credential_that_revoked_it() {
    let dev = DevServer::start();
    let workspace = text(&dev.ready["workspace_id"]);
    let create = |name: &str| {
        dev.shell
            .run(&format!("credential create {workspace} --scope management --json --name {name}"))
    };
    let credential = create("support-desk").ok();
    let (id, secret) = (text(&credential["id"]), text(&credential["api_key"]));
    create(&secret).fails(2, "must not be a credential").never_prints(&secret);

    let key = dev.shell.run(&format!("key create --group {}", dev.group)).exits(0).stdout;
    dev.shell.with([("KEYWARD_API_KEY", secret)]).run_with_stdin("key revoke", &key).exits(0);
    let shown = dev.shell.run_with_stdin("key show", &key).exits(0).stdout;
    assert!(shown.contains("revoked at") && shown.contains(&format!("credential {id}")), "{shown}");
    let listed = dev.shell.run(&format!("credential list {workspace}")).exits(0).stdout;
    assert!(listed.lines().any(|line| line.starts_with(&id) && line.ends_with("support-desk")));
}
