pub mod address;
pub mod counter;
pub mod group;
pub mod snapshot;
pub mod tree;
