//! The HTTP API.

mod access;
mod bodies;
mod forward_auth;
pub mod groups;
mod keys;
mod ledger;
mod lists;
mod logs;
