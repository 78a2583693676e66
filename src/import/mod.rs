//! Imports keys from another system's export. Each stage is a module, and depends only on those
//! listed before it:
//!
//! - `heuristics` classifies a single heading, status, date or key-like string.
//! - `formats` detects the file's format and splits it into raw records.
//! - `mapping` holds the optional jq filter (`--from` or `--map`) that reshapes those records.
//! - `rows` parses each record into a row: one key, with its name, group and expiry.
//! - `plan` does all the validation that needs no server, such as finding conflicting rows.
//! - `apply` registers or adopts the planned rows.
//!
//! A prefix can never be reused, even after its key is revoked, so importing a misread key does
//! permanent harm. The importer therefore fails closed: an invalid row fails on its own, but any
//! ambiguity about what the file means rejects the whole file before anything is sent. The file
//! contains plaintext keys, so no message quotes its values.

pub mod apply;
pub mod formats;
mod heuristics;
pub mod mapping;
pub mod plan;
pub mod rows;
