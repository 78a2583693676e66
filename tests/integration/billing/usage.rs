//! `keyward usage`.

use super::helpers::*;
use crate::support::*;

const DAY: i64 = 24 * HOUR;

async fn create_customer(app: &TestApp, name: &str, hierarchy: Value) -> (String, String) {
    let group = group_body(name, json!([model(MODEL, &[])]), hierarchy);
    let group = text(&app.post("groups", group).await.ok()["id"]);
    (app.mint(&group).await, group)
}

/// Reports twice as many cache writes as `cached`.
async fn report_call(app: &TestApp, key: &str, model: &str, [input, cached, output]: [u64; 3]) {
    let report = json!({
        "key": key, "model": model, "tokens": 1, "request_id": rand::random::<u64>().to_string(),
        "input_tokens": input, "cached_tokens": cached, "output_tokens": output,
        "cache_write_tokens": cached * 2, "estimated": cached == 0,
    });
    app.post("usage", report).await.ok();
}

/// Records calls on 1 January, 31 January and 1 February. Returns acme's group id.
async fn record_sample_month(app: &TestApp) -> String {
    let (acme, group) = create_customer(app, "acme", json!({})).await;
    let (team, _) = create_customer(app, "acme team", json!({"parent_group_id": group})).await;
    let (other, _) = create_customer(app, "=1+1", json!({})).await;
    report_call(app, &acme, MODEL, [1000, 24, 12]).await;
    report_call(app, &acme, CHECK_MODEL, [5, 0, 5]).await;
    report_call(app, &team, "lab/small", [7, 1, 2]).await;
    report_call(app, &other, MODEL, [3, 0, 4]).await;
    app.set_time(NOON + 30 * DAY);
    report_call(app, &acme, MODEL, [1_000_000, 0, 8]).await;
    app.set_time(NOON + 31 * DAY);
    report_call(app, &acme, MODEL, [50, 5, 50]).await;
    group
}

#[tokio::test]
async fn customer_flag_selects_only_a_live_group() {
    let app = TestApp::new().await;
    let group = record_sample_month(&app).await;
    let shell = shell_with_interceptor(&app, small_pages).await;
    let by_id = format!("usage --month 2030-01 --json --group {group}");
    let by_customer = "usage --month 2030-01 --json --customer acme";
    let statement = run(&shell, &by_id).await.ok();
    assert_eq!(run(&shell, by_customer).await.ok(), statement);

    run(&shell, &format!("{by_id} --customer acme")).await.exits(2);
    app.delete(&format!("groups/{group}")).await.ok();
    run(&shell, by_customer).await.fails(1, "A deleted group can be selected only by its id");
    assert_eq!(run(&shell, &by_id).await.ok(), statement);
}

#[tokio::test]
async fn statement_renders_as_a_table_csv_and_json() {
    let app = TestApp::new().await;
    let group = record_sample_month(&app).await;
    let shell = shell_with_interceptor(&app, small_pages).await;
    let table = "\
From 2030-01-01 to 2030-01-31, UTC

CUSTOMER   MODEL      REQUESTS  ESTIMATED      INPUT  CACHED  CACHE WRITE  OUTPUT     TOKENS  COST
=1+1       lab/model         1          1          3       0            0       4          7     0
acme       lab/model         2          1  1,001,000      24           48      20  1,001,020     0
acme team  lab/small         1          0          7       1            2       2          9     0
TOTAL                        4          2  1,001,010      25           50      26  1,001,036     0
";
    let printed = run(&shell, "usage --month 2030-01").await.exits(0);
    assert_eq!(printed.stdout, table);
    assert_eq!(
        printed.stderr,
        "warning: the cost leaves out 4 of 4 requests, which had no price\n"
    );
    let csv = "\
external_entity_id,model,requests,estimated_requests,input_tokens,cached_tokens,output_tokens,total_tokens,cache_write_tokens,cost,unpriced_requests
'=1+1,lab/model,1,1,3,0,4,7,0,0,1
acme,lab/model,2,1,1001000,24,20,1001020,48,0,2
\"acme team\",lab/small,1,0,7,1,2,9,2,0,1
";
    assert_eq!(run(&shell, "usage --month 2030-01 --csv").await.exits(0).stdout, csv);

    let last_day = "usage --from 2030-01-02 --to 2030-01-31 --by day,customer,day --json";
    let item = json!({
        "date": "2030-01-31", "external_entity_id": "acme", "requests": 1, "estimated_requests": 1,
        "input_tokens": 1_000_000, "cached_tokens": 0, "output_tokens": 8, "total_tokens": 1_000_008,
        "cache_write_tokens": 0, "cost": "0", "unpriced_requests": 1,
    });
    let expected = json!({"from": "2030-01-02", "to": "2030-01-31", "items": [item]});
    assert_eq!(run(&shell, last_day).await.ok(), expected);

    app.delete(&format!("groups/{group}")).await.ok();
    let subtree =
        format!("usage --from 2030-01-01 --to 2031-01-01 --group {group} --by key --json");
    let keys = run(&shell, &subtree).await.ok()["items"].as_array().unwrap().clone();
    assert_eq!((keys.len(), sum(&keys, "requests"), sum(&keys, "cache_write_tokens")), (2, 4, 60));
    assert!(keys.iter().all(|item| text(&item["prefix"]).len() == 16));
    let empty = run(&shell, "usage --month 2029-12").await.exits(0).stdout;
    assert_eq!(empty, "No usage recorded from 2029-12-01 to 2029-12-31, UTC\n");
}

#[tokio::test]
async fn defaults_to_the_current_month_and_prints_large_sums_exactly() {
    let app = TestApp::new().await;
    app.set_time(std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64);
    let (key, _) = create_customer(&app, "acme", json!({})).await;
    for input in [(1 << 53) - 1, 2] {
        report_call(&app, &key, MODEL, [input, 0, 0]).await;
    }
    let shell = shell_for(&app).await;
    for line in ["usage", "usage --csv", "usage --json"] {
        let digits = run(&shell, line).await.exits(0).stdout.replace(',', "");
        assert!(digits.contains("9007199254740993"), "{digits}");
    }
}

#[tokio::test]
async fn stripped_query_parameter_is_an_error_not_a_wrong_sum() {
    let app = TestApp::new().await;
    let group = record_sample_month(&app).await;
    for lost in ["start_date=", "group_id=", "cursor="] {
        let lossy = move |target: &mut String| {
            *target = target.replace("limit=1000", "limit=1").replace(lost, "lost=");
            None
        };
        let shell = shell_with_interceptor(&app, lossy).await;
        let ran = run(&shell, &format!("usage --month 2030-01 --group {group}")).await;
        assert_eq!(ran.fails(1, "query strings").stdout, "");
    }
}

#[test]
fn invalid_arguments_exit_with_2_and_explain_why() {
    let cases = [
        ("usage --month 2030-13", "such as 2030-01"),
        ("usage --from 2030-01-01", "--to"),
        ("usage --month 2030-01 --from 2030-01-01 --to 2030-01-02", "cannot be used with"),
        ("usage --from 2030-01-02 --to 2030-01-01", "must not be before"),
        ("usage --from 2030-01-01 --to 2031-01-02", "366 days"),
        ("usage --by team", "customer, model, key, day"),
        ("--json usage --csv", "not both"),
        ("events", "--since"),
        ("events --since 2030-01-01 --output a", "--state"),
        ("events --state a --output b --post http://127.0.0.1:9", "cannot be used with"),
        ("events --since yesterday", "such as 2030-01-31T12:00:00Z"),
    ];
    for (line, message) in cases {
        Shell::new().run(line).fails(2, message);
    }
}

#[tokio::test]
async fn statement_sums_costs_exactly_and_warns_of_nothing_when_all_are_priced() {
    let app = TestApp::new().await;
    let (_, key) = app.prepaid_customer("9").await;
    for (day, tokens) in [(0, 100), (1, 200)] {
        app.set_time(NOON + day * 24 * HOUR);
        app.report(&key, tokens, &day.to_string()).await.ok();
    }
    let shell = shell_with_interceptor(&app, small_pages).await;
    let printed = run(&shell, "usage --month 2030-01 --by model --json").await.exits(0);
    assert_eq!(
        fields(&printed.json()["items"][0], ["cost", "unpriced_requests"]),
        json!(["0.3", 0])
    );
    assert_eq!(printed.stderr, "");
}
