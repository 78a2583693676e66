use proptest::prelude::*;

use crate::support::*;

#[tokio::test]
async fn a_minted_key_is_shown_once_and_revoked_once() {
    let world = World::new().await;
    let (group, other) = (world.group(&[]).await, world.group(&[]).await);
    let minted =
        world.post(&format!("groups/{group}/api_keys"), json!({"name": "prod"})).await.ok();
    let key = text(&minted["api_key"]);
    assert_eq!(
        minted,
        json!({"api_key": key, "prefix": prefix(&key), "name": "prod", "allowed_models": null, "rate_limits": [], "usage_limits": []})
    );
    assert_eq!(key.split('.').map(str::len).collect::<Vec<_>>(), [16, 43]);
    assert!(!json!(world.tap.items().await).to_string().contains(&key[17..]));

    let path = format!("groups/{group}/api_keys/{}", prefix(&key));
    let shown = json!({"prefix": prefix(&key), "name": "prod", "created_at": "2030-01-01T12:00:00Z", "expires_at": null, "enabled": true, "allowed_models": null, "rate_limits": [], "usage_limits": [], "last_used_at": null});
    assert_eq!(world.get(&path).await.ok(), shown);
    assert_eq!(world.pages(&format!("groups/{group}/api_keys"), 1).await, [[shown]]);
    for method in ["GET", "PATCH", "DELETE"] {
        let elsewhere =
            world.request(method, &path.replace(&group, &other)).json(json!({"name": "x"}));
        world.send_harmless(elsewhere).await.error(404, "KEY_NOT_FOUND");
    }

    // The whole key, pasted where it does not belong.
    let named = world.request("PATCH", &path).json(json!({"name": format!("was {key}, once")}));
    world.send_harmless(named).await.error(400, "INVALID_KEY");
    world.patch(&path, json!({"name": format!("{}…", &key[..40])})).await.ok();
    world.post("api_keys/revoke", json!({"prefix": key})).await.invalid("first 16 characters");
    let error = world.delete(&format!("groups/{group}/api_keys/{key}")).await;
    assert!(text(&error.error(404, "KEY_NOT_FOUND")["message"]).contains("first 16 characters"));

    assert_eq!(world.delete(&path).await.ok(), json!({"prefix": prefix(&key)}));
    assert_eq!(world.verdict(&key).await, "REVOKED");
    world.delete(&path).await.error(404, "KEY_NOT_FOUND");
    world.revoke(&key).await.error(404, "KEY_NOT_FOUND");
    world.get(&path).await.error(404, "KEY_NOT_FOUND");
    world.patch(&path, json!({"name": "back"})).await.error(404, "KEY_NOT_FOUND");
    world.send(world.request("POST", &format!("groups/{group}/api_keys"))).await.ok();
}

#[tokio::test]
async fn an_expiry_can_be_set_moved_and_cleared() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    let body = json!({"key": key(1), "name": "old", "expires_at": "2030-01-01T15:00:00+02:00"});
    world.send(world.registration(&group, body.to_string())).await.ok();
    let path = format!("groups/{group}/api_keys/{}", prefix(&key(1)));
    let set = async |change| {
        let key = world.patch(&path, change).await.ok();
        assert_eq!(world.get(&path).await.ok(), key);
        json!([key["name"], key["expires_at"]])
    };
    assert_eq!(set(json!({"name": "new"})).await, json!(["new", "2030-01-01T13:00:00Z"]));

    world.set_time(NOON + HOUR - 1);
    assert_eq!(world.verdict(&key(1)).await, "VALID");
    world.set_time(NOON + HOUR);
    assert_eq!(world.verdict(&key(1)).await, "EXPIRED");
    for bad in
        [json!("2030-01-01T12:59:00Z"), json!("2040-01-01"), json!("2040-01-01T00:00:00"), json!(5)]
    {
        world.patch(&path, json!({"expires_at": bad})).await.invalid("RFC 3339 time in the future");
    }
    let echoed = json!({"name": "new", "expires_at": "2030-01-01T13:00:00Z", "enabled": true});
    assert_eq!(set(echoed).await, json!(["new", "2030-01-01T13:00:00Z"]));
    for nothing in [json!({}), json!({"enabled": null, "group_id": null})] {
        world.patch(&path, nothing).await.invalid("name, expires_at, enabled or group_id");
    }

    let far = "9999-12-31T23:59:59Z";
    assert_eq!(set(json!({"expires_at": far})).await, json!(["new", far]));
    assert_eq!(set(json!({"expires_at": null})).await, json!(["new", null]));
    assert_eq!(set(json!({"name": null})).await, json!([null, null]));
    assert_eq!(world.verdict(&key(1)).await, "VALID");
}

#[test]
fn any_key_that_registers_verifies_and_can_be_revoked_alone() {
    let pieces = [
        "/",
        "//",
        "%",
        "%2F",
        "%41",
        "%25",
        "+",
        "?",
        "#",
        "\\",
        ".",
        "/../",
        "/./",
        " ",
        "é",
        "鍵",
        "🔑",
        "\0",
        "\n",
        "\"",
        "'",
        "{",
        "|",
        "^",
        "[",
        "register",
        "register/",
        "a",
        "Z",
    ];
    let piece =
        prop_oneof![9 => prop::sample::select(pieces.to_vec()).prop_map(str::to_owned), 1 => "."];
    let starts = prop::collection::vec(piece, 16).prop_map(|pieces| prefix(&pieces.concat()));
    let gateways =
        prop::sample::select([Gateway::Rest, Gateway::Http, Gateway::FunctionUrl].to_vec());
    property(120, (starts, gateways, 0..3), async |world, (start, gateway, way)| {
        let group = world.group(&[]).await;
        let key_at =
            |start: &str| prefix(&format!("{start}________________")) + "0123456789abcdefghij";
        // What the prefix would turn into if it were decoded twice, or tidied like a URL.
        let decoded = percent_encoding::percent_decode_str(&start).decode_utf8_lossy();
        let tidied = [
            decoded.into(),
            start.replace('+', " "),
            start.replace('\\', "/"),
            start.replace("//", "/"),
        ];
        let mut lookalikes =
            sorted(tidied.iter().map(|it| key_at(it)).filter(|it| *it != key_at(&start)));
        lookalikes.dedup();
        let key = key_at(&start);
        for key in lookalikes.iter().chain([&key]) {
            world
                .send(world.registration(&group, json!({"key": key}).to_string()).through(gateway))
                .await
                .ok();
        }
        assert_eq!(world.verdict(&key).await, "VALID");

        // Baseten's Python client leaves slashes as they are.
        let tail = if way == 0 { escape(&start).replace("%2F", "/") } else { escape(&start) };
        let at = |method| {
            world.request(method, &format!("groups/{group}/api_keys/{tail}")).through(gateway)
        };
        assert_eq!(world.send(at("GET")).await.ok()["prefix"], start);
        let revoked =
            if way == 2 { world.revoke(&key).await } else { world.send(at("DELETE")).await };
        assert_eq!(revoked.ok(), json!({"prefix": start}));

        assert_eq!(world.verdict(&key).await, "REVOKED");
        let listed = world.listed(&format!("groups/{group}/api_keys"), "prefix", 1).await;
        assert_eq!(listed, sorted(lookalikes.iter().map(|it| prefix(it))));
    });
}

#[tokio::test]
async fn a_path_whose_slashes_were_merged_acts_on_the_one_key_that_fits() {
    let world = World::new().await;
    let (group, other) = (world.group(&[]).await, world.group(&[]).await);
    let add = async |group: &str, start: &str| {
        let key = format!("{start}-Zq8vN3xLp0RtYw5Bc7Hd");
        world.register(group, &key).await.ok();
        key
    };
    let at = |method, start: &str| {
        world
            .request(method, &format!("groups/{group}/api_keys/{}", escape(start)))
            .json(json!({"name": "n"}))
            .through(Gateway::LossyHttp)
    };
    add(&other, "/a/0123456789abc").await;
    for start in ["a//0123456789abc", "/b0123456789abcd", "//c///d/e//fghi/", "é0123456789abc//"] {
        let key = add(&group, start).await;
        for method in ["GET", "PATCH", "DELETE"] {
            assert_eq!(world.send(at(method, start)).await.ok()["prefix"], start);
        }
        assert_eq!(world.verdict(&key).await, "REVOKED");
        assert_eq!(
            world.send(at("DELETE", start)).await.error(404, "KEY_NOT_FOUND")["message"],
            "No such key"
        );
    }

    let twin = add(&group, "x//y/0123456789a").await;
    world.revoke(&twin).await.ok();
    for (start, status, code) in [
        ("x/y//0123456789a", 400, "INVALID_REQUEST"),
        ("x?0123456789abcd", 404, "KEY_NOT_FOUND"),
        ("?0123456789abcde", 404, "KEY_NOT_FOUND"),
        ("////////////////", 404, "KEY_NOT_FOUND"),
    ] {
        let key = add(&group, start).await;
        let message =
            text(&world.send_harmless(at("DELETE", start)).await.error(status, code)["message"]);
        assert!(
            message.starts_with("Nothing was done")
                && message.contains("POST /v1/gateway/api_keys/revoke")
        );
        world.revoke(&key).await.ok();
    }
}

#[tokio::test]
async fn a_prefix_that_decodes_to_no_text_never_reads_as_ended() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    world.register(&group, "at%ffcdefghijklm-Zq8vN3xLp0RtYw5Bc7Hd").await.ok();
    let request = world.request("DELETE", &format!("groups/{group}/api_keys/at%ffcdefghijklm"));
    let refusal = world.send_harmless(request).await.error(404, "KEY_NOT_FOUND");
    assert!(text(&refusal["message"]).starts_with("Nothing was done"));
}
