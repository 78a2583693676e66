//! Tests of the group routes.

mod hierarchy;
mod inheritance;
mod lifecycle;
mod usage;
