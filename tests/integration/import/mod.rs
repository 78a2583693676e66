//! `keyward import`.

mod budgets;
mod exports;
mod flags;
mod formats;
mod litellm;
mod network;
mod owner_groups;
mod restrictions;
mod rows;
mod source_systems;
