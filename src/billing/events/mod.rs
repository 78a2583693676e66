//! Hands on each recorded call, at least once and in order.

pub mod checkpoint;
pub mod feed;
pub mod state_file;
pub mod webhook;
