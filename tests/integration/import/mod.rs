//! `keyward import`.

mod exports;
mod flags;
mod formats;
mod network;
mod restrictions;
mod rows;
mod source_systems;
