//! `keyward import`.

mod checks;
mod exports;
mod files;
mod flags;
mod limits;
mod network;
mod rows;
