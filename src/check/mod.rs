//! The smoke test behind `keyward check`. It exercises a live deployment in a scratch group, to
//! catch problems that no emulator can reproduce.

mod diagnosis;
mod key_steps;
pub mod runner;
mod scratch_group;
mod usage_steps;
