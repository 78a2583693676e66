//! `keyward check`: tries a live deployment in a scratch group, for what no emulator can show.

mod cause;
mod keys;
mod limits;
mod record;
pub mod run;
mod scratch;
