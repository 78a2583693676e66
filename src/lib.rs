//! Keyward, a bring-your-own API key service. This crate's public interface is its two programs.
//!
//! Modules form layers, which `docs/internals/architecture.md` describes.

// Only the CLI creates workspaces and credentials, so the function's build leaves some code unused.
#![cfg_attr(not(feature = "cli"), allow(dead_code))]

mod api;
#[cfg(feature = "cli")]
mod billing;
#[cfg(feature = "cli")]
mod check;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod client;
mod domain;
#[cfg(feature = "harness")]
#[doc(hidden)]
pub mod harness;
#[cfg(feature = "cli")]
mod import;
mod lambda;
#[cfg(feature = "cli")]
mod local;
#[cfg(feature = "cli")]
mod proxy;
mod service;
mod store;
mod wire;

#[cfg(feature = "cli")]
pub use cli::run_cli;
pub use lambda::run_function;
