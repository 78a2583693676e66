//! Tests of the Ed25519 signature on a registration.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};

use crate::support::*;

const HEADER: &str = "x-baseten-signature";

#[tokio::test]
async fn the_signature_covers_the_raw_body_bytes() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let variants = [
        r#"{"key": "KEY", "name": "n"}"#,
        r#"{"name":"n","key":"KEY"}"#,
        "{\"key\":\"KEY\",\"name\":\"n\"}\n",
        "\u{feff}{\"key\":\"KEY\",\"name\":\"n\"}",
        r#"{"key":"KEY","name":"\u006e"}"#,
    ];
    for (number, variant) in variants.into_iter().enumerate() {
        let original = format!(r#"{{"key":"{}","name":"n"}}"#, key(number));
        let reencoded = variant.replace("KEY", &key(number));
        let stale = app.registration(&group, original).bytes(reencoded.clone());
        app.send_expecting_no_change(stale).await.error(400, "INVALID_SIGNATURE");
        app.send(app.registration(&group, reencoded)).await.ok();
    }
}

#[tokio::test]
async fn the_hint_distinguishes_causes_of_failure() {
    let app = TestApp::new().await;
    let request =
        app.registration(&app.create_group(&[]).await, json!({"key": key(1)}).to_string());
    let signature = &request.headers[HEADER];
    let url_safe = BASE64_URL_SAFE_NO_PAD.encode(BASE64_STANDARD.decode(signature).unwrap());
    let with = |value: &str| request.clone().header(HEADER, value);
    let cases = [
        (request.clone().without_header(HEADER), "missing or empty"),
        (with(""), "missing or empty"),
        (with("not base64!"), "not standard, padded base64"),
        (with(&url_safe), "not standard, padded base64"),
        (with(&signature[..76]), "wrong length: 57 bytes"),
        (request.clone().signed(&app.other_workspace().await.signer), "does not match"),
    ];
    for (request, hint) in cases {
        let error = app.send_expecting_no_change(request).await.error(400, "INVALID_SIGNATURE");
        assert_eq!(error["message"], "Signature verification failed");
        assert!(text(&error["hint"]).contains(hint), "{error}");
    }
}

/// Section 7.1, tests 1 to 3. The messages are not valid registration bodies, so an accepted
/// signature shows up as the next check's error.
#[tokio::test]
async fn rfc_8032_vectors_verify() {
    let vectors = [
        [
            "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a",
            "",
            "e5564300c360ac729086e2cc806e828a84877f1eb8e5d974d873e06522490155\
             5fb8821590a33bacc61e39701cf9b46bd25bf5f0595bbe24655141438e7a100b",
        ],
        [
            "3d4017c3e843895a92b70aa74d1b7ebc9c982ccf2ec4968cc0cd55f12af4660c",
            "72",
            "92a009a9f0d4cab8720e820b5f642540a2b27b5416503f8fb3762223ebdb69da\
             085ac1e43e15996e458f3613d0f11d8c387b2eaeb4302aeeb00d291612bb0c00",
        ],
        [
            "fc51cd8e6218a1a38da47ed00230f0580816ed13ba3303ac5deb911548908025",
            "af82",
            "6291d657deec24024827e69c3abe01a30ce548a284743a445e3680d7db5ac3ac\
             18ff9b538d16f290ae67f760984dc6594a7c15e9716ed28dc027beceea1ec40a",
        ],
    ];
    let base = TestApp::new().await;
    for vector in vectors {
        let [public_key, message, mut signature] = vector.map(|field| hex::decode(field).unwrap());
        let app = base.other_workspace_with_key(Some(&public_key)).await;
        let request = app.registration(&app.create_group(&[]).await, message);
        let with =
            |signature: &[u8]| request.clone().header(HEADER, &BASE64_STANDARD.encode(signature));
        app.send(with(&signature)).await.error(400, "INVALID_REQUEST");
        signature[0] ^= 1;
        app.send(with(&signature)).await.error(400, "INVALID_SIGNATURE");
    }
}
