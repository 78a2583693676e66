//! `keyward proxy`: a pass-through before a model server. It reserves tokens, forwards the call, and
//! settles to the server's own count. It keeps no state, and neither retries nor translates a call.

mod ask;
mod body;
mod call;
mod events;
mod headers;
mod log;
mod relay;
mod reports;
mod request;
pub mod server;
mod steps;
pub mod upstream;
mod usage;
