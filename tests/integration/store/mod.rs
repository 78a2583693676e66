//! Storage faults, races and stored formats.

mod faults;
mod formats;
mod races;
