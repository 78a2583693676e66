//! The group routes.

pub mod hierarchy;
mod inheritance;
mod lifecycle;
