//! The spool's folder: its lock and format, damage to its files, and a full disk.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::fixture::*;
use super::interceptor::Action;
use super::model_server::{Call, DONE, Part, TEXT};
use super::process::Proxy;
use crate::proxy::fixture::eventually;

const DATABASE: &str = "reports.sqlite";
const WAL: &str = "reports.sqlite-wal";

#[tokio::test(flavor = "multi_thread")]
async fn spool_is_private_and_refuses_a_second_proxy() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[SPOOL]));
    assert_eq!(fs::metadata(fixture.spool_file("")).unwrap().permissions().mode() & 0o777, 0o700);
    fixture.interceptor.set(Action::Hold);
    proxy.serve(&customer, 1).await;
    let mut files = fixture.spool_files();
    files.sort();
    assert_eq!(files, ["lock", DATABASE, WAL]);

    fixture.shell.run(&fixture.proxy_command(&[SPOOL])).fails(1, "is in use by another proxy");
    proxy.serve(&customer, 1).await;
    proxy.kill();
    fixture.interceptor.set(Action::Forward);
    let _proxy = fixture.proxy(&[SPOOL]);
    fixture.wait_until_billed(&customer, Billed::served(2)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn spool_of_a_newer_release_stops_the_start_and_is_left_intact() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[SPOOL]));
    fixture.interceptor.set(Action::unavailable());
    proxy.serve(&customer, 1).await;
    proxy.kill();
    let set_format = |format: u32| {
        let database = rusqlite::Connection::open(fixture.spool_file(DATABASE)).unwrap();
        database.pragma_update(None, "user_version", format).unwrap();
    };
    set_format(2);
    fixture.shell.run(&fixture.proxy_command(&[SPOOL])).fails(1, "newer release");

    set_format(1);
    fixture.interceptor.set(Action::Forward);
    let _proxy = fixture.proxy(&[SPOOL]);
    fixture.wait_until_billed(&customer, Billed::served(1)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn reports_in_a_spool_that_was_deleted_are_logged_as_lost() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[SPOOL, SHORT_WAIT]));
    fixture.interceptor.set(Action::unavailable());
    proxy.serve(&customer, 1).await;
    fs::remove_dir_all(fixture.spool_file("")).unwrap();
    proxy.serve(&customer, 1).await;
    assert_eq!(
        proxy.try_call(&customer, Call::streamed(1)).await.unwrap_err(),
        "SPOOL_UNAVAILABLE"
    );
    assert_eq!(proxy.stop().await, Some(1));
    proxy.wait_for_events("report_lost", 2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn corrupt_spool_is_set_aside_and_replaced_by_one_that_works() {
    let fixture = Fixture::start().await;
    let (customer, garbage) = (fixture.customer("acme").await, "not a database\n".repeat(1000));
    fs::create_dir(fixture.spool_file("")).unwrap();
    fs::write(fixture.spool_file(DATABASE), &garbage).unwrap();
    let proxy = fixture.proxy(&[SPOOL]);
    assert!(proxy.wait_for_events("spool_damaged", 1).await[0]["cause"].is_string());
    let is_set_aside = |name: &String| {
        name.strip_prefix("reports.sqlite.corrupt-").is_some_and(|end| end.parse::<u64>().is_ok())
    };
    let set_aside = fixture.spool_files().into_iter().find(is_set_aside).unwrap();
    assert_eq!(fs::read_to_string(fixture.spool_file(&set_aside)).unwrap(), garbage);

    fixture.interceptor.set(Action::unavailable());
    proxy.serve(&customer, 1).await;
    proxy.kill();
    fixture.interceptor.set(Action::Forward);
    let proxy = fixture.proxy(&[SPOOL]);
    fixture.wait_until_billed(&customer, Billed::served(1)).await;
    assert!(proxy.events("spool_damaged").is_empty());
}

/// Spools 12 reports and delivers 6. Then ends the proxy, cuts `file` to the length that `cut`
/// gives, and starts another. Cutting the WAL brings back reports that were already delivered.
async fn check_truncation(end: impl AsyncFn(&Proxy), file: &str, cut: fn(u64) -> u64) {
    let fixture = Fixture::start().await;
    let (early, late) = (fixture.customer("early").await, fixture.customer("late").await);
    let (proxy, key) = (fixture.proxy(&[SPOOL, SHORT_WAIT]), early.key.clone());
    fixture.interceptor.set(Action::Hold);
    proxy.serve(&early, 6).await;
    proxy.serve(&late, 6).await;
    fixture.interceptor.set_rule(move |report| {
        if report["key"] == key { Action::Forward } else { Action::unavailable() }
    });
    proxy.wait_for_backlog(6).await;
    end(&proxy).await;

    let file = fs::File::options().write(true).open(fixture.spool_file(file)).unwrap();
    file.set_len(cut(file.metadata().unwrap().len())).unwrap();
    fixture.interceptor.set(Action::Forward);
    let proxy = fixture.proxy(&[SPOOL]);
    let later = fixture.customer("later").await;
    proxy.serve(&later, 1).await;
    proxy.wait_for_backlog(0).await;
    assert_eq!(proxy.stop().await, Some(0));

    assert_eq!(proxy.events("spool_damaged").len(), 1);
    assert_eq!(fixture.billed(&early).await, Billed::served(6));
    assert_eq!(fixture.used(&early), 6 * 115);
    assert!(fixture.billed(&late).await.requests <= 6);
    assert_eq!(fixture.billed(&later).await, Billed::served(1));
}

async fn kill(proxy: &Proxy) {
    proxy.kill();
}

async fn stop(proxy: &Proxy) {
    assert_eq!(proxy.stop().await, Some(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn truncated_wal_is_logged_and_bills_nothing_twice() {
    check_truncation(kill, WAL, |length| length / 2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn wal_truncated_between_frames_is_logged_and_bills_nothing_twice() {
    // After its header of 32 bytes, each frame is a header of 24 and a page.
    const FRAME: u64 = 24 + 4096;
    check_truncation(kill, WAL, |length| 32 + length / 2 / FRAME * FRAME).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn emptied_wal_is_logged_and_bills_nothing_twice() {
    check_truncation(kill, WAL, |_| 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn truncated_database_is_logged_and_bills_nothing_twice() {
    check_truncation(stop, DATABASE, |length| length / 2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn emptied_database_is_logged_and_bills_nothing_twice() {
    check_truncation(stop, DATABASE, |_| 0).await;
    check_truncation(kill, DATABASE, |_| 0).await;
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn full_disk_refuses_new_calls_until_a_write_succeeds_and_open_ones_are_billed() {
    let fixture = Fixture::start().await;
    let (customer, other) = (fixture.customer("acme").await, fixture.customer("other").await);
    let proxy = fixture.proxy(&[SPOOL]);
    let open = proxy.open(&customer, Call::streamed(3000).pausing_after(Part::Text), TEXT).await;
    proxy.set_disk_full(true);
    fixture.model_server.resume();
    assert!(open.text().await.unwrap().ends_with(DONE));
    fixture.wait_until_billed(&customer, Billed::exactly(1, 3000)).await;
    for customer in [&customer, &other] {
        let refusal = proxy.try_call(customer, Call::streamed(100)).await;
        assert_eq!(refusal.unwrap_err(), "SPOOL_UNAVAILABLE");
    }

    proxy.set_disk_full(false);
    fixture.interceptor.set(Action::unavailable());
    eventually("calls are served", async || {
        proxy.try_call(&other, Call::streamed(100)).await.is_ok()
    })
    .await;
    proxy.kill();
    fixture.interceptor.set(Action::Forward);
    fixture.proxy(&[SPOOL]).wait_for_backlog(0).await;
    assert_eq!(fixture.billed(&customer).await, Billed::exactly(1, 3000));
    assert_eq!(fixture.billed(&other).await, Billed::served(1));
    assert_eq!((fixture.used(&customer), fixture.used(&other)), (3015, 115));
}
