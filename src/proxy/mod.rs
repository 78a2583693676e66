//! `keyward proxy`: a metering reverse proxy in front of model servers (*upstreams*).
//!
//! A call's token usage is known only when it ends, but limits must be checked before it starts. So
//! the proxy reserves an estimate with Keyward, forwards the call, and then *settles* it by
//! reporting the actual usage, which replaces the estimate. It stores nothing but its undelivered
//! reports, and does not translate between APIs.
//!
//! A *call* is one request and its response. An *answer* is one generated completion, of which a
//! call may ask for several.
//!
//! Start reading at `handler`, which takes a call through `request` (read and scan the body),
//! `admission` (verify and reserve), `upstream` (send) and `response` (relay). Each phase borrows
//! the `context` and may fail with an `error`. However the call ends, `metering` charges it and
//! `telemetry` logs it. `server` accepts the connections, and `overload` limits each client's use
//! of shared resources.

mod admission;
mod background;
pub mod config;
mod context;
mod error;
mod handler;
mod key_info;
pub mod metering;
mod models;
pub mod overload;
pub mod request;
mod response;
pub mod route;
pub mod server;
pub mod telemetry;
pub mod upstream;
mod verdict;
