//! The proxy's structured log and Prometheus metrics.

pub mod log;
mod log_queue;
pub mod metrics;
