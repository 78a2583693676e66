//! The built CLI, mostly against its own dev server.

mod aws;
mod billing;
mod check;
mod customers;
mod dev;
mod everyday;
mod import;
mod import_checks;
mod import_exports;
mod import_files;
mod import_flags;
mod import_limits;
mod import_network;
mod operator;
mod public_keys;
mod restrictions;
