use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::task::block_in_place;

use super::helpers::*;
use crate::support::*;

const RESUMING: &str = "events --since 2030-01-01 --state state.json";

async fn printed(shell: &Shell, line: &str) -> Vec<Value> {
    let stdout = run(shell, line).await.exits(0).stdout;
    stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn each_run_goes_on_where_the_last_one_stopped() {
    let world = World::new().await;
    let shell = shell_through(&world, small_pages).await;
    run(&shell, "events --state state.json").await.fails(2, "give --since");
    let first = record(&world, 10).await;
    assert_eq!(printed(&shell, &format!("{EVENTS} --json")).await, first);
    assert_eq!(printed(&shell, RESUMING).await, first);

    // A position within a millisecond outlasts a run against an instance whose clock is behind.
    let state = json!({
        "url": shell.variable("KEYWARD_URL"), "workspace": world.workspace,
        "since": first[4]["timestamp"], "after": first[4]["idempotencyKey"],
    });
    shell.write("state.json", state.to_string());
    world.set_time(NOON);
    assert!(printed(&shell, RESUMING).await.is_empty());
    world.set_time(NOON + HOUR);
    assert_eq!(printed(&shell, RESUMING).await, first[5..]);
    let second = record(&world, 5).await;
    assert_eq!(printed(&shell, "events --state state.json").await, second);

    world.set_time(world.time() + 101 * 24 * HOUR);
    run(&shell, RESUMING).await.fails(0, "have expired");
    assert_eq!(run(&shell, RESUMING).await.exits(0).stderr, "");
}

#[tokio::test]
async fn an_empty_page_or_a_passing_fault_is_not_the_end() {
    let world = World::new().await;
    let events = record(&world, 6).await;
    let first = world.get(&format!("events?{SINCE}&limit=1")).await.ok();
    let rest = events.iter().filter(|event| **event != first["items"][0]).cloned();
    let rest: Vec<Value> = rest.collect();
    let (mut empty, requests) = (first, Arc::new(AtomicUsize::new(0)));
    empty["items"] = json!([]);
    let unsteady = move |_: &mut String| match requests.fetch_add(1, Ordering::SeqCst) {
        0 => Some((200, empty.clone())),
        1 => Some((503, json!({}))),
        _ => None,
    };
    assert_eq!(printed(&shell_through(&world, unsteady).await, EVENTS).await, rest);
}

#[tokio::test]
async fn a_gateway_that_drops_or_ignores_query_strings_is_named() {
    let world = World::new().await;
    record(&world, 6).await;
    for query in ["", "?start_time=2030-01-01T00:00:00Z&limit=2"] {
        let lossy = move |target: &mut String| {
            *target = format!("/v1/gateway/events{query}");
            None
        };
        let shell = shell_through(&world, lossy).await;
        for line in [EVENTS, "events --since 2030-01-01T12:30:00Z"] {
            run(&shell, line).await.fails(1, "query strings");
        }
    }
}

#[tokio::test]
async fn a_state_file_that_is_not_this_workspaces_is_refused_and_left_alone() {
    let world = World::new().await;
    record(&world, 1).await;
    let shell = shell_for(&world).await;
    let mistyped = format!("{}/wrong", shell.variable("KEYWARD_URL"));
    run(&shell.with([("KEYWARD_URL", mistyped)]), RESUMING).await.exits(1);
    assert_eq!(printed(&shell, RESUMING).await.len(), 1);

    let saved = std::fs::read(shell.path("state.json")).unwrap();
    let elsewhere = shell_for(&world).await.variable("KEYWARD_URL").to_owned();
    for other in [("KEYWARD_URL", elsewhere), ("KEYWARD_API_KEY", world.neighbour().await.view)] {
        run(&shell.with([other]), RESUMING).await.fails(1, &world.workspace);
        assert_eq!(std::fs::read(shell.path("state.json")).unwrap(), saved);
    }
    for content in [&saved[..saved.len() / 2], b"", b"\"hunter2\""] {
        shell.write("state.json", content);
        run(&shell, RESUMING).await.fails(1, "not a state file").hides("hunter2");
        assert_eq!(std::fs::read(shell.path("state.json")).unwrap(), content);
    }

    std::fs::create_dir(shell.path("new.json.tmp")).unwrap();
    let unwritable = run(&shell, &format!("{EVENTS} --state new.json")).await;
    assert_eq!(unwritable.fails(1, "cannot save the position").stdout, "");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_closed_stdout_ends_the_run_and_what_was_not_written_comes_next_time() {
    let world = World::new().await;
    let (events, shell) = (record(&world, 3).await, shell_for(&world).await);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut follow = command(&shell, &format!("{RESUMING} --follow"));
    let output = block_in_place(|| follow.stdout(writer).output().unwrap());
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    assert_eq!(printed(&shell, RESUMING).await, events);
}

#[tokio::test(flavor = "multi_thread")]
async fn following_prints_later_calls_and_keeps_the_state_file_to_itself() {
    let world = World::new().await;
    let (first, shell) = (record(&world, 2).await, shell_for(&world).await);
    let mut follow = command(&shell, &format!("{RESUMING} --follow"));
    let mut follow = Running(follow.stdout(Stdio::piped()).spawn().unwrap());
    let lines = BufReader::new(follow.0.stdout.take().unwrap()).lines();
    let mut lines = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(block_in_place(|| Vec::from_iter(lines.by_ref().take(2))), first);
    run(&shell, RESUMING).await.fails(1, "another `keyward events` is using it");

    let second = record(&world, 2).await;
    assert_eq!(block_in_place(|| Vec::from_iter(lines.by_ref().take(2))), second);
    std::process::Command::new("kill").arg(follow.0.id().to_string()).status().unwrap();
    assert!(block_in_place(|| follow.0.wait()).unwrap().success());
    assert!(printed(&shell, RESUMING).await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_start_in_the_future_is_refused_and_not_saved() {
    let shell = shell_for(&World::new().await).await;
    run(&shell, "events --since 2031-01-01 --state at.json").await.fails(1, "is in the future");
    assert!(!shell.path("at.json").exists());
}
