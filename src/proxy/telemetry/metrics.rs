//! Prometheus metrics, and the endpoint that serves them.
//!
//! A scraper may not be trusted with customer names, and each new label value uses memory
//! permanently. So a label is always either a fixed string or a slug that the operator has granted
//! to a group.

use std::collections::HashSet;
use std::sync::{LazyLock, Mutex, PoisonError};

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};
use tokio::net::TcpListener;

use crate::domain::usage::TokenUsage;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const MAX_MODEL_LABELS: usize = 1000;
const VERDICT_BUCKETS: [f64; 11] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1., 2.5, 5., 10.];
const FIRST_BYTE_BUCKETS: [f64; 12] =
    [0.025, 0.05, 0.1, 0.25, 0.5, 1., 2.5, 5., 10., 30., 60., 300.];

/// Global because a process runs one proxy, and many of its destructors update metrics.
pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

type Labels<const N: usize> = [(&'static str, String); N];

pub struct Metrics {
    registry: Registry,
    models: Mutex<HashSet<String>>,
    calls: Family<Labels<2>, Counter>,
    tokens: Family<Labels<2>, Counter>,
    pub verdict_seconds: Histogram,
    pub first_byte_seconds: Histogram,
    pub open_calls: Gauge,
    pub reports_waiting: Gauge,
    pub reports_lost: Counter,
    pub log_lines_dropped: Counter,
}

impl Metrics {
    fn new() -> Self {
        fn register<M: Metric + Clone>(to: &mut Registry, name: &str, help: &str, metric: M) -> M {
            to.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("keyward_proxy");
        let to = &mut registry;
        Self {
            calls: register(to, "calls", "Completed requests", Family::default()),
            tokens: register(
                to,
                "tokens",
                "Tokens charged. Input includes cached and cache_write",
                Family::default(),
            ),
            verdict_seconds: register(
                to,
                "verdict_seconds",
                "Latency of verify requests to Keyward",
                Histogram::new(VERDICT_BUCKETS),
            ),
            first_byte_seconds: register(
                to,
                "first_byte_seconds",
                "Time from the request headers to the first body byte of a successful response",
                Histogram::new(FIRST_BYTE_BUCKETS),
            ),
            open_calls: register(to, "open_calls", "Requests in progress", Gauge::default()),
            reports_waiting: register(
                to,
                "reports_waiting",
                "Usage reports not yet delivered",
                Gauge::default(),
            ),
            reports_lost: register(
                to,
                "reports_lost",
                "Usage reports dropped without being delivered",
                Counter::default(),
            ),
            log_lines_dropped: register(
                to,
                "log_lines_dropped",
                "Log lines dropped because the queue was full",
                Counter::default(),
            ),
            models: Mutex::default(),
            registry,
        }
    }

    /// `model` must be one of the group's slugs, never unvalidated client input.
    pub fn record_call(&self, code: &str, model: Option<&str>, tokens: &TokenUsage) {
        let model = ("model", model.map(|slug| self.model_label(slug)).unwrap_or_default());
        self.calls.get_or_create(&[("code", code.to_owned()), model.clone()]).inc();
        let TokenUsage { input, cached, cache_write, output, .. } = *tokens;
        let kinds = [
            ("input", input),
            ("cached", cached),
            ("cache_write", cache_write),
            ("output", output),
        ];
        for (kind, count) in kinds {
            if count > 0 {
                self.tokens
                    .get_or_create(&[("kind", kind.to_owned()), model.clone()])
                    .inc_by(count);
            }
        }
    }

    fn model_label(&self, slug: &str) -> String {
        let mut models = self.models.lock().unwrap_or_else(PoisonError::into_inner);
        if !models.contains(slug) {
            if models.len() >= MAX_MODEL_LABELS {
                return "(other)".to_owned();
            }
            models.insert(slug.to_owned());
        }
        slug.to_owned()
    }

    fn render(&self) -> Response {
        let mut page = String::new();
        match encode(&mut page, &self.registry) {
            Ok(()) => ([(header::CONTENT_TYPE, OPEN_METRICS)], page).into_response(),
            Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        }
    }
}

/// Serves until the process exits, so that a draining proxy can still be scraped.
pub fn serve(listener: TcpListener) {
    let router = Router::new().route("/metrics", get(async || METRICS.render()));
    tokio::spawn(axum::serve(listener, router).into_future());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn models_beyond_the_cardinality_limit_share_a_label() {
        let metrics = Metrics::new();
        for slug in (0..1000).map(|number| number.to_string()) {
            assert_eq!(metrics.model_label(&slug), slug);
        }
        assert_eq!(metrics.model_label("1000"), "(other)");
        assert_eq!(metrics.model_label("7"), "7");
    }
}
