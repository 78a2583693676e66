//! Requests, replies and refusals, as the server and its clients both see them.
//!
//! Each shape is defined once, here, so that the two sides cannot drift apart and no client has to
//! import the server. The doc comments on these types are published in the OpenAPI document.
//!
//! A client serialises a request with serde. The server does not deserialise it that way, because
//! serde's errors quote their input, which may be a key: each request has a `parse` beside its
//! handler in `api`, which fills in the same type field by field.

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
pub mod usage;
pub mod verdict;
