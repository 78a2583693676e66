//! Tests of the CLI binary, mostly against `keyward dev`.

mod aws_credentials;
mod erase;
mod external_ids;
mod groups;
mod helpers;
mod keys;
mod money;
pub mod operator;
mod public_keys;
pub mod restrictions;
