use proptest::prelude::*;

use crate::support::*;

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
