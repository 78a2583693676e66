//! The built `keyward proxy`, between a dev server and a scripted model server.

mod admission;
mod clients;
mod counting;
mod endings;
mod resending;
mod reserving;
mod rig;
mod servers;
mod sharing;
mod waiting;
mod watching;
