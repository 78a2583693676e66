//! The usage event feed, which delivers every recorded call in order and at least once.

pub mod checkpoint;
pub mod feed;
pub mod output_file;
pub mod state_file;
pub mod webhook;
