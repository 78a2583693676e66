//! The built CLI, mostly against its own dev server.

mod aws;
mod customers;
mod everyday;
pub mod operator;
mod public_keys;
pub mod restrictions;
