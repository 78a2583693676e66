//! The one integration binary. Requests enter as API Gateway events, pass through the real router
//! and the real SDK, and end in an embedded DynamoDB.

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
