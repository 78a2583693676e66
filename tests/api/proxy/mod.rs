//! The built `keyward proxy`, between a dev server and a scripted model server.

mod admission;
mod clients;
mod counting;
mod endings;
mod reserving;
mod rig;
mod servers;
mod sharing;
mod watching;
