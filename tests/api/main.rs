//! The one integration binary. Requests enter as API Gateway events, pass through the real router
//! and the real SDK, and end in an embedded DynamoDB.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![allow(clippy::indexing_slicing, clippy::string_slice)]

mod access;
mod adopt;
mod bodies;
mod cli;
mod deployment;
mod events;
mod faults;
mod forward_auth;
mod function;
mod groups;
mod hierarchy;
mod inheritance;
mod keys;
mod last_use;
mod layout;
mod ledger;
mod limits;
mod limits_model;
mod lists;
mod logs;
mod mend;
mod months;
mod proxy;
mod races;
mod register;
mod reservations;
mod restrictions;
mod signature;
mod soak;
mod storage;
mod support;
mod usage;
mod verify;
