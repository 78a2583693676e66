//! Hands on each recorded call, at least once and in order.

pub mod feed;
pub mod position;
pub mod state;
pub mod webhook;
