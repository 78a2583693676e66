//! `keyward proxy`: a pass-through before a model server, which is called the *upstream*.
//!
//! A call's tokens are known only when it ends, but limits have to be checked before it starts. So
//! the proxy reserves an estimate with Keyward, forwards the call, and then *settles* it: it reports
//! the true total, which replaces the estimate. It keeps no state, and does not translate
//! a call.
//!
//! Start reading at `steps`. Each step borrows the call's context (`call`) and may end the call
//! early (`stop`). However the call ends, `bill` says what it costs.

mod ask;
mod bill;
mod body;
mod call;
mod connection;
pub mod cors;
pub mod headers;
pub mod log;
pub mod metrics;
mod models;
pub mod readiness;
mod relay;
mod reports;
pub mod request;
mod reuse;
pub mod route;
pub mod server;
pub mod sharing;
mod shutdown;
mod steps;
mod stop;
pub mod timing;
pub mod upstream;
mod usage;
