//! The built CLI, mostly against its own dev server.

mod aws_credentials;
mod external_ids;
mod groups;
mod helpers;
mod keys;
pub mod operator;
mod public_keys;
pub mod restrictions;
