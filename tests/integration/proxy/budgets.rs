//! Tests of budgets as a customer meets them: the 402, and `GET /v1/key`.

use super::fixture::*;
use crate::support::*;

fn run(proxy: &ProxyFixture, line: &str) -> Value {
    proxy.dev.shell.run(&format!("{line} --json")).ok()
}

async fn key_info(proxy: &ProxyFixture, key: &str) -> (u16, String) {
    let response =
        http_client().get(format!("{}/v1/key", proxy.url)).bearer_auth(key).send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

async fn error_of(response: reqwest::Response) -> Value {
    serde_json::from_str::<Value>(&response.text().await.unwrap()).unwrap()["error"].take()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_customer_spends_its_last_cent_gets_a_402_and_is_served_after_a_top_up() {
    let proxy = ProxyFixture::start(1_000_000).await;
    run(&proxy, "group update --customer sample --budget total=0.01");
    let hello = json!({"model": MODEL, "stream": true, "max_tokens": 32000, "prompt": "Hello"});
    let unpriced = proxy.post(CHAT, &hello).await;
    assert_eq!(unpriced.status(), 403);
    assert!(text(&error_of(unpriced).await["message"]).contains("no price"));
    eventually("the call is logged", async || !proxy.log().is_empty()).await;
    assert_eq!(proxy.log()[0]["reason"], "NO_PRICE");

    run(
        &proxy,
        &format!("price set {MODEL} --customer sample --input 1000 --output 2000 --cached-input 0"),
    );
    proxy.stream(&[&text_event("Hi"), WAIT, &final_events()]);
    let open = proxy.post(CHAT, &hello).await;
    let held = proxy.post(CHAT, &hello).await;
    assert_eq!([open.status(), held.status()], [200, 429]);
    assert_eq!(
        (&held.headers()["retry-after"], held.headers().get("x-should-retry")),
        (&2.into(), None)
    );
    proxy.upstream.resume.add_permits(2);
    open.text().await.unwrap();
    eventually("the call is charged", async || run(&proxy, "budget list")[0]["spent"] == "0.014")
        .await;

    for (path, kind) in [(CHAT, "insufficient_quota"), ("/v1/messages", "billing_error")] {
        let response = proxy.post(path, &hello).await;
        assert_eq!(response.status(), 402);
        assert_eq!(response.headers()["x-should-retry"], "false");
        assert_eq!(error_of(response).await["type"], kind);
    }
    let (status, info) = key_info(&proxy, &proxy.key).await;
    assert!(
        status == 200
            && info.contains(r#""limit":0.01,"limit_remaining":-0.004,"limit_reset":null"#),
        "{info}"
    );
    run(&proxy, "credit add 1 --customer sample --id pay");
    assert_eq!(proxy.post(CHAT, &hello).await.status(), 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn key_info_reveals_no_group_and_no_other_customers_usage() {
    let proxy = ProxyFixture::start(1000).await;
    let pool = run(
        &proxy,
        "group create pool --model m --mode cascading --limit tokens/day=50 --budget month=7.5",
    );
    let member =
        run(&proxy, "group create member --parent-customer pool --inherit-models --budget total=9");
    run(&proxy, "price set m secret-model --customer pool --per-request 1");
    let key = text(&run(&proxy, "key create --customer member --name prod")["api_key"]);

    let (_, body) = key_info(&proxy, &key).await;
    assert!([&pool, &member].iter().all(|group| !body.contains(&text(&group["id"]))), "{body}");
    let mut info = serde_json::from_str::<Value>(&body).unwrap()["data"].take();
    text(&info["limits"][0]["reset_at"].take());
    let expected = json!({
        "label": "prod", "limit": null, "limit_remaining": 7.5, "limit_reset": "monthly",
        "expires_at": null, "models": ["m"], "prices": [{"slug": "m", "per_request": "1"}],
        "limits": [{"slug": "m", "type": "TOKEN", "unit": "DAY", "threshold": 50, "remaining": null, "reset_at": null}],
    });
    assert_eq!(info, expected);

    run(&proxy, "credit add -8 --customer member --id earlier_spend");
    assert!(key_info(&proxy, &key).await.1.contains(r#""limit":9,"limit_remaining":1,"#));

    run(&proxy, "credit add -9 --customer pool --unit month --id debt");
    run(&proxy, &format!("key update {} --budget total=0", prefix(&key)));
    assert!(
        key_info(&proxy, &key)
            .await
            .1
            .contains(r#""limit":0,"limit_remaining":0,"limit_reset":null"#)
    );

    assert_eq!(key_info(&proxy, &format!("{key}x")).await.0, 401);
    run(&proxy, &format!("key revoke {}", prefix(&key)));
    assert_eq!(key_info(&proxy, &key).await.0, 401);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rejection_tells_the_customer_whose_limit_or_budget_it_is_and_the_log_its_source() {
    let proxy = ProxyFixture::start(1_000_000).await;
    let id = |line: String| text(&run(&proxy, &line)["id"]);
    let none_left = [("limit", "--limit requests/day=0"), ("budget", "--budget total=0")];
    let mut calls = 0;
    for (field, flag) in none_left {
        let [pool, template] = ["cascading", "independent"].map(|mode| {
            id(format!("group create {field}-{mode} --mode {mode} --model {MODEL} {flag}"))
        });
        let cases = [
            (format!("--model {MODEL}"), flag, "this API key's own", None),
            (
                format!("--plan {field}-cascading --mode cascading"),
                "",
                "the account's",
                Some(&pool),
            ),
            (format!("--parent {template} --inherit-models"), "", "the account's", Some(&template)),
            (format!("--parent {pool} --inherit-models"), "", "a parent account's", Some(&pool)),
        ];
        for (group_flags, key_flag, whose, source) in cases {
            let group = id(format!("group create acct{calls} {group_flags}"));
            run(&proxy, &format!("price set {MODEL} --group {group} --per-request 1"));
            let key = run(&proxy, format!("key create --group {group} {key_flag}").trim_end());
            let request = http_client().post(format!("{}{CHAT}", proxy.url));
            let request = request.bearer_auth(text(&key["api_key"]));
            let response = request.body(stream_request().to_string()).send().await.unwrap();
            let message = text(&error_of(response).await["message"]);
            assert!(message.contains(whose), "{group_flags}: {message}");

            calls += 1;
            eventually("the call is logged", async || proxy.log().len() == calls).await;
            let logged = proxy.log()[calls - 1][field].take();
            assert_eq!(logged["source_group"], *source.unwrap_or(&group), "{logged}");
            assert_eq!(logged["source_key"].is_string(), source.is_none(), "{logged}");
            assert!(logged["threshold"] == 0 || logged["amount"] == "0", "{logged}");
        }
    }
}
