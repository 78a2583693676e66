//! The key routes.

mod adopt;
mod lifecycle;
mod register;
mod restrictions;
mod signature;
mod update;
