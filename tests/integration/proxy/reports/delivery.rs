//! Which failures a report is retried after, and what is logged when it is given up.

use std::time::Instant;

use super::fixture::*;
use super::interceptor::Action;
use super::process::Customer;
use crate::proxy::fixture::eventually;
use crate::support::*;

/// Answers the first attempts with `failures`, and forwards the later ones.
fn fail_in_turn(fixture: &Fixture, failures: Vec<Action>) {
    let failures = std::sync::Mutex::new(failures.into_iter());
    fixture
        .interceptor
        .set_rule(move |_| failures.lock().unwrap().next().unwrap_or(Action::Forward));
}

/// Leaves one call's report in the spool, and no proxy running.
async fn spool_a_report(fixture: &Fixture) -> Customer {
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[SPOOL]));
    fixture.interceptor.set(Action::Hold);
    proxy.serve(&customer, 1).await;
    eventually("the report is sent", async || fixture.interceptor.held() == 1).await;
    proxy.kill();
    eventually("its connection closes", async || fixture.interceptor.held() == 0).await;
    customer
}

#[tokio::test(flavor = "multi_thread")]
async fn refusals_that_are_not_about_the_report_are_retried_and_logged_sparingly() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[]));
    let failures = vec![
        Action::Respond(403, r#"{"message":"Forbidden"}"#.to_owned()),
        Action::Respond(404, r#"{"message":"Not Found"}"#.to_owned()),
        Action::Respond(400, "<html>Bad Request</html>".to_owned()),
        Action::Respond(401, String::new()),
        Action::Respond(413, String::new()),
        Action::Respond(200, "<html>Sign in</html>".to_owned()),
        Action::error(401, "UNAUTHENTICATED"),
        Action::error(403, "SCOPE_TOO_NARROW"),
        Action::error(404, "ROUTE_NOT_FOUND"),
    ];
    let (calls, started) = (failures.len() as u64, Instant::now());
    fail_in_turn(&fixture, failures);
    proxy.serve(&customer, calls).await;
    proxy.wait_for_backlog(0).await;
    fixture.wait_until_billed(&customer, Billed::served(calls)).await;
    assert_eq!(proxy.stop().await, Some(0));
    assert!(proxy.events("report_lost").is_empty());
    let problems = proxy.events("problem");
    let allowed = 1..=1 + started.elapsed().as_secs() / 10;
    assert!(allowed.contains(&(problems.len() as u64)), "{problems:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn reports_outlast_a_revoked_credential_and_are_delivered_with_the_next() {
    let mut fixture = Fixture::start().await;
    let customer = fixture.customer("acme").await;
    let (operator, workspace) =
        (fixture.dev.shell.clone(), text(&fixture.dev.ready["workspace_id"]));
    let create = format!("credential create {workspace} --scope verify --json");
    let [first, second] = [(); 2].map(|()| operator.run(&create).ok());
    fixture.shell = fixture.shell.with([("KEYWARD_API_KEY", text(&first["api_key"]))]);
    let proxy = fixture.proxy(&[SPOOL, SHORT_WAIT]);
    fixture.interceptor.set(Action::Hold);
    proxy.serve(&customer, 3).await;

    operator.run(&format!("credential revoke {workspace} {}", text(&first["id"]))).exits(0);
    fixture.interceptor.set(Action::Forward);
    eventually("the reports are retried", async || fixture.interceptor.attempts().len() >= 9).await;
    assert_eq!(proxy.stop().await, Some(0));
    assert!(proxy.events("report_lost").is_empty());
    assert_eq!(fixture.billed(&customer).await, Billed::default());

    fixture.shell = fixture.shell.with([("KEYWARD_API_KEY", text(&second["api_key"]))]);
    let _proxy = fixture.proxy(&[SPOOL]);
    fixture.wait_until_billed(&customer, Billed::served(3)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn report_that_keyward_rejects_is_logged_with_a_body_that_bills_the_call_once() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[]));
    let rejections = [(400, "INVALID_REQUEST"), (404, "KEY_NOT_FOUND"), (413, "BODY_TOO_LARGE")];
    fail_in_turn(&fixture, rejections.map(|(status, code)| Action::error(status, code)).into());
    proxy.serve(&customer, 3).await;
    let lost = proxy.wait_for_events("report_lost", 3).await;
    proxy.wait_for_metric("reports_lost_total 3").await;
    proxy.wait_for_backlog(0).await;
    assert_eq!(fixture.interceptor.attempts().len(), 3);
    assert_eq!(fixture.billed(&customer).await, Billed::default());

    for line in &lost {
        assert_eq!(
            json!([
                line["prefix"],
                line["group_id"],
                line["customer"],
                line["model"],
                line["tokens"]
            ]),
            json!([customer.prefix, customer.group, "acme", MODEL, 115])
        );
        assert!(line["cause"].is_string() && line["request_id"].is_string(), "{line}");
        assert_eq!(line["report"]["request_id"], line["request_id"]);
        assert!(line["report"].get("key").is_none(), "{line}");
        assert!(!line.to_string().contains(customer.secret()));
        fixture.resend(line).await;
        fixture.resend(line).await;
    }
    assert_eq!(fixture.billed(&customer).await, Billed::served(3));
    assert_eq!(fixture.used(&customer), 3 * 115);
}

#[tokio::test(flavor = "multi_thread")]
async fn report_goes_by_key_until_a_restart_and_then_by_prefix_even_for_a_revoked_key() {
    let fixture = Fixture::start().await;
    let customer = spool_a_report(&fixture).await;
    assert!(fixture.spool_contains(&customer.prefix) && !fixture.spool_contains(customer.secret()));
    fixture.dev.shell.run_with_stdin("key revoke", &customer.key).exits(0);
    fixture.interceptor.set(Action::Forward);
    fixture.proxy(&[SPOOL]).wait_for_backlog(0).await;

    assert_eq!(fixture.billed(&customer).await, Billed::served(1));
    assert_eq!(fixture.used(&customer), 115);
    let [before, after] = <[Value; 2]>::try_from(fixture.interceptor.attempts()).unwrap();
    assert_eq!(before["key"], customer.key);
    assert_eq!((after.get("key"), &after["prefix"]), (None, &json!(customer.prefix)));
    assert!(after["reservation"].is_string() && after["reservation"] == before["reservation"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn report_by_prefix_is_retried_while_the_previous_release_rejects_it() {
    let fixture = Fixture::start().await;
    let customer = spool_a_report(&fixture).await;
    let failures = vec![Action::error(400, "INVALID_REQUEST"), Action::error(404, "KEY_NOT_FOUND")];
    fail_in_turn(&fixture, failures);
    let proxy = fixture.proxy(&[SPOOL]);
    proxy.wait_for_backlog(0).await;
    assert_eq!(fixture.billed(&customer).await, Billed::served(1));
    assert_eq!(fixture.interceptor.attempts().len(), 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn report_by_prefix_with_an_invalid_reservation_is_logged_and_leaves_the_spool() {
    let fixture = Fixture::start().await;
    let customer = spool_a_report(&fixture).await;
    fixture.interceptor.set(Action::ForgeReservation);
    let proxy = fixture.proxy(&[SPOOL]);
    let lost = proxy.wait_for_events("report_lost", 1).await.remove(0);
    assert!(text(&lost["cause"]).contains("INVALID_RESERVATION"), "{lost}");
    assert_eq!(json!([lost["customer"], lost["tokens"]]), json!(["acme", 115]));
    proxy.stop().await;

    assert_eq!(fixture.proxy(&[SPOOL]).stop().await, Some(0));
    assert_eq!(fixture.interceptor.attempts().len(), 2);
    assert_eq!(fixture.billed(&customer).await, Billed::default());
}
