//! The request and response types that the server and its clients share.
//!
//! Each is defined once, so that the two sides cannot drift apart and no client imports the server.
//! Doc comments on these types are published in the OpenAPI document.
//!
//! Clients serialise requests with serde. The server does not deserialise them that way, because
//! serde's errors quote their input, which may be a key: each request has a `parse` function beside
//! its handler in `api`.

pub mod credit;
pub mod error;
mod expose;
pub mod gateway;
pub mod group;
pub mod group_request;
pub mod json;
pub mod key;
pub mod key_request;
pub mod ledger;
pub mod page;
pub mod status;
pub mod usage;
pub mod verdict;
