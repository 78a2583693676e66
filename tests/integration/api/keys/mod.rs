//! Tests of the key routes.

mod adopt;
mod lifecycle;
mod prefix_paths;
mod register;
mod restrictions;
mod signature;
mod status;
mod update;
