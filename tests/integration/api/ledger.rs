//! Tests of the routes that list usage events and daily totals.

use crate::support::*;

const DAY: i64 = 24 * HOUR;

fn request_ids(events: &[Value]) -> Vec<String> {
    events.iter().map(|event| text(&event["requestId"])).collect()
}

#[tokio::test]
async fn pagination_returns_events_from_all_shards_once_and_in_order() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    let instances: Vec<TestApp> = (0..7).map(|_| app.new_instance(DEFAULT_OPTIONS)).collect();
    for call in 0..60 {
        app.set_time(NOON + call);
        // One instance is far busier than the others.
        let instance = &instances[if call % 3 == 0 { call as usize % 7 } else { 0 }];
        instance.report(&key, 1, &call.to_string()).await.ok();
    }
    app.set_time(NOON + HOUR);
    let all: Vec<String> = (0..60).map(|call| call.to_string()).collect();
    for limit in [7, 60, 1000] {
        assert_eq!(request_ids(&app.events(&format!("{SINCE_JANUARY}&limit={limit}")).await), all);
    }
    app.dynamo.inject(|_| Some(Fault::Partial));
    assert_eq!(request_ids(&app.events(SINCE_JANUARY).await), all);
    assert_eq!(sum(&app.totals(&format!("{JANUARY}&limit=1")).await, "requests"), 60);
}

#[tokio::test]
async fn event_listing_has_exact_bounds_and_omits_recent_and_expired_events() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    for millis in [0, 1, 2] {
        app.set_time(NOON + millis);
        app.report(&key, 1, &millis.to_string()).await.ok();
    }
    app.set_time(NOON + MINUTE + 2);
    let page = app.get(&format!("events?{SINCE_JANUARY}&end_time=2031-01-01T00:00:00Z")).await.ok();
    assert_eq!(page["complete_until"], "2030-01-01T12:00:00.002Z");
    assert_eq!(request_ids(page["items"].as_array().unwrap()), ["0", "1"]);

    // A cursor keeps the end time that the first page fixed, whatever the current time is.
    let first = app.get(&format!("events?{SINCE_JANUARY}&limit=1")).await.ok();
    let cursor = format!("cursor={}&limit=junk", text(&first["pagination"]["cursor"]));
    for time in [NOON + MINUTE, NOON + HOUR] {
        app.set_time(time);
        assert_eq!(request_ids(&app.events(&cursor).await), ["1"]);
    }
    app.other_workspace().await.get(&format!("events?{cursor}")).await.error(400, "INVALID_CURSOR");

    let bounds = "start_time=2030-01-01T13:00:00.0005+01:00&end_time=2030-01-01T12:00:00.002Z";
    assert_eq!(request_ids(&app.events(bounds).await), ["1"]);
    app.set_time(NOON + 100 * DAY + 1);
    assert_eq!(request_ids(&app.events(SINCE_JANUARY).await), ["1", "2"]);
    assert_eq!(sum(&app.totals(JANUARY).await, "requests"), 3);
}

#[tokio::test]
async fn a_slow_clock_does_not_move_the_checkpoint_backwards() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    app.report(&key, 1, "once").await.ok();
    app.set_time(NOON + MINUTE + 1);
    let behind = app.new_instance(InstanceOptions { clock_offset: -SECOND, ..DEFAULT_OPTIONS });
    let (mut since, mut received) = (SINCE_JANUARY.to_owned(), Vec::new());
    for instance in [&app, &behind, &app] {
        let page = instance.get(&format!("events?{since}")).await.ok();
        received.extend(request_ids(page["items"].as_array().unwrap()));
        since = format!("start_time={}", text(&page["complete_until"]));
    }
    assert_eq!(received, ["once"]);
}

#[tokio::test]
async fn filters_accept_any_text_on_any_gateway_and_persist_in_the_cursor() {
    let app = TestApp::new().await;
    let customers = ["a,b", "a", "b&c"];
    for (number, customer) in customers.iter().enumerate() {
        let group = group_body(customer, json!([{"slug": MODEL}]), json!({}));
        app.register(&text(&app.post("groups", group).await.ok()["id"]), &key(number)).await.ok();
    }
    for call in 0..6 {
        app.set_time(NOON + call as i64);
        app.report(&key(call % 3), 1, &call.to_string()).await.ok();
    }
    app.set_time(NOON + HOUR);
    let two = format!("{SINCE_JANUARY}&external_entity_ids=a%2Cb&external_entity_ids=b%26c");
    assert_eq!(request_ids(&app.events(&format!("{two}&limit=1")).await), ["0", "2", "3", "5"]);
    for gateway in [Gateway::Rest, Gateway::Http, Gateway::FunctionUrl] {
        let path =
            format!("events?{two}&api_keys={}&api_keys={}", prefix(&key(0)), prefix(&key(1)));
        let page = app.send(app.request("GET", &path).through(gateway)).await.ok();
        assert_eq!(request_ids(page["items"].as_array().unwrap()), ["0", "3"]);
    }
}

#[tokio::test]
async fn an_empty_filter_value_is_ignored() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    for call in 0..2 {
        app.set_time(NOON + call as i64);
        app.register(&group, &key(call)).await.ok();
        app.report(&key(call), 1, &call.to_string()).await.ok();
    }
    app.set_time(NOON + HOUR);
    let template = format!("{SINCE_JANUARY}&end_time=&api_keys=&external_entity_ids=&cursor=");
    for gateway in [Gateway::Rest, Gateway::Http, Gateway::FunctionUrl] {
        let request = app.request("GET", &format!("events?{template}&limit="));
        let page = app.send(request.through(gateway)).await.ok();
        assert_eq!(request_ids(page["items"].as_array().unwrap()), ["0", "1"]);
    }
    assert_eq!(request_ids(&app.events(&format!("{template}&limit=1")).await), ["0", "1"]);
    let one_key = format!("{template}&api_keys={}", prefix(&key(1)));
    assert_eq!(request_ids(&app.events(&one_key).await), ["1"]);
}

#[tokio::test]
async fn a_filter_that_fits_in_the_first_request_fits_in_every_cursor() {
    /// API Gateway's 10,240 bytes, less room for the path and the headers.
    const MAX_QUERY_LENGTH: usize = 9900;
    let app = TestApp::new().await;
    let padded = |number: usize, width: usize| format!("{number:0width$}");
    let customers = [padded(0, 100), "short".to_owned(), padded(0, 99) + "x"];
    for (number, customer) in customers.iter().enumerate() {
        let group = group_body(customer, json!([{"slug": MODEL}]), json!({}));
        app.register(&text(&app.post("groups", group).await.ok()["id"]), &key(number)).await.ok();
    }
    for call in 0..6 {
        app.set_time(NOON + call as i64);
        app.report(&key(call % 3), 1, &call.to_string()).await.ok();
    }
    app.set_time(NOON + HOUR);

    let ids = format!("external_entity_ids={}&external_entity_ids=short", customers[0]);
    let prefixes = format!("api_keys={}&api_keys={}", prefix(&key(0)), prefix(&key(1)));
    let cases = [
        (&ids, "external_entity_ids", 100),
        (&ids, "external_entity_ids", 255),
        (&ids, "external_entity_ids", 12),
        (&ids, "external_entity_ids", 3),
        (&prefixes, "api_keys", 16),
        (&prefixes, "api_keys", 11),
    ];
    for (wanted, parameter, width) in cases {
        let mut query = format!("{SINCE_JANUARY}&limit=1&{wanted}");
        let unused = (1..).map(|number| format!("&{parameter}={}", padded(number, width)));
        let room = (MAX_QUERY_LENGTH - query.len()) / (parameter.len() + width + 2);
        query.extend(unused.take(room));
        let mut received = Vec::new();
        loop {
            assert!(query.len() <= MAX_QUERY_LENGTH, "{} bytes at width {width}", query.len());
            let page = app.get(&format!("events?{query}")).await.ok();
            received.extend(request_ids(page["items"].as_array().unwrap()));
            let Some(cursor) = page["pagination"]["cursor"].as_str() else { break };
            query = format!("cursor={cursor}");
        }
        assert_eq!(received, ["0", "1", "3", "4"], "{parameter} at width {width}");
    }
}

#[tokio::test]
async fn totals_are_per_utc_day_and_a_group_filter_reads_only_that_group() {
    let app = TestApp::new().await;
    let (ours, other) = (app.create_group(&[]).await, app.create_group(&[]).await);
    let keys = [app.mint(&ours).await, app.mint(&other).await];
    for day in [0, 30, 31, 59, 365] {
        app.set_time(NOON + day * DAY + 12 * HOUR - 1);
        for key in &keys {
            app.report(key, 1, &day.to_string()).await.ok();
        }
    }
    app.dynamo.take_ops();
    let range = "start_date=2030-01-02&end_date=2030-03-01";
    let totals = app.totals(&format!("{range}&group_id={ours}&limit=1")).await;
    assert_eq!(
        sorted(totals.iter().map(|total| text(&total["date"]))),
        ["2030-01-31", "2030-02-01"]
    );
    assert!(app.dynamo.take_ops().iter().all(|op| op.name != "Query" || op.mentions(&ours)));
    assert_eq!(app.totals("start_date=2030-01-01&end_date=2031-01-02").await.len(), 10);
}

#[tokio::test]
async fn query_errors_name_the_invalid_parameter() {
    let app = TestApp::new().await;
    let cases = [
        ("events".to_owned(), "start_time is required"),
        ("events?start_time=2030-01-01".to_owned(), "start_time must be an RFC 3339"),
        (
            format!("events?{SINCE_JANUARY}&end_time=2029-01-01T00:00:00Z"),
            "end_time must not be before",
        ),
        (format!("events?{SINCE_JANUARY}&limit=1001"), "limit must be"),
        ("usage/daily?start_date=2030-01-01".to_owned(), "end_date must be a date"),
        ("usage/daily?start_date=2030-01-01&end_date=2031-01-03".to_owned(), "0 to 366 days"),
        ("usage/daily?start_date=2030-01-02&end_date=2030-01-01".to_owned(), "0 to 366 days"),
    ];
    for (path, message) in cases {
        app.get(&path).await.invalid(message);
    }
    let foreign = app.other_workspace().await.create_group(&[]).await;
    let totals_of =
        async |group: &str| app.get(&format!("usage/daily?{JANUARY}&group_id={group}")).await;
    totals_of(&foreign).await.error(403, "FOREIGN_GROUP");
    totals_of("aaaaaaaaaaaa").await.error(404, "GROUP_NOT_FOUND");
    app.get("events?cursor=junk").await.error(400, "INVALID_CURSOR");
}
