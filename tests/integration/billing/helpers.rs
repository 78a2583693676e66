//! Helpers shared by the billing tests.

use axum::http::{HeaderMap, StatusCode, Uri};

use crate::support::*;

pub const EVENTS: &str = "events --since 2030-01-01";
pub const CHECK_MODEL: &str = "keyward-check/model";

/// A shell that points at the test API, with a view-only credential.
pub async fn shell_for(app: &TestApp) -> Shell {
    shell_with_interceptor(app, |_| None).await
}

/// Like [`shell_for`], but `intercept` can rewrite a request's path and query, or return a response
/// of its own.
pub async fn shell_with_interceptor(
    app: &TestApp,
    intercept: impl Fn(&mut String) -> Option<(u16, Value)> + Clone + Send + Sync + 'static,
) -> Shell {
    let (served, credential) = (app.clone(), app.view.clone());
    let relay = move |uri: Uri, headers: HeaderMap| async move {
        let mut target = uri.to_string();
        let (status, body) = match intercept(&mut target) {
            Some(response) => response,
            None => {
                let credential = headers["authorization"].to_str().unwrap();
                let request = ApiRequest::new("GET", &target).header("authorization", credential);
                let reply = served.send(request).await;
                (reply.status as u16, reply.body)
            }
        };
        (StatusCode::from_u16(status).unwrap(), body.to_string())
    };
    let url = serve(axum::Router::new().fallback(relay)).await;
    Shell::new().with([("KEYWARD_URL", url), ("KEYWARD_API_KEY", credential)])
}

pub fn small_pages(target: &mut String) -> Option<(u16, Value)> {
    *target = target.replace("limit=1000", "limit=4");
    None
}

/// Runs a command on a blocking thread, so that this one can serve its requests.
pub async fn run(shell: &Shell, line: &str) -> CommandOutput {
    let (shell, line) = (shell.clone(), line.to_owned());
    tokio::task::spawn_blocking(move || shell.run(&line)).await.unwrap()
}

pub fn command(shell: &Shell, line: &str) -> std::process::Command {
    shell.command(&Vec::from_iter(line.split(' ')))
}

/// Records `calls` calls, three per millisecond so that batches end mid-millisecond, and one for
/// the `keyward check` model. Advances the clock until they are listed, and returns the events that
/// the feed should deliver.
pub async fn record_calls(app: &TestApp, calls: usize) -> Vec<Value> {
    let (key, start) = (app.mint(&app.create_group(&[]).await).await, app.time());
    let check = json!({"key": key, "model": CHECK_MODEL, "tokens": 5, "request_id": "check"});
    app.post("usage", check).await.ok();
    for call in 0..calls {
        app.set_time(start + call as i64 / 3);
        let report = json!({
            "key": key, "model": MODEL, "request_id": call.to_string(),
            "tokens": 1 + call, "cache_write_tokens": call,
        });
        app.post("usage", report).await.ok();
    }
    app.set_time(start + HOUR);
    let mut events =
        app.events(&format!("{SINCE_JANUARY}&api_keys={}", percent_encode(&prefix(&key)))).await;
    events.retain(|event| event["modelSlug"] == MODEL);
    assert_eq!(events.len(), calls);
    events
}
