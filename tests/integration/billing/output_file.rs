//! `keyward events --output`: the file parses, and has each event once, whatever interrupts a run.

use std::process::Output;

use super::helpers::*;
use crate::support::*;

const TO_STDOUT: &str = "events --since 2030-01-01 --state state.json";
const TO_FILE: &str = "events --since 2030-01-01 --state state.json --output events.jsonl --json";
/// A write beyond the size limit then fails, as on a full disk. Otherwise it kills the process.
const IGNORE_SIGXFSZ: &str = "trap '' XFSZ;";

fn content(shell: &Shell) -> String {
    std::fs::read_to_string(shell.path("events.jsonl")).unwrap()
}

fn written_events(shell: &Shell) -> Vec<Value> {
    content(shell).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Runs a command line in `sh`, after `setup`, with files limited to `blocks` of 512 bytes.
async fn run_with_size_limit(shell: &Shell, setup: &str, blocks: usize, line: &str) -> Output {
    let script = format!(r#"{setup} ulimit -c 0; ulimit -f {blocks}; exec "$0" {line}"#);
    let mut command = isolated_command("/bin/sh");
    command.args(["-c", &script, CLI]).current_dir(shell.path(""));
    command.envs(["KEYWARD_URL", "KEYWARD_API_KEY"].map(|name| (name, shell.variable(name))));
    tokio::task::spawn_blocking(move || command.output().unwrap()).await.unwrap()
}

#[tokio::test]
async fn a_failed_write_leaves_whole_lines_and_the_next_run_adds_the_rest() {
    let app = TestApp::new().await;
    let events = record_calls(&app, 20).await;
    let shell = shell_with_interceptor(&app, small_pages).await;
    for blocks in [1, 4, 5, 9] {
        let failed = run_with_size_limit(&shell, IGNORE_SIGXFSZ, blocks, TO_FILE).await;
        assert_eq!(failed.status.code(), Some(1), "{failed:?}");
        assert!(String::from_utf8_lossy(&failed.stderr).contains("cannot write to"), "{failed:?}");
        assert!(events.starts_with(&written_events(&shell)));
    }
    let missing = events.len() - written_events(&shell).len();
    assert!((1..events.len()).contains(&missing));
    assert_eq!(run(&shell, TO_FILE).await.ok(), json!({"written": missing}));
    assert_eq!(run(&shell, TO_FILE).await.ok(), json!({"written": 0}));
    assert_eq!(content(&shell), run(&shell, EVENTS).await.exits(0).stdout);
}

#[tokio::test]
async fn runs_that_are_killed_while_writing_lose_and_repeat_nothing() {
    let app = TestApp::new().await;
    let events = record_calls(&app, 20).await;
    let shell = shell_with_interceptor(&app, small_pages).await;
    for blocks in 1..=9 {
        let killed = run_with_size_limit(&shell, "", blocks, TO_FILE).await;
        assert_eq!((killed.status.code(), content(&shell).len()), (None, blocks * 512));
    }
    run(&shell, TO_FILE).await.exits(0);
    assert_eq!(written_events(&shell), events);
}

#[tokio::test]
async fn a_file_that_redirected_stdout_left_torn_is_repaired() {
    let app = TestApp::new().await;
    let events = record_calls(&app, 20).await;
    let shell = shell_with_interceptor(&app, small_pages).await;
    let redirected = format!("{TO_STDOUT} >> events.jsonl");
    let failed = run_with_size_limit(&shell, IGNORE_SIGXFSZ, 7, &redirected).await;
    assert!(failed.status.code() == Some(1) && !content(&shell).ends_with('\n'), "{failed:?}");
    run(&shell, TO_FILE).await.exits(0);
    assert_eq!(written_events(&shell), events);
}

#[tokio::test]
async fn a_batch_whose_checkpoint_was_not_saved_is_not_repeated() {
    let app = TestApp::new().await;
    let (mut events, shell) = (record_calls(&app, 3).await, shell_for(&app).await);
    run(&shell, TO_FILE).await.exits(0);
    let earlier_state = std::fs::read(shell.path("state.json")).unwrap();
    events.extend(record_calls(&app, 5).await);
    run(&shell, TO_FILE).await.exits(0);

    shell.write("state.json", earlier_state);
    events.extend(record_calls(&app, 2).await);
    assert_eq!(run(&shell, TO_FILE).await.ok(), json!({"written": 2}));
    assert_eq!(written_events(&shell), events);
}

#[tokio::test]
async fn a_last_event_that_lacks_only_its_newline_is_kept() {
    let app = TestApp::new().await;
    let (mut events, shell) = (record_calls(&app, 2).await, shell_for(&app).await);
    run(&shell, TO_FILE).await.exits(0);
    shell.write("events.jsonl", content(&shell).trim_end());
    events.extend(record_calls(&app, 1).await);
    run(&shell, TO_FILE).await.exits(0);
    assert_eq!(written_events(&shell), events);
}

#[tokio::test]
async fn a_file_that_was_moved_away_is_continued_in_a_new_one() {
    let app = TestApp::new().await;
    record_calls(&app, 3).await;
    let shell = shell_for(&app).await;
    run(&shell, TO_FILE).await.exits(0);
    std::fs::rename(shell.path("events.jsonl"), shell.path("january.jsonl")).unwrap();
    let later = record_calls(&app, 2).await;
    run(&shell, TO_FILE).await.exits(0);
    assert_eq!(written_events(&shell), later);
}

#[tokio::test]
async fn an_unsuitable_file_is_rejected_and_left_unchanged() {
    let app = TestApp::new().await;
    let (events, shell) = (record_calls(&app, 1).await, shell_for(&app).await);
    for other in ["hunter2".to_owned(), format!("\"hunter2\"\n{}\n{{", events[0])] {
        shell.write("events.jsonl", &other);
        run(&shell, TO_FILE).await.fails(1, "not an event").never_prints("hunter2");
        assert_eq!(content(&shell), other);
    }
    let locked = std::fs::File::create(shell.path("events.jsonl")).unwrap();
    locked.lock().unwrap();
    run(&shell, TO_FILE).await.fails(1, "another `keyward events` is using it");
    run(&shell, &format!("{TO_STDOUT} --output .")).await.fails(1, "not a regular file");
    assert!(!shell.path("state.json").exists());
    run(&shell, &format!("{TO_STDOUT} --output ./state.json")).await.fails(2, "different files");
}

#[tokio::test]
async fn a_long_file_whose_state_file_is_lost_is_rejected_unchanged() {
    let app = TestApp::new().await;
    let events = record_calls(&app, 1).await;
    let shell = shell_with_interceptor(&app, small_pages).await;
    let long = format!("{}\n", events[0]).repeat(1001);
    shell.write("events.jsonl", &long);
    run(&shell, TO_FILE).await.fails(1, "the state file is missing");
    assert_eq!(content(&shell), long);
}
