//! Turns another system's export into keys. There is a folder per stage, and each uses only those
//! above it in this list:
//!
//! - `meaning` says what one heading, status, date or key-like text means.
//! - `source` tells the file's format, and splits it into records.
//! - `mapping` holds the jq filter, a known system's or the user's, that may reshape the records.
//! - `read` makes a row of each record: one key, with its name, group and expiry.
//! - `plan` settles all that needs no server, such as rows that contradict each other.
//! - `send` registers or adopts the planned rows.
//!
//! A prefix can never be used again, even after its key is revoked, so importing a misread key does
//! lasting harm. A reading is therefore accepted only on evidence, and a *doubt*, which is any
//! uncertainty about what the file means, stops the run before anything is sent. The file holds keys,
//! so no message quotes its values.

pub mod apply;
pub mod formats;
mod heuristics;
pub mod mapping;
pub mod plan;
pub mod rows;
