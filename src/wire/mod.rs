//! Requests, replies and refusals, as the server and its clients both see them.
//!
//! Each shape is defined once, here, so that the two sides cannot drift apart and no client has to
//! import the server. The doc comments on these types are published in the OpenAPI document.

pub mod error;
pub mod gate;
pub mod group;
pub mod json;
pub mod key;
pub mod page;
pub mod usage;
pub mod verdict;
