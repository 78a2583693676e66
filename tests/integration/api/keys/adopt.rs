//! Tests of adopting a key by its digest.

use base64::prelude::*;

use crate::support::*;

const SECRET: &str = "Zq8vN3xLp0RtYw5Bc7Hd";
/// A key with both separators, so that it can match under every scheme.
const KEY: &str = "41|acme_live_Zq8vN3xLp0RtYw5Bc7Hd";
/// Each scheme, with the part of [`KEY`] that it hashes.
const HASHED_PARTS: [(&str, &str); 4] = [
    ("sha256", KEY),
    ("sha512", KEY),
    ("sha256_after_bar", "acme_live_Zq8vN3xLp0RtYw5Bc7Hd"),
    ("sha256_after_underscore", SECRET),
];

#[tokio::test]
async fn an_adopted_key_supports_the_full_lifecycle_under_each_scheme() {
    let base = World::new().await;
    for (scheme, hashed) in HASHED_PARTS {
        let world = base.neighbour().await;
        let (group, other) =
            (world.group(&[limit("TOKEN", "DAY", 10)]).await, world.group(&[]).await);
        let hex = digest(scheme, hashed);
        let body = json!({"digest": hex, "scheme": scheme, "name": "old", "expires_at": "2030-01-01T13:00:00Z"});
        let stand_in = prefix(&digest("sha256", &format!("{scheme}:{hex}")));
        assert_eq!(
            world.send(world.adoption(&group, body)).await.ok(),
            json!({"prefix": stand_in})
        );
        assert_eq!(
            world.listed(&format!("groups/{group}/api_keys"), "prefix", 9).await,
            [stand_in.as_str()]
        );

        assert_eq!(world.spend(KEY, 4).await["prefix"], stand_in);
        world.report(KEY, 6, "r").await.ok();
        assert_eq!(world.spend(KEY, 0).await["code"], "USAGE_EXCEEDED");
        world.set_time(NOON + HOUR);
        assert_eq!(world.verdict(KEY).await, "EXPIRED");
        let path = format!("api_keys?prefix={stand_in}");
        world.patch(&path, json!({"expires_at": null, "enabled": false})).await.ok();
        assert_eq!(world.verdict(KEY).await, "DISABLED");
        world.patch(&path, json!({"enabled": true, "group_id": other})).await.ok();
        assert_eq!(world.spend(KEY, 0).await["code"], "VALID");
        world.delete(&format!("groups/{other}/api_keys/{stand_in}")).await.ok();
        assert_eq!(world.verdict(KEY).await, "REVOKED");

        let written = json!(world.tap.items().await).to_string() + &world.log();
        assert!(!written.contains(&hex[..32]) && !written.contains(SECRET));
    }
}

#[tokio::test]
async fn a_digest_is_unique_in_any_encoding_and_never_verifies_as_a_key() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    for (scheme, hashed) in HASHED_PARTS {
        let hex = digest(scheme, hashed);
        let bytes = hex::decode(&hex).unwrap();
        let mut encodings = vec![hex.clone(), hex.to_uppercase()];
        let engines =
            [BASE64_STANDARD, BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE, BASE64_URL_SAFE_NO_PAD];
        encodings.extend(engines.map(|engine| engine.encode(&bytes)));
        let stand_in = text(&world.adopt(&group, scheme, hashed).await.ok()["prefix"]);
        let canonical = format!("{scheme}:{hex}");
        for candidate in encodings.iter().chain([&canonical, &stand_in]) {
            for key in [
                candidate.clone(),
                format!("1|{candidate}"),
                format!("a_{candidate}"),
                format!("{stand_in}{candidate}"),
            ] {
                assert_eq!(world.verdict(&key).await, "NOT_FOUND");
            }
        }
        world.revoke(&stand_in).await.ok();
        for encoding in encodings {
            let repeat = world.adoption(&group, json!({"digest": encoding, "scheme": scheme}));
            world.send_harmless(repeat).await.error(400, "PREFIX_TAKEN");
        }
    }
}

#[tokio::test]
async fn a_key_matches_only_under_its_own_scheme_and_within_the_length_bounds() {
    let base = World::new().await;
    let (sixteen, longest) = ("é".repeat(16), "x".repeat(512));
    let cases = [
        ("sha256", SECRET, KEY, "NOT_FOUND"),
        ("sha256_after_bar", KEY, KEY, "NOT_FOUND"),
        ("sha256_after_bar", SECRET, SECRET, "NOT_FOUND"),
        ("sha256_after_bar", SECRET, KEY, "NOT_FOUND"),
        ("sha256_after_underscore", SECRET, SECRET, "NOT_FOUND"),
        ("sha256", "", "", "NOT_FOUND"),
        ("sha512", "seven77", "seven77", "NOT_FOUND"),
        ("sha256_after_bar", "", "a-long-enough-start|", "NOT_FOUND"),
        ("sha256_after_underscore", "seven77", "a-long-enough-start_seven77", "NOT_FOUND"),
        ("sha256", &sixteen[2..], &sixteen[2..], "NOT_FOUND"),
        ("sha256", &sixteen, &sixteen, "VALID"),
        ("sha256", &longest, &longest, "VALID"),
        ("sha256_after_bar", &longest, &format!("|{longest}"), "NOT_FOUND"),
        ("sha256_after_bar", "second|bar-is-part-of-it", "1|second|bar-is-part-of-it", "VALID"),
    ];
    for (scheme, hashed, presented, code) in cases {
        let world = base.neighbour().await;
        world.adopt(&world.group(&[]).await, scheme, hashed).await.ok();
        assert_eq!(world.verdict(presented).await, code, "{scheme} of {hashed}");
        assert_eq!(base.verdict(presented).await, "NOT_FOUND");
    }
}

#[tokio::test]
async fn a_second_record_cannot_reactivate_a_disabled_or_revoked_key() {
    let base = World::new().await;
    // Methods 0 to 3 adopt the key under that scheme, and method 4 registers it.
    let add = async |world: &World, method: usize| {
        let group = world.group(&[]).await;
        match HASHED_PARTS.get(method) {
            Some((scheme, hashed)) => {
                (text(&world.adopt(&group, scheme, hashed).await.ok()["prefix"]), group)
            }
            None => {
                world.register(&group, KEY).await.ok();
                (prefix(KEY), group)
            }
        }
    };
    for (first, second) in (0..25).map(|pair| (pair / 5, pair % 5)).filter(|(a, b)| a != b) {
        let world = base.neighbour().await;
        let (first_prefix, group) = add(&world, first).await;
        let (_, other) = add(&world, second).await;
        let charged_group =
            if first == 4 || (second != 4 && first < second) { &group } else { &other };
        assert_eq!(world.spend(KEY, 0).await["group_id"], *charged_group);

        world.patch(&format!("groups/{group}"), json!({"enabled": false})).await.ok();
        assert_eq!(world.verdict(KEY).await, "DISABLED");
        world.revoke(&first_prefix).await.ok();
        add(&world, (0..5).find(|method| ![first, second].contains(method)).unwrap()).await;
        let verdict = world.spend(KEY, 0).await;
        assert_eq!([&verdict["code"], &verdict["prefix"]], ["REVOKED", &first_prefix]);
    }
}

#[tokio::test]
async fn an_invalid_adoption_is_rejected_without_writing() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    let hex = digest("sha256", KEY);
    let send = async |body| world.send_harmless(world.adoption(&group, body)).await;
    for (body, message) in [
        (json!({}), "digest is required"),
        (json!({"digest": &hex[..43]}), "must be 32 bytes"),
        (json!({"digest": format!("{hex} ")}), "must be 32 bytes"),
        (json!({"digest": digest("sha512", KEY)}), "must be 32 bytes"),
        (json!({"digest": hex, "scheme": "sha512"}), "must be 64 bytes"),
        (json!({"digest": hex, "scheme": "md5"}), "scheme must be sha256 or sha512 or"),
        (json!({"digest": hex, "enabled": "no"}), "enabled must be true or false"),
    ] {
        send(body).await.invalid(message);
    }
    let unsigned = world.adoption(&group, json!({"digest": hex})).without("x-baseten-signature");
    world.send_harmless(unsigned).await.error(400, "INVALID_SIGNATURE");

    let names = [KEY.to_owned(), format!("was {KEY}."), format!("sha256:{hex}")];
    for name in &names {
        send(json!({"digest": hex, "name": name})).await.error(400, "INVALID_KEY");
    }
    let stand_in =
        text(&world.send(world.adoption(&group, json!({"digest": hex}))).await.ok()["prefix"]);
    for name in names {
        world
            .patch(&format!("api_keys?prefix={stand_in}"), json!({"name": name}))
            .await
            .error(400, "INVALID_KEY");
    }
}
