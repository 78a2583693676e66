//! Verdicts from a later release of Keyward, which may have values that this proxy does not know.

use super::fixture::*;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_valid_verdict_with_unknown_limits_is_served_and_settled() {
    let proxy = ProxyFixture::start(1000).await;
    *proxy.keyward_faults.rewrite.lock().unwrap() =
        &[(r#""TOKEN""#, r#""IMAGE""#), (r#""DAY""#, r#""WEEK""#)];
    proxy.stream(&[&final_events()]);
    let response = proxy.post(CHAT, stream_request()).await;
    assert_eq!(response.status(), 200);
    response.text().await.unwrap();
    proxy.wait_for_usage(12).await;

    let too_large = json!({"model": MODEL, "max_tokens": 1, "prompt": "x".repeat(8000)});
    assert_eq!(proxy.post(CHAT, too_large).await.status(), 429);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_rejection_is_a_403_and_an_unreadable_verdict_a_503() {
    let proxy = ProxyFixture::start(1000).await;
    let cases: [(Rewrites, _, _); 4] = [
        (&[(r#"true,"code":"VALID""#, r#"false,"code":"WRONG_REGION""#)], 403, "UNKNOWN_REJECTION"),
        (&[(r#""VALID""#, r#""REVOKED""#)], 503, "UNAVAILABLE"),
        (&[(r#""group_id""#, r#""team_id""#)], 503, "UNAVAILABLE"),
        (&[(r#""valid":true"#, r#""valid":"yes""#)], 503, "UNAVAILABLE"),
    ];
    for (call, (rewrites, status, code)) in cases.into_iter().enumerate() {
        *proxy.keyward_faults.rewrite.lock().unwrap() = rewrites;
        assert_eq!(proxy.post(CHAT, stream_request()).await.status(), status);
        proxy.logged_charge(call).await;
        assert_eq!(proxy.log()[call]["code"], code);
    }
    assert!(proxy.upstream.received.lock().unwrap().is_empty());
}
