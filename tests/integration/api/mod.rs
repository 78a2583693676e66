//! Tests of the HTTP API: its middleware and its routes.

mod auth;
mod credits;
mod forward_auth;
mod groups;
mod keys;
mod ledger;
mod logging;
mod openapi;
mod pagination;
mod request_bodies;
mod routing;
