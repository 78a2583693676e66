//! The proxy's side of the exchange with the model servers.
//!
//! `client` sends requests, and `retry` decides when one is safe to send again. `isolation` is the
//! policy that keeps customers apart, which `headers` applies to headers and query parameters.

pub mod client;
pub mod headers;
pub mod isolation;
mod retry;
