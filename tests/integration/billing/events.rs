//! `keyward events` on stdout: checkpoints, the state file and `--follow`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::task::block_in_place;

use super::helpers::*;
use crate::support::*;

const EVENTS_WITH_STATE: &str = "events --since 2030-01-01 --state state.json";

async fn printed_events(shell: &Shell, line: &str) -> Vec<Value> {
    let stdout = run(shell, line).await.exits(0).stdout;
    stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn each_run_resumes_from_the_checkpoint() {
    let app = TestApp::new().await;
    let shell = shell_with_interceptor(&app, small_pages).await;
    run(&shell, "events --state state.json").await.fails(2, "pass --since");
    let first = record_calls(&app, 10).await;
    assert_eq!(printed_events(&shell, &format!("{EVENTS} --json")).await, first);
    assert_eq!(printed_events(&shell, EVENTS_WITH_STATE).await, first);

    // A mid-millisecond checkpoint survives a run against an instance whose clock is behind.
    let state = json!({
        "url": shell.variable("KEYWARD_URL"), "workspace": app.workspace,
        "since": first[4]["timestamp"], "after": first[4]["idempotencyKey"],
    });
    shell.write("state.json", state.to_string());
    app.set_time(NOON);
    assert!(printed_events(&shell, EVENTS_WITH_STATE).await.is_empty());
    app.set_time(NOON + HOUR);
    assert_eq!(printed_events(&shell, EVENTS_WITH_STATE).await, first[5..]);
    let second = record_calls(&app, 5).await;
    assert_eq!(printed_events(&shell, "events --state state.json").await, second);

    app.set_time(app.time() + 101 * 24 * HOUR);
    run(&shell, EVENTS_WITH_STATE).await.fails(0, "have expired");
    assert_eq!(run(&shell, EVENTS_WITH_STATE).await.exits(0).stderr, "");
}

#[tokio::test]
async fn the_feed_tolerates_the_clock_skew_that_the_guide_states() {
    let guide = std::fs::read_to_string(project_file("docs/guides/billing.md")).unwrap();
    assert!(guide.contains("clocks agree to within a minute"));

    let app = TestApp::new().await;
    let (key, shell) = (app.mint(&app.create_group(&[]).await).await, shell_for(&app).await);
    assert!(printed_events(&shell, EVENTS_WITH_STATE).await.is_empty());
    for (clock_offset, request_id) in [(-MINUTE, "within"), (-MINUTE - 1, "beyond")] {
        let behind = app.new_instance(InstanceOptions { clock_offset, ..DEFAULT_OPTIONS });
        behind.report(&key, 1, request_id).await.ok();
    }
    app.set_time(NOON + HOUR);
    let [event] = &printed_events(&shell, EVENTS_WITH_STATE).await[..] else { panic!() };
    assert_eq!(event["requestId"], "within");
    assert_eq!(printed_events(&shell, EVENTS).await.len(), 2);
    assert_eq!(sum(&app.totals(JANUARY).await, "requests"), 2);
}

#[tokio::test]
async fn feed_continues_after_an_empty_page_or_a_transient_error() {
    let app = TestApp::new().await;
    let events = record_calls(&app, 6).await;
    let first = app.get(&format!("events?{SINCE_JANUARY}&limit=1")).await.ok();
    let rest = events.iter().filter(|event| **event != first["items"][0]).cloned();
    let rest: Vec<Value> = rest.collect();
    let (mut empty, requests) = (first, Arc::new(AtomicUsize::new(0)));
    empty["items"] = json!([]);
    let flaky = move |_: &mut String| match requests.fetch_add(1, Ordering::SeqCst) {
        0 => Some((200, empty.clone())),
        1 => Some((503, json!({}))),
        _ => None,
    };
    assert_eq!(printed_events(&shell_with_interceptor(&app, flaky).await, EVENTS).await, rest);
}

#[tokio::test]
async fn stripped_query_string_is_detected() {
    let app = TestApp::new().await;
    record_calls(&app, 6).await;
    for query in ["", "?start_time=2030-01-01T00:00:00Z&limit=2"] {
        let lossy = move |target: &mut String| {
            *target = format!("/v1/gateway/events{query}");
            None
        };
        let shell = shell_with_interceptor(&app, lossy).await;
        for line in [EVENTS, "events --since 2030-01-01T12:30:00Z"] {
            run(&shell, line).await.fails(1, "query strings");
        }
    }
}

#[tokio::test]
async fn mismatched_or_invalid_state_file_is_rejected_and_left_unchanged() {
    let app = TestApp::new().await;
    record_calls(&app, 1).await;
    let shell = shell_for(&app).await;
    let mistyped = format!("{}/wrong", shell.variable("KEYWARD_URL"));
    run(&shell.with([("KEYWARD_URL", mistyped)]), EVENTS_WITH_STATE).await.exits(1);
    assert_eq!(printed_events(&shell, EVENTS_WITH_STATE).await.len(), 1);

    let saved = std::fs::read(shell.path("state.json")).unwrap();
    let elsewhere = shell_for(&app).await.variable("KEYWARD_URL").to_owned();
    for other in [("KEYWARD_URL", elsewhere), ("KEYWARD_API_KEY", app.other_workspace().await.view)]
    {
        run(&shell.with([other]), EVENTS_WITH_STATE).await.fails(1, &app.workspace);
        assert_eq!(std::fs::read(shell.path("state.json")).unwrap(), saved);
    }
    for content in [&saved[..saved.len() / 2], b"", b"\"hunter2\""] {
        shell.write("state.json", content);
        run(&shell, EVENTS_WITH_STATE).await.fails(1, "not a state file").never_prints("hunter2");
        assert_eq!(std::fs::read(shell.path("state.json")).unwrap(), content);
    }

    std::fs::create_dir(shell.path("new.json.tmp")).unwrap();
    let unwritable = run(&shell, &format!("{EVENTS} --state new.json")).await;
    assert_eq!(unwritable.fails(1, "cannot save the checkpoint").stdout, "");
}

#[tokio::test(flavor = "multi_thread")]
async fn closed_stdout_exits_cleanly_without_advancing_the_checkpoint() {
    let app = TestApp::new().await;
    let (events, shell) = (record_calls(&app, 3).await, shell_for(&app).await);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut follow = command(&shell, &format!("{EVENTS_WITH_STATE} --follow"));
    let output = block_in_place(|| follow.stdout(writer).output().unwrap());
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    assert_eq!(printed_events(&shell, EVENTS_WITH_STATE).await, events);
}

#[tokio::test(flavor = "multi_thread")]
async fn follow_prints_new_events_and_locks_the_state_file() {
    let app = TestApp::new().await;
    let (first, shell) = (record_calls(&app, 2).await, shell_for(&app).await);
    let mut follow = command(&shell, &format!("{EVENTS_WITH_STATE} --follow"));
    let mut follow = KillOnDrop(follow.stdout(Stdio::piped()).spawn().unwrap());
    let lines = BufReader::new(follow.0.stdout.take().unwrap()).lines();
    let mut lines = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(block_in_place(|| Vec::from_iter(lines.by_ref().take(2))), first);
    run(&shell, EVENTS_WITH_STATE).await.fails(1, "another `keyward events` is using it");

    let second = record_calls(&app, 2).await;
    assert_eq!(block_in_place(|| Vec::from_iter(lines.by_ref().take(2))), second);
    std::process::Command::new("kill").arg(follow.0.id().to_string()).status().unwrap();
    assert!(block_in_place(|| follow.0.wait()).unwrap().success());
    assert!(printed_events(&shell, EVENTS_WITH_STATE).await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn future_start_time_is_rejected_and_not_saved() {
    let shell = shell_for(&TestApp::new().await).await;
    run(&shell, "events --since 2031-01-01 --state at.json").await.fails(1, "is in the future");
    assert!(!shell.path("at.json").exists());
}
