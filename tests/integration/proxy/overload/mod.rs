//! Tests that one client cannot keep the proxy from serving the others.

mod bodies;
mod concurrency;
mod unknown_keys;
