//! Shared test support: the service under test, fault injection, process runners and fixtures.

mod dynamo_proxy;
pub mod group_model;
mod lambda_runtime;
mod ledger;
mod money;
mod process;
mod request;
mod response;
mod routes;
mod test_app;
mod torn_items;

use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestRunner};
pub use serde_json::{Value, json};
use sha2::{Digest, Sha256, Sha512};

pub use self::dynamo_proxy::*;
pub use self::lambda_runtime::*;
pub use self::ledger::*;
pub use self::money::*;
pub use self::process::*;
pub use self::request::*;
pub use self::response::*;
pub use self::routes::*;
pub use self::test_app::*;

pub const MODEL: &str = "lab/model";

/// A valid API key. Different numbers give different prefixes.
pub fn key(number: usize) -> String {
    format!("sk-{number:013}-Zq8vN3xLp0RtYw5Bc7Hd")
}

pub fn prefix(key: &str) -> String {
    key.chars().take(16).collect()
}

/// The hex digest of `hashed`, under the hash function that `scheme` uses.
pub fn digest(scheme: &str, hashed: &str) -> String {
    if scheme == "sha512" {
        hex::encode(Sha512::digest(hashed))
    } else {
        hex::encode(Sha256::digest(hashed))
    }
}

pub fn limit(kind: &str, unit: &str, threshold: u64) -> Value {
    json!({"type": kind, "unit": unit, "threshold": threshold})
}

/// A group's entry for a model, with `limits` sorted into rate limits and usage limits.
pub fn model(slug: &str, limits: &[Value]) -> Value {
    let (usage, rate): (Vec<_>, Vec<_>) =
        limits.iter().partition(|limit| limit["unit"] == "DAY" || limit["unit"] == "MONTH");
    json!({"slug": slug, "rate_limits": rate, "usage_limits": usage})
}

/// A limit as `effective_models` shows it, with the group that declares it.
pub fn with_source_group(limit: &Value, group: &str) -> Value {
    let mut limit = limit.clone();
    limit["source_group"] = json!(group);
    limit
}

/// Unwraps a JSON string.
pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("not a string: {value}")).to_owned()
}

pub fn project_file(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Serves `router` on a free loopback port, and returns its base URL.
pub async fn serve(router: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let listener = axum::serve::ListenerExt::tap_io(listener, |tcp| tcp.set_nodelay(true).unwrap());
    tokio::spawn(async { axum::serve(listener, router).await });
    url
}

/// Runs a property test with a fixed seed, and each case in its own workspace.
pub fn check_property<S: Strategy>(
    cases: u32,
    strategy: S,
    check: impl AsyncFn(&TestApp, S::Value),
) {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let base = runtime.block_on(TestApp::new());
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        max_shrink_iters: 100,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&strategy, |value| {
        runtime.block_on(async { check(&base.other_workspace().await, value).await });
        Ok(())
    });
    result.unwrap();
}
