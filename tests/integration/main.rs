//! The integration tests, in one binary whose folders mirror `src`. Requests enter as API Gateway
//! events, go through the real router and the real AWS SDK, and reach an embedded DynamoDB.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![allow(clippy::indexing_slicing, clippy::string_slice)]

mod api;
mod billing;
mod check;
mod cli;
mod deployment;
mod import;
mod lambda;
mod layout;
mod local;
mod proxy;
mod service;
mod soak;
mod store;
mod support;
