//! `keyward check`: tries a live deployment in a scratch group, for what no emulator can show.

mod diagnosis;
mod key_steps;
pub mod runner;
mod scratch_group;
mod usage_steps;
