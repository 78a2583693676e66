//! `keyward proxy`: a pass-through before a model server, which is called the *upstream*.
//!
//! A call's tokens are known only when it ends, but limits have to be checked before it starts. So
//! the proxy reserves an estimate with Keyward, forwards the call, and then *settles* it: it reports
//! the true total, which replaces the estimate. It keeps no state, and does not translate
//! a call.
//!
//! Start reading at `steps`. Each step borrows the call's context (`call`) and may end the call
//! early (`stop`). However the call ends, `bill` says what it costs.

mod admission;
pub mod config;
mod context;
mod error;
mod handler;
mod metering;
mod models;
pub mod request;
mod response;
pub mod route;
pub mod server;
pub mod telemetry;
pub mod upstream;

pub use self::telemetry::log; // TEMP-ALIAS
